"""What one `infer` command asks of a run folder, and what it needs of a detector."""

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from tamp.data import Dataset
from tamp.perception.levels import Audit, Detections, Engine, Level
from tamp.perception.process_group import ProcessGroup
from tamp.perception.runs.manifest import Pass, StoredSettings
from tamp.perception.runs.reading import Load
from tamp.perception.runs.settings import InferenceSettings


class FrameDetector(Protocol):
    """What filling a run needs of a `Detector`. One that takes `fast` has `drop_shortcut()`."""

    @property
    def engine(self) -> Engine | None:
        """The engine in use; `auto` until one is chosen, and None for a user's own model."""

    @property
    def engine_reason(self) -> str:
        """Why that one; may be empty."""

    @property
    def audit(self) -> Audit | None:
        """The checks of the shortcut of `--fast` so far; None if there is no shortcut."""

    def prepare(self, points: Any, receiver_from_sensor: Any, /) -> Any:
        """Do the host's work on one frame; called from reading threads.

        Args:
            points: Each sensor's (N, 4) x, y, z, intensity, from `Job.load`.
            receiver_from_sensor: Their (S, 4, 4) poses or None, from `Job.load`.

        Returns:
            Whatever `detect` takes.
        """

    def detect(self, prepared: Any, levels: Sequence[Level], /) -> list[Detections]:
        """Detect in one frame."""

    def choose_thresholds(self, prepared: Iterable[Any], /) -> list[float]:
        """Choose the levels of a run that was given none."""


@dataclass(frozen=True)
class Job:
    """One command's request. `detector` is not called if there is nothing to do."""

    run: Path
    dataset: Dataset  # under the rules of `stored.benchmark`
    settings: InferenceSettings
    stored: StoredSettings
    load: Load
    detector: Callable[[], FrameDetector]
    record: Pass
    show_progress: bool = False

    def say(self, text: str, group: ProcessGroup | None = None) -> None:
        """Tell the user on standard error, unless progress is hidden."""
        if self.show_progress:
            worker = f"[worker {group.rank}] " if group and group.size > 1 else ""
            print(worker + text, file=sys.stderr, flush=True)
