"""One folder a model. Code outside sees them through the registry and the names in the stub."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
