"""A parser that does not drop the first of two values for a flag in silence."""

import argparse
from pathlib import Path
from typing import Any

from shoemodel.errors import InputError, warn

# Any other flag that takes a path names an input, so that a new one errs towards refusal.
_OUTPUTS = ("output", "plot", "report")
_FILES = ("FILE", "TABLE", "IMAGE", "MASK", "FIT.nc")


class Parser(argparse.ArgumentParser):
    """Its subcommands' parsers are of this class too. Flags that append or extend may repeat."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        for name in (None, "store"):
            self.register("action", name, _Store)
        self.register("action", argparse.BooleanOptionalAction, _Switch)


def names_an_input(action: argparse.Action) -> bool:
    return (action.type is Path or action.metavar in _FILES) and action.dest not in _OUTPUTS


class _Once(argparse.Action):
    _given: tuple[argparse.Namespace, str] | None = None  # a parser may serve several commands

    def note(self, namespace: argparse.Namespace, flag: str, words: str) -> None:
        if self._given and self._given[0] is namespace:
            twice = f"{flag} is given more than once: {self._given[1]}, then {words}."
            if names_an_input(self):
                raise InputError(f"{twice} It reads one file, so give it once.")
            warn(f"{twice} The last is used.")
        self._given = namespace, words


class _Store(_Once):
    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        if flag:
            words = " ".join(map(str, values if isinstance(values, list) else [values]))
            self.note(namespace, self.option_strings[-1], words)
        setattr(namespace, self.dest, values)


class _Switch(_Once, argparse.BooleanOptionalAction):
    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, flag: str | None = None
    ) -> None:
        self.note(namespace, self.option_strings[0], str(flag))
        super().__call__(parser, namespace, values, flag)
