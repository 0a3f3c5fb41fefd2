"""What an examiner states for a likelihood ratio. All else is integrated over."""

from dataclasses import dataclass, field

from shoemodel.errors import InputError, require_integer, require_number
from shoemodel.evidence.unknowns.variation import PrintVariation, shipped_variation

RATES = {
    "position_error_mm": (0.01, 10.0),
    "detection_rate": (0.001, 1.0),
    "spurious_marks": (0.0, 500.0),
}
MOST_COUNT = 100_000


@dataclass(frozen=True)
class Assumptions:
    """See ``likelihood_ratio`` for the meanings."""

    position_error_mm: float | None = None
    detection_rate: float | None = None
    spurious_marks: float | None = None
    shared_error: bool | None = None
    alignment_error_mm: float = 0.0
    count: int | None = None
    variation: PrintVariation = field(default_factory=shipped_variation)

    def __post_init__(self) -> None:
        own = vars(self)
        for name, limits in RATES.items():
            if own[name] is not None:
                own[name] = require_number(name, own[name], *limits)
        extra = require_number("alignment_error_mm", self.alignment_error_mm, 0.0, 20.0)
        own["alignment_error_mm"] = extra
        if self.count is not None:
            own["count"] = require_integer("count", self.count, 0, MOST_COUNT)
        if self.shared_error is None:
            own["shared_error"] = bool(extra) or not self.states_all_rates
        if self.shared_error not in (True, False):
            raise InputError(f"shared_error is {self.shared_error!r}; give True, False or None.")
        if extra and not self.shared_error:
            raise InputError("An alignment error is an error that all marks share. Drop one.")

    @property
    def stated(self) -> dict[str, float]:
        return {name: value for name in RATES if (value := getattr(self, name)) is not None}

    @property
    def states_all_rates(self) -> bool:
        return len(self.stated) == len(RATES)

    @property
    def leaves_unknowns(self) -> bool:
        return bool(self.shared_error) or not self.states_all_rates
