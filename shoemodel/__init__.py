"""Bayesian models of accidentals on shoe soles, and the match probabilities they give.

The names in ``__init__.pyi`` are the public interface. Everything else is private. Each is imported
on first use: JAX and ArviZ take seconds to load, and many commands need neither.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
