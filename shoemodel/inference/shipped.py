"""Fits to the JESA shoes that ship with the package, so that no fitting is needed."""

from pathlib import Path

from shoemodel.errors import InputError
from shoemodel.inference.fit import Fit
from shoemodel.inference.fit_file import load_fit

_FOLDER = Path(__file__).with_name("fits")
_BEST_CALIBRATED_FIRST = ("clustered", "full")


def shipped_models() -> list[str]:
    """The models with a shipped fit, the better calibrated on real shoes first."""
    return [model for model in _BEST_CALIBRATED_FIRST if _path(model).is_file()]


def shipped_fit(model: str = "full") -> Fit:
    """A thinned posterior of ``model`` on the JESA shoes. Its ``credit`` says whom to cite."""
    if model not in shipped_models():
        raise InputError(
            f"No fit of the model {model!r} is shipped; choose from "
            f"{', '.join(shipped_models()) or 'none'}, or make one with `shoemodel fit`."
        )
    return load_fit(_path(model))


def _path(model: str) -> Path:
    return _FOLDER / f"jesa-{model}.nc"
