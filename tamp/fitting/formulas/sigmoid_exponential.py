"""The paper's corridor model: volume sets the fresh AP, and age takes all of it away."""

from collections.abc import Mapping, Sequence

import numpy as np

from tamp._arrays import Floats
from tamp.fitting.formulas.base import Formula, age_rates, sigmoid, sigmoid_trials


def _terms(shapes: Sequence[float], aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    steepness, midpoint, nu = shapes
    remaining = np.exp(-nu * aoi_s)
    return sigmoid(steepness * (log2_bytes - midpoint)) * remaining, -remaining


def _trials(aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    return *sigmoid_trials(log2_bytes), age_rates(aoi_s, 9)


def _decay(parameters: Mapping[str, float], fresh_ap: Floats) -> tuple[Floats, float]:
    return fresh_ap, parameters["nu"]


SIGMOID_EXPONENTIAL = Formula(
    name="sigmoid-exponential",
    equation="(kappa / (1 + exp(-lambda·(x - lambda0))) - mu)·exp(-nu·h)",
    parameters=("kappa", "lambda", "lambda0", "mu", "nu"),
    weights=("kappa", "mu"),
    shapes=("lambda", "lambda0", "nu"),
    terms=_terms,
    trials=_trials,
    decay=_decay,
    default_for="corridor",
)
