"""The paper's corridor model: volume sets the fresh AP, and age takes all of it away."""

from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats
from tamp.fitting.formulas.base import Formula, age_rates, sigmoid, sigmoid_trials


def _terms(shapes: Sequence[float], aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    steepness, midpoint, nu = shapes
    remaining = np.exp(-nu * aoi_s)
    return sigmoid(steepness * (log2_bytes - midpoint)) * remaining, -remaining


SIGMOID_EXPONENTIAL = Formula(
    name="sigmoid-exponential",
    equation="(kappa / (1 + exp(-lambda·(x - lambda0))) - mu)·exp(-nu·h)",
    parameters=("kappa", "lambda", "lambda0", "mu", "nu"),
    weights=("kappa", "mu"),
    shapes=("lambda", "lambda0", "nu"),
    terms=_terms,
    trials=lambda aoi_s, log2_bytes: (*sigmoid_trials(log2_bytes), age_rates(aoi_s, 9)),
    decay=lambda parameters, fresh_ap: (fresh_ap, parameters["nu"]),
    default_for="corridor",
)
