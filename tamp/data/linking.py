"""Labels whose ids are no track ids get theirs by position, across sensors and over time."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp.data.geometry import move_boxes
from tamp.data.labels import NO_TRACK, SensorLabels, SensorReader

_POSITION_M = 0.3  # spreads: of a label's centre,
_SIZE_M = 0.15  # of its length, width and height,
_YAW_RAD_S = 0.4  # of its turning,
_ACCELERATION_M_S2 = 3.0
_NEW_SPEED_M_S = np.array([12.0, 2.0])  # and of a new track's speed, along and across its heading
_FASTEST_M_S = 80.0  # two cars that meet on a motorway
_NO_LINK_COST = 16.0

_SWERVE_M, _SWERVE_M_S2 = 1.5, 10.0  # no vehicle leaves its course by more
_MOST_JUMPS, _MOST_JUMPS_OF_ROW_NUMBERS = 0.25, 0.01  # shares of the steps that ids make
_FEWEST_RECURRING = 0.1

_SAME_OBJECT_M = 1.0  # centres this near are one object, even if the boxes do not overlap
_SAME_OBJECT_IOU = 0.1


def link_by_position(times_s: ArrayLike, boxes: Sequence[Floats]) -> list[Ints]:
    """Give each frame's (N, 7) boxes (N,) track ids, from 0 in order of appearance.

    Neighbouring frames are matched one to one, by how well a box's place, size and heading follow
    from a track at constant velocity. A track ends at the first frame that lacks it. Times must
    rise; give boxes in the world frame if that is known.
    """
    track_ids: list[Ints] = []
    velocities = np.empty((0, 2))
    gaps_s, used = np.diff(np.asarray(times_s, np.float64)), 0
    for frame, now in enumerate(boxes):
        ids, moving = np.full(len(now), -1, np.int64), np.full((len(now), 2), np.nan)
        if frame:
            before, gap_s = boxes[frame - 1], gaps_s[frame - 1]
            old, new = _assign(_costs(before, velocities, now, gap_s), _NO_LINK_COST)
            ids[new], moving[new] = track_ids[-1][old], (now[new, :2] - before[old, :2]) / gap_s
        fresh = np.flatnonzero(ids < 0)
        ids[fresh], used = used + np.arange(len(fresh)), used + len(fresh)
        track_ids.append(ids)
        velocities = moving
    return track_ids


def ids_are_tracks(times_s: ArrayLike, boxes: Sequence[Floats], track_ids: Sequence[Ints]) -> bool:
    """Tell a sequence's track ids from row numbers, running numbers, or one id for all.

    Each frame has (N, 7) boxes and (N,) ids. False if most ids repeat within a frame, hardly any
    recurs in the next, or many jump as no vehicle does. A few faults, as real labels have, pass.
    """
    total = sum(map(len, track_ids))
    if sum(len(set(ids.tolist())) for ids in track_ids) <= total / 2 and total:
        return False
    gaps_s = np.diff(np.asarray(times_s, np.float64))
    numbered = all(map(_are_row_numbers, track_ids))
    steps = jumps = 0
    velocities = np.full((len(boxes[0]) if boxes else 0, 2), np.nan)
    for frame, gap_s in enumerate(gaps_s):
        before, now = boxes[frame], boxes[frame + 1]
        _, old, new = np.intersect1d(track_ids[frame], track_ids[frame + 1], return_indices=True)
        shift_m = now[new, :2] - before[old, :2]
        swerve_m = np.hypot(*(shift_m - velocities[old] * gap_s).T)
        jumped = swerve_m > _SWERVE_M + _SWERVE_M_S2 * gap_s**2
        jumped |= np.hypot(*shift_m.T) > _SWERVE_M + _FASTEST_M_S * gap_s
        if numbered and len(gaps_s) == 1:  # no course yet: did another box take the very place?
            nearest_m = np.linalg.norm(before[old, None, :2] - now[:, :2], axis=2)
            stays = nearest_m.min(axis=1, initial=np.inf) < _POSITION_M
            jumped |= stays & (np.hypot(*shift_m.T) > _SWERVE_M)
        steps, jumps = steps + len(old), jumps + int(jumped.sum())
        velocities = np.full((len(now), 2), np.nan)
        velocities[new] = shift_m / gap_s
    if steps < _FEWEST_RECURRING * sum(min(len(a), len(b)) for a, b in pairwise(track_ids)):
        linked = link_by_position(times_s, boxes)  # unless the boxes do not recur either
        return sum(len(np.intersect1d(a, b)) for a, b in pairwise(linked)) <= 2 * steps
    return jumps <= steps * (_MOST_JUMPS_OF_ROW_NUMBERS if numbered else _MOST_JUMPS)


def _are_row_numbers(track_ids: Ints) -> bool:
    """Whether one frame's (N,) ids are 0 to N - 1, or 1 to N, in any order."""
    ids = sorted(track_ids.tolist())
    return ids in (list(range(len(ids))), list(range(1, len(ids) + 1)))


