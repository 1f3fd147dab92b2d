"""The paper's intersection model: age and volume each take their own share of AP."""

from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats
from tamp.fitting.formulas.base import Formula, age_rates, rate_grid


def _terms(shapes: Sequence[float], aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    beta, delta = shapes
    return np.exp(-beta * aoi_s), -np.exp(-delta * log2_bytes), np.ones(())


def _trials(aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    steepest = 300 / max(float(np.abs(log2_bytes).max()), 15.0)  # keeps gamma squared a float
    return age_rates(aoi_s, 18), rate_grid(float(np.ptp(log2_bytes)), steepest, 18)


DUAL_EXPONENTIAL = Formula(
    name="dual-exponential",
    equation="alpha·exp(-beta·h) - gamma·exp(-delta·x) + epsilon",
    parameters=("alpha", "beta", "gamma", "delta", "epsilon"),
    weights=("alpha", "gamma", "epsilon"),
    shapes=("beta", "delta"),
    terms=_terms,
    trials=_trials,
    decay=lambda parameters, fresh_ap: (parameters["alpha"], parameters["beta"]),
    default_for="intersection",
    logarithmic=("gamma",),
)
