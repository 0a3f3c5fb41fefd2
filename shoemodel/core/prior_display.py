"""A model's dataclass of priors, in a notebook."""

import inspect
from dataclasses import fields
from functools import partial
from typing import Any

from shoemodel.core.distributions import describe
from shoemodel.display import Block, Displayed, Table


class PriorDisplay(Displayed):
    def _blocks(self: Any) -> list[Block]:
        rows = [
            [one.name, one.metadata["part"], _in_words(getattr(self, one.name))]
            for one in fields(self)
        ]
        return [Table([["parameter", "part of the model", "prior"], *rows], words=3)]


def _in_words(prior: Any) -> str:
    """A function is named and not called, since it needs a support."""
    function, given = (prior.func, prior.args) if isinstance(prior, partial) else (prior, ())
    if not inspect.isfunction(function):
        return describe(prior)
    return f"{function.__name__.lstrip('_')}({', '.join([*map(describe, given), 'regions'])})"
