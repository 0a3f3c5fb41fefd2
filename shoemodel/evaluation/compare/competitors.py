"""The models that a comparison can enter: ours by name, and anyone's through a small protocol."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Protocol

import numpy as np

from shoemodel.core.family import Family
from shoemodel.core.precision import in_float64
from shoemodel.core.support import check_reach
from shoemodel.data.frame import Mask
from shoemodel.data.shoes import Shoe, Shoes
from shoemodel.data.treads import Treads
from shoemodel.errors import InputError, SamplingError, listed, warn
from shoemodel.evaluation.compare.baselines import BASELINES, Baseline
from shoemodel.evaluation.compare.folder import Run, Slot
from shoemodel.evaluation.score import score
from shoemodel.inference.fit import Fit
from shoemodel.inference.fit_file import read_fit_file
from shoemodel.inference.fitting import fit_model
from shoemodel.inference.options import FitOptions
from shoemodel.models.registry import MODELS, family_named

DEFAULT_MODELS = (*BASELINES, *(name for name, entry in MODELS.items() if entry.compared))
_PROBES = 200


class Density(Protocol):
    """A fitted model of one's own."""

    def log_density(self, shoe: Shoe) -> float:
        """The joint log density of the shoe's accidentals given their number, per cell area."""
        ...


class Competitor(Protocol):
    """A model of one's own.

    It may also have ``settings``: plain values that change whenever its results would. Only then
    does a comparison in a folder reuse its finished runs.
    """

    @property
    def name(self) -> str: ...

    def fit(self, shoes: Shoes, /) -> Density | Fit: ...


@dataclass(frozen=True)
class Sampled:
    """One of the package's Bayesian models, with the options of its fits."""

    family: Family
    priors: Any
    options: FitOptions

    @in_float64
    def settings(self, support: Mask) -> object:
        """All that decides a fit but the shoes. A wrong prior is refused here, before any fit."""
        family = self.family.on(support)
        options = asdict(self.options.on_this_device())
        return [repr(family), family.prior(self.priors, support).fingerprints, options]

    def run(
        self, train: Shoes, test: Shoes, slot: Slot | None, progress: bool, groups: Treads
    ) -> Run:
        try:
            check_reach(train, train.support, self.family.on(train.support).reach)
        except InputError as error:
            return _failed(test, error)
        try:
            fit = self._fit(train, slot, progress, groups)
        except SamplingError as error:
            return _failed(test, error)
        if fit.convergence.converged:  # the comparison itself reports those that did not
            for doubt in fit.doubts:
                warn(f"Model {fit.model}: {doubt}")
        run = _scored(fit, test, self.options.seed)
        return replace(run, fit=slot.fit.relative_to(slot.folder).as_posix()) if slot else run

    def _fit(self, train: Shoes, slot: Slot | None, progress: bool, groups: Treads) -> Fit:
        if slot and slot.fit.exists():
            try:
                return Fit(family=self.family.on(train.support), **read_fit_file(slot.fit)[1])
            except InputError:
                warn(f"{slot.fit}: is damaged, so it is fitted again.")
        checkpoint = slot.checkpoint if slot else None
        fit = fit_model(self.family, self.priors, train, self.options, progress, checkpoint, groups)
        if slot:
            fit.save(slot.fit)
            slot.checkpoint.unlink(missing_ok=True)
        return fit