def _assign(costs: Floats, limit: float) -> tuple[Ints, Ints]:
    """The rows and columns that match one to one at the least (N, M) cost, each under `limit`."""
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    rows, columns = linear_sum_assignment(np.fmin(costs, limit))
    kept = costs[rows, columns] < limit
    return rows[kept], columns[kept]


def _costs(before: Floats, velocities: Floats, now: Floats, gap_s: float) -> Floats:
    """(N, M) negative log-likelihoods, with heavy tails. A new track's velocity is NaN."""
    known = ~np.isnan(velocities[:, :1])
    shift_m = now[:, :2] - before[:, None, :2]
    dx, dy = np.moveaxis(shift_m - np.nan_to_num(velocities)[:, None] * gap_s, 2, 0)
    cos, sin = np.cos(before[:, 6:7]), np.sin(before[:, 6:7])
    spread_m = _POSITION_M + np.where(known, _ACCELERATION_M_S2 * gap_s, _NEW_SPEED_M_S) * gap_s
    along, across = (cos * dx + sin * dy) / spread_m[:, :1], (cos * dy - sin * dx) / spread_m[:, 1:]
    turn = (now[:, 6] - before[:, 6:7] + np.pi / 2) % np.pi - np.pi / 2
    resized = (now[:, 3:6] - before[:, None, 3:6]) / _SIZE_M
    costs: Floats = (
        3 * np.log1p((along**2 + across**2) / 4)
        + np.log(spread_m.prod(axis=1, keepdims=True) / _POSITION_M**2)
        + 1.5 * np.log1p((resized**2).sum(axis=2))
        + 1.5 * np.log1p((turn / (0.05 + _YAW_RAD_S * gap_s)) ** 2)
    )
    costs[np.hypot(*np.moveaxis(shift_m, 2, 0)) > _SWERVE_M + _FASTEST_M_S * gap_s] = np.inf
    return costs


@dataclass(frozen=True)
class SequenceLabels:
    """Where one sequence's labels are. They are read together only if a frame's ids look wrong."""

    sensors: int
    files: dict[float, list[tuple[SensorReader, str]]] = field(compare=False)  # by time, by sensor
    key: str = field(default_factory=secrets.token_hex)  # finds the cached links after pickling

    def with_track_ids(self, time_s: float, sensor: int, labels: SensorLabels) -> SensorLabels:
        """Replace the ids of one file where they are no track ids."""
        ids = labels.track_ids
        suspect = len(ids) == 1 or (len(ids) > 1 and _are_row_numbers(ids))
        if NO_TRACK not in ids and not (suspect and sensor in _without_tracks(self)):
            return labels
        if sensor in _without_tracks(self):
            labels = _forgetting_ids(labels)
        linked = _linked_ids(self).get((time_s, sensor))
        if linked is None or len(linked) != len(labels.boxes):
            raise InputError(f"{self.files[time_s][sensor][1]}: changed while it was being read")
        return replace(labels, track_ids=linked, untracked=int(sum(labels.track_ids == NO_TRACK)))


def _same_objects(a: Floats, b: Floats) -> tuple[Ints, Ints]:
    """The rows of two sensors' (N, 7) and (M, 7) boxes, in one frame, that show the same object."""
    from tamp.data.overlap import bev_iou  # numba takes a while to import

    apart_m = np.linalg.norm(a[:, None, :2] - b[:, :2], axis=2)
    near = (apart_m < _SAME_OBJECT_M) | (bev_iou(a, b) > _SAME_OBJECT_IOU)
    return _assign(np.where(near, apart_m, np.inf), limit=100.0)


def id_agreement(frame: Sequence[tuple[Floats, Ints]]) -> tuple[int, int]:
    """Count the pairs of boxes that share both id and place, and those that share only one.

    `frame` has each sensor's (N, 7) boxes, all in one frame, and (N,) ids. The first sensor is
    compared with each of the others.
    """
    agreeing = differing = 0
    (boxes, ids), *others = frame
    for other_boxes, other_ids in others:
        rows, other_rows = _same_objects(boxes, other_boxes)
        both = int((ids[rows] == other_ids[other_rows]).sum())
        agreeing += both
        differing += max(len(rows), len(np.intersect1d(ids, other_ids))) - both
    return agreeing, differing


def _forgetting_ids(labels: SensorLabels) -> SensorLabels:
    labels = labels.unmerged or labels
    return replace(labels, track_ids=np.full(len(labels.boxes), NO_TRACK, np.int64))


def _files(sequence: SequenceLabels, sensor: int) -> Iterator[tuple[float, SensorLabels, Floats]]:
    """Each readable file's time, labels and `world_from_sensor`."""
    for time_s, files in sequence.files.items():
        reader, path = files[sensor]
        with suppress(InputError):  # reported when that frame is loaded
            yield time_s, reader.labels(Path(path)), reader.world_from_sensor(Path(path))


