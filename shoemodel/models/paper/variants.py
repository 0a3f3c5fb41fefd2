"""The paper's model and its reduced variants: one specification with parts switched off."""

from dataclasses import dataclass

from shoemodel.data.frame import PAPER_REACH


@dataclass(frozen=True)
class Variant:
    """The name lists the parts that are off, as in ``no-scores-kernel``."""

    name: str = "full"
    block: int = 10
    kernel_reach: int = PAPER_REACH

    def has(self, part: str) -> bool:
        """Whether ``scores``, ``kernel``, ``w`` or ``phi`` is switched on."""
        return part not in self.name.split("-") and (part != "kernel" or self.kernel_reach > 0)

    @property
    def reach(self) -> int:
        return self.kernel_reach if self.has("kernel") else 0
