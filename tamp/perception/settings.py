"""The options of detection. Needs no torch."""

from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import Settings, option
from tamp.perception.levels import CONFIDENCE, Engine, Level, Plugin, Precision, Receiver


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
