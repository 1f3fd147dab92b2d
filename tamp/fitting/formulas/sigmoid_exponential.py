"""The paper's corridor model: volume sets the fresh AP, and age takes all of it away."""

from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats
from tamp.fitting.formulas.base import Formula, fastest_age_rate, rate_grid


def _terms(shapes: Sequence[float], aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    steepness, midpoint, nu = shapes
    sigmoid = np.exp(-np.logaddexp(0.0, steepness * (midpoint - log2_bytes)))  # never overflows
    remaining = np.exp(-nu * aoi_s)
    return sigmoid * remaining, -remaining


def _trials(aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    low, high = float(log2_bytes.min()), float(log2_bytes.max())
    span = high - low
    among = np.quantile(np.unique(log2_bytes), np.linspace(0, 1, 12))
    outside = [low - span, low - span / 4, high + span / 4, high + span + 10]
    return (
        rate_grid(span / 5, max(20.0, 20 / span), 9),
        np.unique(np.clip([*among, *outside], 0, None)),
        rate_grid(float(np.ptp(aoi_s)), fastest_age_rate(aoi_s), 9),
    )


SIGMOID_EXPONENTIAL = Formula(
    name="sigmoid-exponential",
    equation="(kappa / (1 + exp(-lambda·(x - lambda0))) - mu)·exp(-nu·h)",
    parameters=("kappa", "lambda", "lambda0", "mu", "nu"),
    weights=("kappa", "mu"),
    shapes=("lambda", "lambda0", "nu"),
    terms=_terms,
    trials=_trials,
    decay=lambda parameters, fresh_ap: (fresh_ap, parameters["nu"]),
    default_for="corridor",
)
