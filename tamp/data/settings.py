"""The options that choose frames from a dataset."""

from dataclasses import dataclass

from tamp._settings import Settings, option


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
