"""The options of detection. Needs no torch."""

from dataclasses import dataclass

from tamp._settings import Settings, option
from tamp.perception.levels import Engine, Level, Plugin, Precision, Receiver


@dataclass(frozen=True, kw_only=True)
class DetectorSettings(Settings):
    """How a checkpoint is run."""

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
        False, "The receiver alone, with the same weights and truth, at zero bytes."
    )
    plugin: Plugin | None = option(
        None, "Which of RCooper's code bases trained the checkpoint.", unset="told from its config"
    )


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
