"""A model that follows measured tables: AP holds, then falls to what parked vehicles leave."""

import math
from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats
from tamp.fitting.formulas.base import Formula, sigmoid, sigmoid_trials

_MOST_SHARPNESS = 20.0  # a step, at any spacing of ages that is worth measuring


def _terms(shapes: Sequence[float], aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    slope, midpoint, floor, half_life_s, sharpness = shapes
    risen = sigmoid(slope * (log2_bytes - midpoint))
    log_half_lives = np.log(np.maximum(aoi_s, 1e-300)) - math.log(max(half_life_s, 1e-300))
    at_age_0 = 1.0 if sharpness else 0.5  # as 0^0 = 1
    fresh_share = np.where(aoi_s > 0, sigmoid(-sharpness * log_half_lives), at_age_0)
    remaining = floor + (1 - floor) * fresh_share
    return (1 - risen) * remaining, risen * remaining


def _trials(aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    ages_s = np.unique(aoi_s)
    return (
        *sigmoid_trials(log2_bytes),
        np.array([0.0, 0.2, 0.45, 0.7, 0.9, 1.0]),
        np.append(np.geomspace(ages_s[1] / 3, 3 * ages_s[-1], 9), 100 * ages_s[-1]),
        np.array([0.5, 1.2, 2.5, 6.0, _MOST_SHARPNESS]),
    )


SIGMOID_HILL = Formula(
    name="sigmoid-hill",
    equation="(low + (high - low) / (1 + exp(-slope·(x - midpoint))))"
    "·(floor + (1 - floor) / (1 + (h / half_life)^sharpness))",
    parameters=("low", "high", "slope", "midpoint", "floor", "half_life", "sharpness"),
    weights=("low", "high"),
    shapes=("slope", "midpoint", "floor", "half_life", "sharpness"),
    terms=_terms,
    trials=_trials,
    searches=(("floor", "half_life", "sharpness"), ("slope", "midpoint")),
    rising_weights=True,
    shares=("floor",),
    divisors=("half_life",),
    on_request=True,
)
