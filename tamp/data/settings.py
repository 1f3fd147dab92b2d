"""The options that choose a dataset's frames, and those that perturb them."""

import math
from dataclasses import dataclass
from numbers import Real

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


@dataclass(frozen=True, kw_only=True)
class PerturbationSettings(Settings):
    """What is wrong with the senders' data. The receiver's own sensor is never changed."""

    sender_delay_s: float = option(
        0.0, "The senders' scans are this many seconds older than the receiver's."
    )
    pose_noise: tuple[float, ...] | None = option(
        None, "METRES,DEGREES: standard deviations of each sender's x, y, z and of its yaw."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.sender_delay_s < math.inf:
            raise InputError(f"--sender-delay-s {self.sender_delay_s}: must be 0 or more")
        if (noise := self.pose_noise) is not None:
            pair = isinstance(noise, tuple) and len(noise) == 2
            if not (pair and all(isinstance(x, Real) and 0 <= float(x) < math.inf for x in noise)):
                raise InputError(f"--pose-noise {noise}: give METRES,DEGREES, like 0.2,0.2")
            object.__setattr__(self, "pose_noise", tuple(map(float, noise)) if any(noise) else None)
