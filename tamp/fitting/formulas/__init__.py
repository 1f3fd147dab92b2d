"""The parametric penalty models. A new one is a file here and an entry in `FORMULAS`."""

from tamp.fitting.formulas import dual_exponential, sigmoid_exponential, sigmoid_hill
from tamp.fitting.formulas.base import Formula

FORMULAS: dict[str, Formula] = {
    formula.name: formula
    for formula in (
        dual_exponential.DUAL_EXPONENTIAL,
        sigmoid_exponential.SIGMOID_EXPONENTIAL,
        sigmoid_hill.SIGMOID_HILL,
    )
}
