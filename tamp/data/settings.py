"""The options that choose frames from a dataset."""

import math
from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import Settings, option

SPLITS = ("all", "train", "val", "test", "test_culver_city")
_SPLIT_SPELLINGS = {"validate": "val", "test_culvercity": "test_culver_city"}


@dataclass(frozen=True, kw_only=True)
class DatasetSettings(Settings):
    """Which frames are read, and how."""

    split: str = option(
        "all", "all, train or val; vehicle datasets also have test and test_culver_city."
    )
    scenario: str | None = option(None, "Only corridor or intersection, or one scene.")
    sequences: tuple[str, ...] | None = option(None, "Only these, like 106-105/seq-1,116-115.")
    max_frames: int | None = option(None, "At most this many frames.")
    frame_rate_hz: float | None = option(
        None,
        "Hz of a dataset that has no time stamps.",
        flag="--frame-rate",
        unset="3; 10 for vehicle datasets",
    )
    truth_range_m: tuple[float, ...] | None = option(
        None,
        "Where labels count, in metres from the receiver: lowest x,y,z, then highest.",
        flag="--truth-range",
        unset="the benchmark's",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "split", _SPLIT_SPELLINGS.get(self.split, self.split))
        if self.split not in SPLITS:
            raise InputError(f"split {str(self.split)!r}: must be one of {', '.join(SPLITS)}")
        if self.max_frames is not None and self.max_frames < 1:
            raise InputError(f"max frames {self.max_frames}: must be 1 or more")
        if self.frame_rate_hz is not None and not 0 < self.frame_rate_hz < math.inf:
            raise InputError(f"frame rate {self.frame_rate_hz} Hz: must be above 0")
        if (limits := self.truth_range_m) is not None and not (
            len(limits) == 6
            and all(-math.inf < limits[k] < limits[k + 3] < math.inf for k in range(3))
        ):
            raise InputError(
                f"truth range {','.join(f'{limit:g}' for limit in limits)}: must be the lowest "
                "x,y,z and then the highest, like -200,-200,-20,200,200,3"
            )
