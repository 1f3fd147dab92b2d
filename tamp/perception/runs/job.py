"""What one `infer` command asks of a run folder, and what it needs of a detector."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from tamp.data import Dataset
from tamp.perception.levels import Detections, Level
from tamp.perception.process_group import ProcessGroup
from tamp.perception.runs.manifest import Pass, StoredSettings
from tamp.perception.runs.reading import Load
from tamp.perception.runs.settings import InferenceSettings


class FrameDetector(Protocol):
    """What every model gives a run. tamp's own `Detector` also has engines, an audit and codecs."""

    def prepare(self, points: Any, receiver_from_sensor: Any, /) -> Any:
        """Do the host's work on what `Load` read of one frame; called from reading threads."""

    def detect(self, prepared: Any, levels: Sequence[Level], /) -> list[Detections]:
        """Detect in one frame."""

    def choose_thresholds(self, prepared: Iterable[Any], /) -> list[float]:
        """Choose the levels of a run that was given none."""


class Setup(NamedTuple):
    """One model on one dataset. A frame's input is `detector().prepare(*load(frame))`."""

    dataset: Dataset  # under the model's rules
    settings: InferenceSettings  # with the levels filled in, if the model has its own
    stored: StoredSettings
    load: Load
    detector: Callable[[], FrameDetector]
    versions: Mapping[str, str] = {}  # of a checkout, its Python and its torch


@dataclass(frozen=True)
class Job:
    """One command's request. `detector` is not called if there is nothing to do."""

    run: Path
    dataset: Dataset  # under the rules of `stored.benchmark`
    settings: InferenceSettings
    stored: StoredSettings
    load: Load
    detector: Callable[[], Any]  # a `FrameDetector`
    record: Pass
    show_progress: bool = False

    def say(self, text: str, group: ProcessGroup | None = None) -> None:
        """Tell the user on standard error, unless progress is hidden."""
        if self.show_progress:
            worker = f"[worker {group.rank}] " if group and group.size > 1 else ""
            print(worker + text, file=sys.stderr, flush=True)
