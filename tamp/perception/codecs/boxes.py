"""`--codec boxes`: each sender's own detections, as eight float32 a box."""

from collections.abc import Mapping

import numpy as np

from tamp._errors import InputError
from tamp.perception.levels import Level
from tamp.perception.messages import EMPTY_BYTES
from tamp.perception.models.suppression import NMS_CANDIDATES, ScoredBoxes

_BOX_BYTES = 32


def encode_boxes(found: Mapping[int, ScoredBoxes], level: Level) -> dict[int, bytes]:
    """Each sender's boxes above the threshold, or the best of all that fit the volume."""
    rows = {sensor: np.column_stack(own).astype("<f4") for sensor, own in found.items()}
    if level.threshold is not None or not rows:
        floor = level.threshold or 0
        return {sensor: own[own[:, 7] > floor].tobytes() for sensor, own in rows.items()}
    room_bytes = level.volume_bytes - EMPTY_BYTES * len(rows)
    if room_bytes < 0:
        return {}
    sensors = np.concatenate([np.full(len(own), sensor) for sensor, own in rows.items()])
    pool = np.concatenate(list(rows.values()))
    best = np.argsort(-pool[:, 7], kind="stable")[: room_bytes // _BOX_BYTES]
    return {sensor: pool[best[sensors[best] == sensor]].tobytes() for sensor in rows}


def decode_boxes(body: bytes) -> ScoredBoxes:
    """Undo `encode_boxes` for one sender."""
    if len(body) % _BOX_BYTES == 0 and len(body) <= NMS_CANDIDATES * _BOX_BYTES:
        rows = np.frombuffer(body, "<f4").reshape(-1, 8)
        if np.isfinite(rows).all() and (rows[:, 3:6] >= 0).all():
            return rows[:, :7].astype(np.float64), rows[:, 7].astype(np.float64)
    raise InputError("message: damaged; it does not hold boxes")
