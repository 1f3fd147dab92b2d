"""The formulas along one axis, for a table with one volume or one age."""

from collections.abc import Mapping

import numpy as np

from tamp.fitting.formulas import FORMULAS
from tamp.fitting.formulas.base import Formula, age_rates
from tamp.fitting.formulas.dual_exponential import DUAL_EXPONENTIAL
from tamp.fitting.formulas.sigmoid_exponential import SIGMOID_EXPONENTIAL
from tamp.fitting.formulas.sigmoid_hill import SIGMOID_HILL

_ONE = np.ones(())
_FRESH = np.zeros(())
_ANY_LEVELS = np.array([0.0, 1.0])

# Each is keyed by the model that it is a slice of.
AGE_CURVES = {
    DUAL_EXPONENTIAL.name: Formula(
        name="exponential-with-floor",
        equation="alpha·exp(-beta·h) + floor",
        parameters=("alpha", "beta", "floor"),
        weights=("alpha", "floor"),
        shapes=("beta",),
        terms=lambda shapes, h, x: (np.exp(-shapes[0] * h), _ONE),
        trials=lambda h, x: (age_rates(h, 40),),
    ),
    SIGMOID_EXPONENTIAL.name: Formula(
        name="exponential",
        equation="fresh·exp(-nu·h)",
        parameters=("fresh", "nu"),
        weights=("fresh",),
        shapes=("nu",),
        terms=lambda shapes, h, x: (np.exp(-shapes[0] * h),),
        trials=lambda h, x: (age_rates(h, 40),),
    ),
    SIGMOID_HILL.name: Formula(
        name="hill",
        equation="fresh·(floor + (1 - floor) / (1 + (h / half_life)^sharpness))",
        parameters=("fresh", "floor", "half_life", "sharpness"),
        weights=("fresh",),
        shapes=("floor", "half_life", "sharpness"),
        terms=lambda shapes, h, x: (2 * SIGMOID_HILL.terms((0.0, 0.0, *shapes), h, _ONE)[0],),
        trials=lambda h, x: SIGMOID_HILL.trials(h, _ANY_LEVELS)[2:],
        shares=("floor",),
        divisors=("half_life",),
        on_request=True,
    ),
}

VOLUME_CURVES = {
    DUAL_EXPONENTIAL.name: Formula(
        name="saturating-exponential",
        equation="ceiling - gamma·exp(-delta·x)",
        parameters=("ceiling", "gamma", "delta"),
        weights=("ceiling", "gamma"),
        shapes=("delta",),
        terms=lambda shapes, h, x: (_ONE, -np.exp(-shapes[0] * x)),
        trials=lambda h, x: DUAL_EXPONENTIAL.trials(_ANY_LEVELS, x)[1:],
        logarithmic=("gamma",),
    ),
    SIGMOID_EXPONENTIAL.name: Formula(
        name="sigmoid",
        equation="kappa / (1 + exp(-lambda·(x - lambda0))) - mu",
        parameters=("kappa", "lambda", "lambda0", "mu"),
        weights=("kappa", "mu"),
        shapes=("lambda", "lambda0"),
        terms=lambda shapes, h, x: SIGMOID_EXPONENTIAL.terms((*shapes, 0.0), _FRESH, x),
        trials=lambda h, x: SIGMOID_EXPONENTIAL.trials(_ANY_LEVELS, x)[:2],
    ),
    SIGMOID_HILL.name: Formula(
        name="sigmoid-between-levels",
        equation="low + (high - low) / (1 + exp(-slope·(x - midpoint)))",
        parameters=("low", "high", "slope", "midpoint"),
        weights=("low", "high"),
        shapes=("slope", "midpoint"),
        terms=lambda shapes, h, x: SIGMOID_HILL.terms((*shapes, 1.0, 1.0, 1.0), _FRESH, x),
        trials=lambda h, x: SIGMOID_HILL.trials(_ANY_LEVELS, x)[:2],
        rising_weights=True,
        on_request=True,
    ),
}


def flat_over_volume(model: str, curve: Mapping[str, float]) -> dict[str, float]:
    """The parameters with which `model` equals its age curve at every volume."""
    if model == DUAL_EXPONENTIAL.name:
        values = {**curve, "epsilon": curve["floor"]}
    elif model == SIGMOID_EXPONENTIAL.name:
        values = {**curve, "kappa": 2 * curve["fresh"]}  # a sigmoid of slope 0 is 1/2
    else:
        values = {**curve, "low": curve["fresh"], "high": curve["fresh"]}
    return {name: values.get(name, 0.0) for name in FORMULAS[model].parameters}
