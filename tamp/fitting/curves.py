"""The paper's two formulas along one axis, for a table with one volume or one age."""

from collections.abc import Sequence

import numpy as np

from tamp._arrays import Floats
from tamp.fitting.formulas.base import Formula, fastest_age_rate, rate_grid
from tamp.fitting.formulas.dual_exponential import DUAL_EXPONENTIAL
from tamp.fitting.formulas.sigmoid_exponential import SIGMOID_EXPONENTIAL

_ONE = np.ones(())
_FRESH = np.zeros(())
_ANY_AGES_S = np.array([0.0, 1.0])


def _age_rates(aoi_s: Floats, log2_bytes: Floats) -> Sequence[Floats]:
    return (rate_grid(float(np.ptp(aoi_s)), fastest_age_rate(aoi_s), 40),)


# Each is keyed by the model that it is a slice of.
AGE_CURVES = {
    DUAL_EXPONENTIAL.name: Formula(
        name="exponential-with-floor",
        equation="alpha·exp(-beta·h) + floor",
        parameters=("alpha", "beta", "floor"),
        weights=("alpha", "floor"),
        shapes=("beta",),
        terms=lambda shapes, h, x: (np.exp(-shapes[0] * h), _ONE),
        trials=_age_rates,
    ),
    SIGMOID_EXPONENTIAL.name: Formula(
        name="exponential",
        equation="fresh·exp(-nu·h)",
        parameters=("fresh", "nu"),
        weights=("fresh",),
        shapes=("nu",),
        terms=lambda shapes, h, x: (np.exp(-shapes[0] * h),),
        trials=_age_rates,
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
        trials=lambda h, x: DUAL_EXPONENTIAL.trials(_ANY_AGES_S, x)[1:],
        logarithmic=("gamma",),
    ),
    SIGMOID_EXPONENTIAL.name: Formula(
        name="sigmoid",
        equation="kappa / (1 + exp(-lambda·(x - lambda0))) - mu",
        parameters=("kappa", "lambda", "lambda0", "mu"),
        weights=("kappa", "mu"),
        shapes=("lambda", "lambda0"),
        terms=lambda shapes, h, x: SIGMOID_EXPONENTIAL.terms((*shapes, 0.0), _FRESH, x),
        trials=lambda h, x: SIGMOID_EXPONENTIAL.trials(_ANY_AGES_S, x)[:2],
    ),
}
