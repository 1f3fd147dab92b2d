"""Labels whose ids are no track ids get theirs by position, across sensors and over time."""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp.data.labels import NO_TRACK, SensorLabels, SensorReader
from tamp.data.linking import are_row_numbers, assign, ids_are_tracks, link_by_position

_SAME_OBJECT_M = 1.0  # centres this near are one object, even if the boxes do not overlap
_SAME_OBJECT_IOU = 0.1


@dataclass(frozen=True)
class SequenceLabels:
    """Where one sequence's labels are. They are read together only if a frame's ids look wrong."""

    sensors: int
    files: dict[float, list[tuple[SensorReader, str]]] = field(compare=False)  # by time, by sensor
    key: str = field(default_factory=secrets.token_hex)  # finds the cached links after pickling

    def with_track_ids(self, time_s: float, sensor: int, labels: SensorLabels) -> SensorLabels:
        """Replace the ids of one file where they are no track ids."""
        ids = labels.track_ids
        suspect = len(ids) == 1 or (len(ids) > 1 and are_row_numbers(ids))
        if NO_TRACK not in ids and not (suspect and sensor in _without_tracks(self)):
            return labels
        if sensor in _without_tracks(self):
            labels = _forgetting_ids(labels)
        linked = _linked_ids(self).get((time_s, sensor))
        if linked is None or len(linked) != len(labels.boxes):
            raise InputError(f"{self.files[time_s][sensor][1]}: changed while it was being read")
        return replace(labels, track_ids=linked, untracked=int(sum(labels.track_ids == NO_TRACK)))


def same_objects(a: Floats, b: Floats) -> tuple[Ints, Ints]:
    """The rows of two sensors' (N, 7) and (M, 7) boxes, in one frame, that show the same object."""
    from tamp.data.geometry import bev_iou

    apart_m = np.linalg.norm(a[:, None, :2] - b[:, :2], axis=2)
    near = (apart_m < _SAME_OBJECT_M) | (bev_iou(a, b) > _SAME_OBJECT_IOU)
    return assign(np.where(near, apart_m, np.inf), limit=100.0)


def id_agreement(frame: Sequence[tuple[Floats, Ints]]) -> tuple[int, int]:
    """Count the pairs of boxes that share both id and place, and those that share only one.

    `frame` has each sensor's (N, 7) boxes, all in one frame, and (N,) ids. The first sensor is
    compared with each of the others.
    """
    agreeing = differing = 0
    (boxes, ids), *others = frame
    for other_boxes, other_ids in others:
        rows, other_rows = same_objects(boxes, other_boxes)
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


def _in_world(labels: SensorLabels, world_from_sensor: Floats) -> tuple[Floats, Ints]:
    from tamp.data.geometry import move_boxes

    return move_boxes(labels.boxes, world_from_sensor), labels.track_ids


def _other_pattern(frame: Sequence[tuple[Floats, Ints]]) -> bool:
    """Whether ids differ between the sensors in a way that no error of calibration explains."""
    (boxes, ids), *others = frame
    for other_boxes, other_ids in others:
        rows, other_rows = same_objects(boxes, other_boxes)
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
            files[time_s] = _in_world(labels, pose)
            ids.update(labels.track_ids.tolist())
            repeats |= labels.unmerged is not None
            row_numbers &= are_row_numbers(labels.track_ids)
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
            frames[time_s][sensor] = _in_world(usable, pose)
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
        known, matched = same_objects(boxes[others], own[loose])
        places[loose[matched]] = others[known]
        new = np.flatnonzero(places < 0)
        places[new] = len(boxes) + np.arange(len(new))
        boxes, track_ids = np.concatenate([boxes, own[new]]), np.concatenate([track_ids, ids[new]])
        rows[sensor] = places
    return boxes, track_ids, rows