@dataclass(frozen=True)
class Plain:
    """A baseline, or a user's model."""

    label: str
    model: Competitor
    seed: int

    def settings(self, support: Mask) -> object:
        settings = getattr(self.model, "settings", None)
        if settings is None:
            return None
        try:
            json.dumps(settings, sort_keys=True)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The settings of model {self.label} cannot be stored ({error}). Use numbers, "
                "text, lists and dicts."
            ) from None
        return [type(self.model).__qualname__, self.label, settings, self.seed]

    def run(
        self, train: Shoes, test: Shoes, slot: Slot | None, progress: bool, groups: Treads
    ) -> Run:
        fitted = self.model.fit(train)
        if isinstance(fitted, Fit):
            return _scored(fitted, test, self.seed)
        if not callable(getattr(fitted, "log_density", None)):
            raise InputError(
                f"Model {self.label}: fit returned {fitted!r}. Return a Fit, or an object with a "
                "method log_density(shoe)."
            )
        run = Run(tuple(self._log_density(fitted, shoe) for shoe in test))
        if not isinstance(self.model, Baseline):
            self._warn_if_improper(fitted, test[0], test.support)
        return run

    def _log_density(self, fitted: Density, shoe: Shoe) -> float:
        value = np.asarray(fitted.log_density(shoe))
        if value.shape or value.dtype.kind not in "iuf" or not value < math.inf:
            found = f"an array of shape {value.shape}" if value.shape else repr(value.item())
            raise InputError(
                f"Model {self.label}: log_density gave {found} for shoe {shoe.name}. Return one "
                "number for all of its accidentals together, or -inf for zero density."
            )
        return float(value)

    def _warn_if_improper(self, fitted: Density, shoe: Shoe, support: Mask) -> None:
        """A density that sums to more than 1, as with other units, would win unfairly."""
        rng = np.random.default_rng(self.seed)
        points = rng.choice(np.argwhere(support), _PROBES)[:, ::-1] + 1 - rng.random((_PROBES, 2))
        logs = [self._log_density(fitted, Shoe(shoe.name, shoe.contact, [x])) for x in points]
        totals = support.sum() * np.exp(np.minimum(logs, 200))
        if totals.mean() - 5 * totals.std() / math.sqrt(_PROBES) > 1.01:
            warn(
                f"Model {self.label}: the density of one accidental on shoe {shoe.name} sums to "
                f"about {totals.mean():.3g} over the support, not to 1, so its scores are too "
                "high. Give a density per cell area."
            )


def enter(models: object, options: FitOptions) -> dict[str, Sampled | Plain]:
    """Each model by its label."""
    if models is None:
        models = DEFAULT_MODELS
    if isinstance(models, Mapping):
        labelled = list(models.items())
    else:
        many = isinstance(models, Iterable) and not isinstance(models, str | Baseline)
        given = list(models) if many and isinstance(models, Iterable) else [models]
        labelled = [(getattr(model, "name", model), model) for model in given]
    entries: dict[str, Sampled | Plain] = {}
    for label, model in labelled:
        entry = _entry(label, model, options)
        if not isinstance(label, str) or not label.strip():
            raise InputError(f"The model {model!r} has no name. Give it a `name`, as text.")
        if label in entries:
            raise InputError(
                f"Two models are called {label!r}. Leave one out, or label them with a dict."
            )
        entries[label] = entry
    if not entries:
        raise InputError("There is no model to compare. Name at least one.")
    return entries


def _entry(label: str, model: Any, options: FitOptions) -> Sampled | Plain:
    if isinstance(model, str):
        if model in BASELINES:
            return Plain(label, BASELINES[model], options.seed)
        if model not in MODELS:
            names = listed([*BASELINES, *MODELS], most=100)
            raise InputError(f"There is no model called {model!r}. Choose from {names}.")
        return Sampled(family_named(model), None, options)
    if isinstance(model, Fit | type) or not callable(getattr(model, "fit", None)):
        raise InputError(
            f"{model!r} cannot be compared. Give a model's name, a Model, or an object with a "
            "`name` and a method fit(shoes); each is fitted anew on every split."
        )
    if isinstance(getattr(model, "family", None), Family):
        return Sampled(model.family, model.priors, options)
    return Plain(label, model, options.seed)


def _scored(fit: Fit, test: Shoes, seed: int) -> Run:
    result = score(fit, test, seed=seed)
    logs = tuple(float(result.log_densities[name]) for name in test.names)
    return Run(logs, float(result.se), fit.convergence)


def _failed(test: Shoes, error: Exception) -> Run:
    return Run((math.nan,) * len(test), math.nan, failure=str(error))
