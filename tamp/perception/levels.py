"""What a detector is asked for (its settings and levels) and what it answers. Needs no torch."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from tamp._errors import InputError
from tamp._settings import Settings, option
from tamp._units import BYTES_PER_MEGABIT

BOXES = "boxes"  # the codec that sends detections in place of features
CONFIDENCE = "confidence"  # the default selection rule


class Receiver(StrEnum):
    """Where features are fused."""

    EGO = "ego"  # at the first sensor, whose own features are whole and free
    EDGE = "edge"  # at a base station, so every sensor is masked and paid for


class Precision(StrEnum):
    """The number format of the convolutions."""

    FP32 = "fp32"
    BF16 = "bf16"
    FP16 = "fp16"


class Engine(StrEnum):
    """How a network is run. All give the same boxes, to float32 rounding."""

    AUTO = "auto"
    DENSE = "dense"  # ordinary convolutions over whole maps
    SPARSE = "sparse"  # each distinct window once


class Plugin(StrEnum):
    """RCooper's two code bases, which treat points, boxes and ground truth differently."""

    OPENCOOD = "opencood"
    V2V4REAL = "v2v4real"


@dataclass(frozen=True)
class Audit:
    """How the shortcut of `--fast` fared on frames that were also computed exactly."""

    frames: int = 0
    boxes: int = 0  # of the exact results, over all levels
    lost: int = 0  # of those, by the shortcut
    failed: bool = False  # so the shortcut was dropped


@dataclass(frozen=True)
class Level:
    """How much to send: cells above a confidence `threshold`, or the best `volume_mb` of them.

    The second is the paper's Split. Threshold 0 sends everything.
    """

    threshold: float | None = None
    volume_mb: float | None = None

    def __post_init__(self) -> None:
        if (self.threshold is None) == (self.volume_mb is None):
            raise InputError("a level is either a threshold or a volume in Mb")
        if self.threshold is not None and not 0 <= self.threshold < math.inf:
            raise InputError(f"threshold {self.threshold}: must be 0 or more")
        if self.volume_mb is not None and not 0 <= self.volume_mb < math.inf:
            raise InputError(f"volume {self.volume_mb} Mb: must be 0 or more")

    @property
    def volume_bytes(self) -> int:
        """The whole bytes in `volume_mb`; 0 for a threshold."""
        # The addend keeps a volume of exactly n bytes from rounding down to n - 1.
        return int(min(self.volume_mb or 0, 1e12) * BYTES_PER_MEGABIT + 1e-4)


@dataclass(frozen=True)
class Detections:
    """One frame at one level, in the receiver's frame, best score first."""

    boxes: NDArray[np.float64]  # (N, 7): x, y, z, l, w, h, yaw
    scores: NDArray[np.float64]  # (N,)
    threshold: float  # the level's own, or the one that Split arrived at
    sensor_bytes: tuple[int, ...]  # per sensor; 0 for an `ego` receiver's own
    masks: NDArray[np.bool_]  # (sensor, y, x): the cells that entered the fusion
    exact: bool = True  # False if the shortcut of `--fast` made them
    counted_bytes: int | None = None  # with a codec: the frame's volume as counted without one

    @property
    def volume_bytes(self) -> int:
        """What all transmitting sensors sent together."""
        return sum(self.sensor_bytes)

    @property
    def bandwidth_shares(self) -> tuple[float, ...]:
        """Each sensor's share of the region's band, such that all finish together."""
        return tuple(sent / max(self.volume_bytes, 1) for sent in self.sensor_bytes)


@dataclass(frozen=True, kw_only=True)
class DetectorSettings(Settings):
    """How a checkpoint is run, and what its sensors send."""

    receiver: Receiver = option(Receiver.EGO, "Fuse at the first sensor, or at a base station.")
    device: str = option("auto", "auto, cpu, cuda, cuda:1, mps or any torch device.")
    precision: Precision = option(Precision.FP32, "Of the convolutions.")
    engine: Engine = option(
        Engine.AUTO, "How the network is run. On a GPU, auto times both and keeps the faster."
    )
    fast: bool = option(False, "Allow shortcuts that keep AP within 0.005.")
    tf32: bool = option(False, "Allow TF32 on CUDA.")
    keep_intensity: bool = option(
        False,
        "Keep the files' intensity even where the benchmark sets it to 1, as RCooper does.",
        flag="--intensity",
    )
    no_fusion: bool = option(
        False, "The receiver alone, with the same weights and ground truth, at zero bytes."
    )
    plugin: Plugin | None = option(
        None, "Which of RCooper's code bases trained the checkpoint.", unset="told from its config"
    )
    codec: str | None = option(
        None,
        "Send real messages: float32, transform, boxes, or FILE.py:CLASS.",
        unset="none; volumes count float32 cells",
    )
    codec_step: float | None = option(
        None,
        "The quantiser's step, as a multiple of the calibrated one; larger is coarser.",
        unset="0.25 to 2, by level",
    )
    selection: str = option(
        CONFIDENCE, "The rule that ranks the cells to send: confidence, or FILE.py:CLASS."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.codec is not None and self.no_fusion:
            raise InputError("with --no-fusion nothing is sent, so leave out --codec")
        if self.codec_step is not None and self.codec is None:
            raise InputError("--codec-step needs --codec transform")
        if self.codec_step is not None and not 1e-3 <= self.codec_step <= 1e3:
            raise InputError(f"--codec-step {self.codec_step}: must be from 0.001 to 1000")


@dataclass(frozen=True, kw_only=True)
class LevelSettings(Settings):
    """How much the sensors send."""

    thresholds: tuple[float, ...] | None = option(
        None,
        "Confidences above which a cell is sent, like 0,0.01,0.1; 0 sends everything.",
        unset="the run's own, or about 12 chosen for you",
    )
    volumes_mb: tuple[float, ...] | None = option(None, "Megabits per frame (Split), like 0.5,2,8.")

    def __post_init__(self) -> None:
        super().__post_init__()
        _ = self.levels  # each level checks itself

    @property
    def levels(self) -> list[Level]:
        """The thresholds, then the volumes."""
        by_threshold = [Level(threshold=value + 0.0) for value in self.thresholds or ()]
        return by_threshold + [Level(volume_mb=value + 0.0) for value in self.volumes_mb or ()]
