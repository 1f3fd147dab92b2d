"""A sensor's labels and calibration, read with messages that name the file and the key."""

from __future__ import annotations

import hashlib
import re
import reprlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._files.documents import entry, number, numbers, read_list
from tamp.data.geometry import check_rotation
from tamp.data.pcd import read_pcd

NO_TRACK = -1  # the id of a label that has none


class Label(NamedTuple):
    track_id: int
    box: Sequence[float]  # x, y, z, l, w, h, yaw, and perhaps pitch and roll
    category: str


@dataclass(frozen=True, eq=False)
class SensorLabels:
    """One sensor's labels of one frame, in its own coordinates. A layout makes them with `of`."""

    boxes: Floats  # (N, 7)
    track_ids: Ints  # (N,)
    categories: tuple[str, ...]
    repeated_ids: int
    zero_size: int
    tilts: Floats | None = None  # (N, 2) pitch and roll in radians, where the layout has them
    untracked: int = 0  # boxes whose id comes from linking by position
    unmerged: SensorLabels | None = None  # every box, if the file gives them all the same id

    @staticmethod
    def of(boxes: ArrayLike, track_ids: ArrayLike | None = None) -> SensorLabels:
        """Check some boxes. Those of zero size are skipped, and of a repeated id the last stays.

        Args:
            boxes: (N, 7) x, y, z of the centre and l, w, h in metres, and yaw in radians.
            track_ids: (N,) numbers or names that all sensors share. Without them, boxes are
                linked by position.

        Returns:
            The labels.
        """
        rows = np.asarray(boxes, np.float64)
        if (rows.size and rows.shape[-1:] != (7,)) or not np.isfinite(rows).all():
            raise InputError(f"labels must be (N, 7) finite numbers, not {reprlib.repr(boxes)}")
        rows = rows.reshape(-1, 7)
        ids = np.full(len(rows), NO_TRACK) if track_ids is None else np.ravel(track_ids)
        if len(ids) != len(rows):
            raise InputError(f"{len(rows)} labels have {len(ids)} track ids")
        pairs = zip(ids.tolist(), rows.tolist(), strict=True)
        return collect(make_label(track, box, "vehicle", f"label {box}") for track, box in pairs)


class SensorReader:
    """How a layout reads one sensor's files. A subclass must be picklable."""

    def world_from_sensor(self, label_path: Path) -> Floats:
        """Read the sensor's pose.

        Args:
            label_path: The sensor's label file in the frame that is asked about.

        Returns:
            A (4, 4) matrix, in metres.
        """
        raise NotImplementedError(f"{type(self).__name__} must define world_from_sensor")

    def labels(self, label_path: Path) -> SensorLabels:
        """Read the sensor's labels.

        Args:
            label_path: One of `Frame.label_paths`.

        Returns:
            The boxes in the sensor's frame.
        """
        raise NotImplementedError(f"{type(self).__name__} must define labels")

    def points(self, cloud_path: Path, dtype: type) -> NDArray[Any]:
        """Read the sensor's cloud; by default a PCD file.

        Args:
            cloud_path: One of `Frame.cloud_paths`.
            dtype: Of the result: float32, or float64 where the points are in map coordinates.

        Returns:
            (N, 4) x, y, z in metres in the sensor's frame, and intensity.
        """
        return read_pcd(cloud_path, dtype=dtype)


def read_labels(path: str | Path) -> SensorLabels:
    """Read an RCooper label file."""
    return collect(parse_label(*item) for item in read_list(path, "label"))


def collect(labels: Iterable[Label]) -> SensorLabels:
    """Keep each track's last label, and all that have no track, unless they have no size."""
    listed = list(labels)
    last = {
        (label.track_id, row if label.track_id == NO_TRACK else None): label
        for row, label in enumerate(listed)
    }
    unmerged = None
    if len(last) == 1 < len(listed):
        unmerged = collect(label._replace(track_id=NO_TRACK) for label in listed)
    return replace(stack([*last.values()]), repeated_ids=len(listed) - len(last), unmerged=unmerged)


def stack(labels: Sequence[Label]) -> SensorLabels:
    """Keep every label that has a size, even if its id repeats."""
    kept = [label for label in labels if min(label.box[3:6]) > 0]
    rows = np.array([label.box for label in kept], np.float64) if kept else np.empty((0, 7))
    return SensorLabels(
        boxes=rows[:, :7],
        track_ids=np.array([label.track_id for label in kept], np.int64),
        categories=tuple(label.category for label in kept),
        repeated_ids=len(kept) - len({label.track_id for label in kept}),
        zero_size=len(labels) - len(kept),
        tilts=rows[:, 7:] if rows.shape[1] > 7 else None,
    )


def make_label(track_id: object, box: Sequence[float], category: object, place: str) -> Label:
    """Check one label. An id that is no whole number becomes a stable, large negative one."""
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


def parse_label(item: Any, place: str) -> Label:
    """Check one entry of a label file in RCooper's form."""
    centre, size = entry(item, "3d_location", place), entry(item, "3d_dimensions", place)
    box = [
        *(number(centre, axis, f"{place}, 3d_location") for axis in "xyz"),
        *(number(size, side, f"{place}, 3d_dimensions") for side in "lwh"),
        number(item, "rotation", place),
    ]
    keys = {str(key).strip().lower(): value for key, value in item.items()}
    return make_label(keys.get("track_id", NO_TRACK), box, keys.get("type", "unknown"), place)


def parse_pose(data: object, path: str | Path) -> Floats:
    """The (4, 4) pose of a calibration's `rotation` and `translation`, rounded as written."""
    pose = np.eye(4)
    pose[:3, :3] = numbers(data, "rotation", path, counts=(9,)).reshape(3, 3)
    pose[:3, 3] = numbers(data, "translation", path, counts=(3,))
    check_rotation(pose, f"{path}: rotation")
    return pose
