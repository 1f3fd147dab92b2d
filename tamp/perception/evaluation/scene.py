"""What the tracker learns about a whole scene, from the boxes so far and nothing later.

Scores are used by rank alone, so percentages, logits and probabilities track alike. The area in
which boxes were seen is bounded along axes that turn with the world, so no origin matters.
"""

import math
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._jit import jit_inner

Record = Any  # an element of a structured array, or the array, which mypy cannot describe

_SAMPLE_SIZE, _SAMPLE_STRIDE, _MOST_SAMPLED = 256, 159, 64  # the stride visits each place evenly
_AXES = 8
SCENE = np.dtype(  # all zeros before the first frame
    [
        ("sampled", np.int64),
        ("scores", np.float64, _SAMPLE_SIZE),  # a sorted sample of recent ones
        ("area", np.float64, (4, _AXES)),  # each axis's cosine and sine, and lowest and highest box
        ("noise", np.float64, 2),  # along and across: the log of a factor on a box's variance
        ("slip", np.float64),  # the mean square of the slips, less its first guess
        ("weight", np.float64, 3),  # of the evidence so far for these three
        ("evidence", np.float64, (3, 2)),  # one frame's: its weight, and its weighted surprise
    ]
)


@jit_inner
def observe(scene: Record, boxes: Floats, scores: Floats, low: int, high: int) -> None:
    """Take in one frame: rows `low` to `high` of (N, 7) boxes and (N,) scores."""
    area, sample, cos, sin = scene.area, scene.scores, 0.0, 0.0
    if scene.sampled == 0:
        for j in range(low, high):
            cos += math.cos(2 * _AXES * boxes[j, 6])
            sin += math.sin(2 * _AXES * boxes[j, 6])
        for k in range(_AXES):
            angle = (math.atan2(sin, cos) / 2 + math.pi * k) / _AXES
            area[0, k], area[1, k] = math.cos(angle), math.sin(angle)
            area[2, k], area[3, k] = math.inf, -math.inf
    for j in range(low, high):
        for k in range(_AXES):
            reach_m = area[0, k] * boxes[j, 0] + area[1, k] * boxes[j, 1]
            area[2, k], area[3, k] = min(area[2, k], reach_m), max(area[3, k], reach_m)

    for j in range(low, high, 1 + (high - low) // _MOST_SAMPLED):
        place, scene.sampled = scene.sampled, scene.sampled + 1
        if place >= _SAMPLE_SIZE:
            place = place * _SAMPLE_STRIDE % _SAMPLE_SIZE
        while place > 0 and sample[place - 1] > scores[j]:
            sample[place], place = sample[place - 1], place - 1
        while place + 1 < min(scene.sampled, _SAMPLE_SIZE) and sample[place + 1] < scores[j]:
            sample[place], place = sample[place + 1], place + 1
        sample[place] = scores[j]


@jit_inner
def rank_of(scene: Record, score: float) -> float:
    """The share of the scene's scores that lie under this one; equal ones count half."""
    count, halves, sample = min(scene.sampled, _SAMPLE_SIZE), 0, scene.scores
    for k in range(count):
        halves += (sample[k] < score) + (sample[k] <= score)
    return float(halves / (2 * count))


@jit_inner
def score_at(scene: Record, rank: float) -> float:
    """Turn a rank back into a score, so that it compares with those of other sequences."""
    sample, last = scene.scores, min(scene.sampled, _SAMPLE_SIZE) - 1
    k = min(max(int(rank * last), 0), last)
    score = sample[k] + (rank * last - k) * (sample[min(k + 1, last)] - sample[k])
    return float(score + 1e-6 * rank * (abs(score) + 1e-100))  # ranks a detector's equal scores


@jit_inner
def outside_m(scene: Record, x: float, y: float) -> float:
    """How far a point lies outside the area in which boxes were seen."""
    area, distance_m = scene.area, 0.0
    for k in range(_AXES):
        reach_m = area[0, k] * x + area[1, k] * y
        distance_m = max(distance_m, max(area[2, k] - reach_m, reach_m - area[3, k]))
    return distance_m
