"""What the tracker knows after a step: a record for each track, and one for the scene."""

import math
from typing import Any

import numpy as np

from tamp._jit import jit_inner

Record = Any  # one element of an array of the types below, which mypy cannot describe


def _floats(names: str) -> list[tuple[str, type]]:
    return [(name, np.float64) for name in names.split()]


# The covariance of position (p), rate (v) and acceleration (a); the last innovation in standard
# deviations; and the logarithm of the factor on this axis's process noise.
_AXIS = np.dtype(_floats("rate acceleration pp pv pa vv va aa innovation agility"))
TRACK = np.dtype(
    [
        *_floats("x y z length width height yaw"),
        *_floats("range_m confidence misfit size_weight hits misses unseen_s"),
        *[(name, _AXIS) for name in ("along", "across", "turn")],
    ]
)
# What is estimated from all boxes so far, each as a running mean. `slip` is the variance of the
# speed across the heading: near 0 on the ground, but not as seen from a turning receiver.
_MEAN = np.dtype(_floats("value weight"))
SCENE = np.dtype(
    [
        *_floats("frames low_x low_y high_x high_y"),
        *[(name, _MEAN) for name in ("along", "across", "turn", "slip", "score")],
    ]
)

# The estimates before any box, as standard deviations. Each is worth a box or two.
_FIRST_GUESSES = {"along": (0.2, 1), "across": (0.2, 1), "turn": (0.15, 1), "slip": (1.0, 2)}
_LEAST_VARIANCE = 1e-6


def new_scenes(count: int) -> Record:
    """Make the estimates that a sequence starts from.

    Args:
        count: How many copies.

    Returns:
        (count,) of type `SCENE`.
    """
    scenes = np.zeros(count, SCENE)
    scenes["low_x"] = scenes["low_y"] = math.inf
    scenes["high_x"] = scenes["high_y"] = -math.inf
    for name, (deviation, weight) in _FIRST_GUESSES.items():
        scenes[name] = deviation**2, weight
    return scenes


@jit_inner
def add_sample(mean: Record, value: float, weight: float) -> None:
    """Update one of a scene's running means."""
    mean.weight += weight
    mean.value = max(mean.value + weight / mean.weight * (value - mean.value), _LEAST_VARIANCE)
