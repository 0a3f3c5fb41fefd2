"""Reading a fit: a user's own, or one to the JESA shoes that ships with the package."""

from pathlib import Path

from shoemodel.data.files.atomic import PathLike
from shoemodel.errors import InputError
from shoemodel.inference.fit import Fit
from shoemodel.inference.fit_file import read_fit_file
from shoemodel.models.registry import DEFAULT_MODEL, SHIPPED, family_named


def load_fit(path: PathLike) -> Fit:
    """Read a fit that ``Fit.save`` or ``shoemodel fit`` wrote."""
    return Fit(**read_fit_file(path, family_named))


def shipped_fit(model: str = DEFAULT_MODEL) -> Fit:
    """A thinned posterior of ``model`` on the JESA shoes. Its ``credit`` says whom to cite."""
    if model not in SHIPPED:
        raise InputError(
            f"No fit of the model {model!r} is shipped; choose from {', '.join(SHIPPED)}, or make "
            "one with `shoemodel fit`."
        )
    return load_fit(Path(__file__).with_name("fits") / f"jesa-{model}.nc")
