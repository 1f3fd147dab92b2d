"""One sensor's labels, and the truth that all sensors' labels make together."""

import hashlib
import re
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp._files.documents import read_json
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.data.values import entry, number


class Label(NamedTuple):
    track_id: int
    box: Sequence[float]  # x, y, z, l, w, h, yaw
    category: str


@dataclass(frozen=True, eq=False)
class SensorLabels:
    """One file's boxes in its sensor's frame, one per track."""

    boxes: Floats  # (N, 7)
    track_ids: Ints  # (N,)
    categories: tuple[str, ...]
    repeated_ids: int
    zero_size: int


@dataclass(frozen=True, eq=False)
class Truth:
    """A frame's boxes in the receiver's frame, by rising track id, and what was left out."""

    boxes: Floats  # (N, 7): x, y, z, l, w, h, yaw
    track_ids: Ints  # (N,)
    out_of_range: int = 0  # tracks with a corner outside the benchmark's truth range
    zero_size: int = 0  # labels with no length, width or height
    repeated_ids: int = 0  # labels replaced by a later one of the same track in the same file


def read_labels(path: str | Path) -> SensorLabels:
    """Read an RCooper label file.

    Args:
        path: A JSON list with one entry per box.

    Returns:
        Its boxes, in the sensor's frame.
    """
    data = read_json(path)
    if not isinstance(data, list):
        raise InputError(f"{path}: not a label file: expected a list with one entry per box")
    return collect(_label(item, f"{path}: label {n}") for n, item in enumerate(data, 1))


def collect(labels: Iterable[Label]) -> SensorLabels:
    """Keep each track's last label, unless that has no size.

    Args:
        labels: One file's labels, in its order.

    Returns:
        The kept labels as arrays, and counts of the others.
    """
    listed = list(labels)
    last = {label.track_id: label for label in listed}
    kept = [label for label in last.values() if min(label.box[3:6]) > 0]
    return SensorLabels(
        boxes=np.array([label.box for label in kept], np.float64).reshape(-1, 7),
        track_ids=np.array([label.track_id for label in kept], np.int64),
        categories=tuple(label.category for label in kept),
        repeated_ids=len(listed) - len(last),
        zero_size=len(last) - len(kept),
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


def in_truth_range(boxes: Floats, benchmark: Benchmark = RCOOPER) -> Bools:
    """Test boxes against the truth range.

    Args:
        boxes: (N, 7) boxes.
        benchmark: Gives the range.

    Returns:
        (N,) whether all corners lie inside it.
    """
    half, (low, high) = extents_m(boxes) / 2, np.reshape(benchmark.truth_range_m, (2, 3))
    inside = (boxes[:, :3] - half >= low) & (boxes[:, :3] + half <= high)
    return np.asarray(inside.all(axis=1))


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


def merge_truth(
    labels: Sequence[SensorLabels], receiver_from_sensor: Floats, benchmark: Benchmark = RCOOPER
) -> Truth:
    """Take the union by track id.

    Args:
        labels: Each sensor's labels, the receiver's first.
        receiver_from_sensor: (S, 4, 4) poses.
        benchmark: Gives the truth range.

    Returns:
        Each track as the first sensor that has it in range labels it.
    """
    from tamp.data.geometry import move_boxes

    pairs = zip(labels, receiver_from_sensor, strict=True)
    boxes = np.concatenate([move_boxes(own.boxes, pose) for own, pose in pairs])
    track_ids = np.concatenate([own.track_ids for own in labels])
    inside = in_truth_range(boxes, benchmark)
    kept_ids, first = np.unique(track_ids[inside], return_index=True)
    return Truth(
        boxes=boxes[inside][first],
        track_ids=kept_ids,
        out_of_range=len(set(track_ids.tolist())) - len(kept_ids),
        zero_size=sum(own.zero_size for own in labels),
        repeated_ids=sum(own.repeated_ids for own in labels),
    )


def _label(item: object, place: str) -> Label:
    centre, size = entry(item, "3d_location", place), entry(item, "3d_dimensions", place)
    box = [
        *(number(centre, axis, f"{place}, 3d_location") for axis in "xyz"),
        *(number(size, side, f"{place}, 3d_dimensions") for side in "lwh"),
        number(item, "rotation", place),
    ]
    category = item.get("type", "unknown") if isinstance(item, dict) else "unknown"
    return make_label(entry(item, "track_id", place), box, category, place)
