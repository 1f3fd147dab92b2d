"""What one `infer` command runs: a model on a dataset, and how a frame is read for it."""

import hashlib
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from tamp._errors import InputError
from tamp.data import Dataset, Frame, Truth
from tamp.perception.levels import Detections, Level
from tamp.perception.process_group import ProcessGroup
from tamp.perception.runs.manifest import Pass, StoredSettings
from tamp.perception.runs.settings import InferenceSettings

_HEX_DIGITS = 24

Load = Callable[[Frame], tuple[Any, ...]]  # a frame to the arguments of a detector's `prepare`


class FrameDetector(Protocol):
    """What every model gives a run. tamp's own `Detector` also has engines, an audit and codecs."""

    def prepare(self, points: Any, receiver_from_sensor: Any, /) -> Any:
        """Do the host's work on what `Load` read of one frame; called from reading threads."""

    def detect(self, prepared: Any, levels: Sequence[Level], /) -> list[Detections]:
        """Detect in one frame."""

    def choose_thresholds(self, prepared: Iterable[Any], /) -> list[float]:
        """Choose the levels of a run that was given none."""


@dataclass(frozen=True)
class Setup:
    """One model on one dataset. A frame's input is `detector().prepare(*load(frame))`."""

    dataset: Dataset  # under the model's rules
    settings: InferenceSettings  # with the levels filled in, if the model has its own
    stored: StoredSettings
    load: Load
    detector: Callable[[], FrameDetector]  # not called if there is nothing to do
    versions: Mapping[str, str] = field(
        default_factory=dict
    )  # of a checkout, its Python and its torch


@dataclass(frozen=True, kw_only=True)
class Job(Setup):
    """One command's request, in one of its workers."""

    run: Path
    record: Pass
    group: ProcessGroup
    show_progress: bool = False

    def say(self, text: str, *, by_worker: bool = False) -> None:
        """Tell the user on standard error, unless progress is hidden."""
        if self.show_progress:
            worker = f"[worker {self.group.rank}] " if by_worker and self.group.size > 1 else ""
            print(worker + text, file=sys.stderr, flush=True)


class FrameContent(NamedTuple):
    """What was read of one frame. Only the ground truth, if its clouds were not wanted."""

    truth: Truth
    taking_part: tuple[int, ...]
    stamp: str = ""
    digest: str = ""
    inputs: Any = None  # from `Load`, until the detector's `prepare` replaces them


def points_and_poses(frame: Frame) -> tuple[Any, ...]:
    """Each sensor's (N, 4) cloud in the receiver's frame, and their (S, 4, 4) poses."""
    return frame.load_points(), frame.receiver_from_sensor()


def stamp(frame: Frame) -> str:
    """Hash the sizes and dates of a frame's files, which is quick."""
    states = [path.stat() for path in (*frame.cloud_paths, *frame.label_paths)]
    text = repr([(state.st_size, state.st_mtime_ns, state.st_ino) for state in states])
    return hashlib.sha256(text.encode()).hexdigest()[:_HEX_DIGITS]


def digest(frame: Frame) -> str:
    """Hash the bytes of a frame's clouds and labels, and its sensors' poses, which is slow."""
    # Rounded, because another machine's matrix inverse differs in the last bits.
    poses = np.rint(frame.receiver_from_sensor() * 1e5).astype("<i8")
    content = hashlib.sha256(poses.tobytes())
    for path in (*frame.cloud_paths, *frame.label_paths):
        with path.open("rb") as stream:
            content.update(hashlib.file_digest(stream, "sha256").digest())
    return content.hexdigest()[:_HEX_DIGITS]


def read_frame(frame: Frame, load: Load | None) -> FrameContent | str:
    """Read a frame, or with no `load` only its ground truth. Text tells why that failed."""
    try:
        if load is None:
            return FrameContent(frame.load_truth(), frame.taking_part())
        # The stamp comes first, so that a change during reading shows later.
        hashes, inputs = (stamp(frame), digest(frame)), load(frame)
        return FrameContent(frame.load_truth(), frame.taking_part(), *hashes, inputs)
    except InputError as error:
        return str(error)
    except OSError as error:
        return f"{error.filename or frame.cloud_paths[0]}: {error.strerror or error}"


def read_request(frames: list[Frame], loads: list[Load | None], index: int) -> FrameContent | str:
    """A reading process gets all frames at once, so that they share what a sequence caches."""
    return read_frame(frames[index], loads[index])