def moved_labels(labels: SensorLabels, target_from_sensor: Floats) -> tuple[Floats, Ints]:
    """One sensor's (N, 7) boxes in another frame, and their (N,) ids."""
    return move_boxes(labels.boxes, target_from_sensor), labels.track_ids


def _other_pattern(frame: Sequence[tuple[Floats, Ints]]) -> bool:
    """Whether ids differ between the sensors in a way that no error of calibration explains."""
    (boxes, ids), *others = frame
    for other_boxes, other_ids in others:
        rows, other_rows = _same_objects(boxes, other_boxes)
        if (ids[rows] != other_ids[other_rows]).sum() > max(min(len(ids), len(other_ids)) / 2, 1):
            return True
        _, rows, other_rows = np.intersect1d(ids, other_ids, return_indices=True)
        own_m, other_m = (
            np.linalg.norm(np.diff(centres, axis=0), axis=1)
            for centres in (boxes[rows, :3], other_boxes[other_rows, :3])
        )
        if (np.abs(own_m - other_m) > _SAME_OBJECT_M).sum() > len(own_m) / 2:
            return True
    return False


@lru_cache(maxsize=4096)
def _without_tracks(sequence: SequenceLabels) -> frozenset[int]:
    """The sensors that give all boxes one id, or number them anew in each file."""
    found, numbered = set(), {}
    for sensor in range(sequence.sensors):
        files, ids = {}, set()
        repeats, row_numbers = False, True
        for time_s, labels, pose in _files(sequence, sensor):
            files[time_s] = moved_labels(labels, pose)
            ids.update(labels.track_ids.tolist())
            repeats |= labels.unmerged is not None
            row_numbers &= _are_row_numbers(labels.track_ids)
            if not row_numbers and (len(ids) > 1 or ids == {NO_TRACK}):
                break  # real track ids, or none, show at once, so the rest is not read
        if len(ids) == 1 and repeats:
            found.add(sensor)
        elif files and row_numbers:
            numbered[sensor] = files
    for files in numbered.values():
        boxes, track_ids = zip(*files.values(), strict=True)
        if not ids_are_tracks(list(files), boxes, track_ids):
            return frozenset(found | set(numbered))
    if len(numbered) > 1:
        times_s = set.intersection(*map(set, numbered.values()))
        frames = [[files[time_s] for files in numbered.values()] for time_s in times_s]
        agreeing, differing = np.reshape(list(map(id_agreement, frames)), (-1, 2)).sum(axis=0)
        if differing > agreeing and sum(map(_other_pattern, frames)) > len(frames) / 2:
            found |= set(numbered)
    return frozenset(found)


@lru_cache(maxsize=4096)
def _linked_ids(sequence: SequenceLabels) -> dict[tuple[float, int], Ints]:
    """Every file's ids, by time and sensor. Real track ids stay."""
    frames: dict[float, dict[int, tuple[Floats, Ints]]] = {time_s: {} for time_s in sequence.files}
    for sensor in range(sequence.sensors):
        for time_s, labels, pose in _files(sequence, sensor):
            usable = _forgetting_ids(labels) if sensor in _without_tracks(sequence) else labels
            frames[time_s][sensor] = moved_labels(usable, pose)
    merged = {time_s: _objects(files) for time_s, files in frames.items() if files}
    links = link_by_position(
        list(merged), [boxes[ids == NO_TRACK] for boxes, ids, _ in merged.values()]
    )
    first_free = 1 + max((ids.max(initial=0) for _, ids, _ in merged.values()), default=0)
    result: dict[tuple[float, int], Ints] = {}
    for (time_s, (_, ids, rows)), linked in zip(merged.items(), links, strict=True):
        ids[ids == NO_TRACK] = first_free + linked
        result |= {(time_s, sensor): ids[own] for sensor, own in rows.items()}
    return result


def _objects(files: dict[int, tuple[Floats, Ints]]) -> tuple[Floats, Ints, dict[int, Ints]]:
    """One frame's distinct objects: their boxes, their ids, and each sensor's rows among them."""
    boxes = np.concatenate([own[ids != NO_TRACK] for own, ids in files.values()])
    track_ids = np.concatenate([ids[ids != NO_TRACK] for _, ids in files.values()])
    rows, start = {}, 0
    for sensor, (own, ids) in files.items():
        places = np.full(len(ids), -1, np.int64)
        tracked, loose = np.flatnonzero(ids != NO_TRACK), np.flatnonzero(ids == NO_TRACK)
        places[tracked], start = start + np.arange(len(tracked)), start + len(tracked)
        others = np.flatnonzero(~np.isin(track_ids, ids[tracked]))
        known, matched = _same_objects(boxes[others], own[loose])
        places[loose[matched]] = others[known]
        new = np.flatnonzero(places < 0)
        places[new] = len(boxes) + np.arange(len(new))
        boxes, track_ids = np.concatenate([boxes, own[new]]), np.concatenate([track_ids, ids[new]])
        rows[sensor] = places
    return boxes, track_ids, rows
