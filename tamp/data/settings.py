"""The options that choose frames from a dataset."""

import math
from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import Settings, option

SPLITS = ("all", "train", "val")


@dataclass(frozen=True, kw_only=True)
class DatasetSettings(Settings):
    """Which frames are read, and how."""

    split: str = option("all", "all, or RCooper's train or val sequences.")
    scenario: str | None = option(None, "Only corridor or intersection.")
    sequences: tuple[str, ...] | None = option(None, "Only these, like 106-105/seq-1,116-115.")
    max_frames: int | None = option(None, "At most this many frames.")
    frame_rate_hz: float | None = option(
        None,
        "Hz of a converted dataset, which has no time stamps.",
        flag="--frame-rate",
        unset="3",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.split not in SPLITS:
            raise InputError(f"split {str(self.split)!r}: must be one of {', '.join(SPLITS)}")
        if self.max_frames is not None and self.max_frames < 1:
            raise InputError(f"max frames {self.max_frames}: must be 1 or more")
        if self.frame_rate_hz is not None and not 0 < self.frame_rate_hz < math.inf:
            raise InputError(f"frame rate {self.frame_rate_hz} Hz: must be above 0")
