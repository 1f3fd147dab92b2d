"""Tracks made from positions, for boxes whose ids do not follow objects from frame to frame."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats, Ints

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
            old, new = assign(_costs(before, velocities, now, gap_s), _NO_LINK_COST)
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
    numbered = all(map(are_row_numbers, track_ids))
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


def are_row_numbers(track_ids: Ints) -> bool:
    """Whether one frame's (N,) ids are 0 to N - 1, or 1 to N, in any order."""
    ids = sorted(track_ids.tolist())
    return ids in (list(range(len(ids))), list(range(1, len(ids) + 1)))


def assign(costs: Floats, limit: float) -> tuple[Ints, Ints]:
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
