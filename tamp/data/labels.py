"""One sensor's labels, and the form in which a frame's truth is handed out."""

from __future__ import annotations

import hashlib
import re
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._files.documents import read_json
from tamp.data.values import entry, number

if TYPE_CHECKING:
    from tamp.data.truth import WorldTruth

NO_TRACK = -1  # the id of a label that has none


class Label(NamedTuple):
    track_id: int
    box: Sequence[float]  # x, y, z, l, w, h, yaw
    category: str


@dataclass(frozen=True, eq=False)
class SensorLabels:
    """One file's boxes in its sensor's frame."""

    boxes: Floats  # (N, 7)
    track_ids: Ints  # (N,)
    categories: tuple[str, ...]
    repeated_ids: int
    zero_size: int
    tilts: Floats | None = None  # (N, 2) pitch and roll in radians, where the layout has them
    untracked: int = 0  # boxes whose id comes from linking by position
    unmerged: SensorLabels | None = None  # every box, if the file gives them all the same id


class Annotations(Protocol):
    """How a layout stores one sensor's pose and labels. Must be picklable."""

    def world_from_sensor(self, label_path: Path) -> Floats:
        """Read the sensor's pose.

        Args:
            label_path: The sensor's label file in the frame that is asked about.

        Returns:
            A (4, 4) matrix, in metres.
        """

    def labels(self, label_path: Path) -> SensorLabels:
        """Read the sensor's labels."""


@dataclass(frozen=True, eq=False)
class Truth:
    """A frame's boxes in the receiver's frame, by rising track id, and what was left out.

    Attributes:
        boxes: (N, 7) x, y, z, l, w, h in metres, and yaw in radians.
        track_ids: (N,).
        out_of_range: Tracks that fail the benchmark's range tests.
        zero_size: Labels with no length, width or height.
        repeated_ids: Labels that give way to another of the same track in the same file.
        untracked: Labels with no usable track id, which were linked by position.
        world: The tracks before any range test, for ageing with a moving receiver.
    """

    boxes: Floats
    track_ids: Ints
    out_of_range: int = 0
    zero_size: int = 0
    repeated_ids: int = 0
    untracked: int = 0
    world: WorldTruth | None = field(default=None, repr=False)


def read_labels(path: str | Path) -> SensorLabels:
    """Read an RCooper label file."""
    data = read_json(path)
    if not isinstance(data, list):
        raise InputError(f"{path}: not a label file: expected a list with one entry per box")
    return collect(_label(item, f"{path}: label {n}") for n, item in enumerate(data, 1))


def collect(labels: Iterable[Label]) -> SensorLabels:
    """Keep each track's last label, and all that have no track, unless they have no size."""
    listed = list(labels)
    last = {
        (label.track_id, row * (label.track_id == NO_TRACK)): label
        for row, label in enumerate(listed)
    }
    unmerged = None
    if len(last) == 1 < len(listed):
        unmerged = collect(label._replace(track_id=NO_TRACK) for label in listed)
    kept = [label for label in last.values() if min(label.box[3:6]) > 0]
    return SensorLabels(
        boxes=np.array([label.box for label in kept], np.float64).reshape(-1, 7),
        track_ids=np.array([label.track_id for label in kept], np.int64),
        categories=tuple(label.category for label in kept),
        repeated_ids=len(listed) - len(last),
        zero_size=len(last) - len(kept),
        unmerged=unmerged,
    )


def make_label(track_id: object, box: Sequence[float], category: object, place: str) -> Label:
    """Check one label.

    Args:
        track_id: A number or a name.
        box: x, y, z, l, w, h in metres, and yaw in radians.
        category: The class that the file gives.
        place: The file and the label within it, for messages.

    Returns:
        The label. An id that is no whole number becomes a stable, large negative one.
    """
    if min(box[3:6]) < 0:
        raise InputError(f"{place}: a size is negative: l {box[3]:g}, w {box[4]:g}, h {box[5]:g}")
    text = str(track_id).strip()
    if isinstance(track_id, bool) or not isinstance(track_id, (int, float, str)) or not text:
        raise InputError(f"{place}: track_id: {reprlib.repr(track_id)} is no number or name")
    if whole := re.fullmatch(r"([-+]?\d{1,15})(?:[.,]0*)?", text):
        return Label(int(whole[1]), box, str(category))
    # 48 bits, so that the id survives a CSV column read as floats.
    digest = hashlib.sha256(text.encode(errors="backslashreplace")).digest()[:6]
    return Label(-(2**48) - int.from_bytes(digest), box, str(category))


def extents_m(boxes: Floats) -> Floats:
    """Measure boxes along the axes.

    Args:
        boxes: (N, 7) boxes.

    Returns:
        (N, 3) sizes along x, y and z.
    """
    length, width, height, yaw = boxes[:, 3:].T
    cos, sin = np.abs(np.cos(yaw)), np.abs(np.sin(yaw))
    return np.stack([length * cos + width * sin, length * sin + width * cos, height], axis=1)


def _label(item: Any, place: str) -> Label:
    centre, size = entry(item, "3d_location", place), entry(item, "3d_dimensions", place)
    box = [
        *(number(centre, axis, f"{place}, 3d_location") for axis in "xyz"),
        *(number(size, side, f"{place}, 3d_dimensions") for side in "lwh"),
        number(item, "rotation", place),
    ]
    keys = {str(key).strip().lower(): value for key, value in item.items()}
    return make_label(keys.get("track_id", NO_TRACK), box, keys.get("type", "unknown"), place)
