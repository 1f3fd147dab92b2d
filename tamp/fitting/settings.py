"""The options of a fit."""

from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import Settings, option
from tamp.fitting.formulas import BEST, BUILT_IN, asked_formula


def ap_column(iou: float) -> str:
    """Name the AP table's column for an IoU threshold."""
    if not 0.005 <= iou < 1:
        raise InputError(f"iou: {iou:g} is not between 0 and 1; write like 0.5")
    return f"ap_{round(iou * 100)}"


@dataclass(frozen=True, kw_only=True)
class FitSettings(Settings):
    """What is fitted to an AP table."""

    model: str | None = option(
        None,
        f"{', '.join(BUILT_IN)}, {BEST} (by cross-validation), or your own FILE.py:NAME.",
        unset=f"the paper's for a corridor or intersection, else {BEST}",
    )
    iou: float = option(0.5, "Which AP to fit: 0.3, 0.5 or 0.7.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.model is not None and self.model not in (*BUILT_IN, BEST):
            asked_formula(self.model)
        ap_column(self.iou)
