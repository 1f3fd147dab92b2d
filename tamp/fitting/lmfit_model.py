"""Each formula as an `lmfit.Model`, for constraints, weights and reports of one's own."""

import keyword
from inspect import Parameter, Signature
from typing import Any

import lmfit
import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import override

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.fitting.formulas import MONOTONE_TABLE, asked_formula
from tamp.fitting.formulas.base import Formula, Points, limits_of, log2_bytes_of
from tamp.fitting.solver import Optimum, solve

_AXES = ("aoi_s", "volume_mb")
_INSIDE = 1e-3  # lmfit's `leastsq` cannot leave a start that is much nearer to a bound


def _alias(name: str) -> str:
    return f"{name}_" if keyword.iskeyword(name) else name


class _Function:
    """A formula with the signature that lmfit reads. Unlike a closure, it can be pickled."""

    def __init__(self, formula: Formula) -> None:
        self.formula, self.__name__ = formula, formula.name.replace("-", "_")
        names = (*_AXES, *map(_alias, formula.parameters))
        kind = Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = Signature([Parameter(name, kind) for name in names])

    def __call__(self, aoi_s: ArrayLike, volume_mb: ArrayLike, **values: float) -> Floats:
        parameters = {name: values[_alias(name)] for name in self.formula.parameters}
        return self.formula.ap(parameters, np.asarray(aoi_s, np.float64), log2_bytes_of(volume_mb))


class FormulaModel(lmfit.Model):  # type: ignore[misc]
    """A penalty formula with the independent variables `aoi_s` and `volume_mb`.

    No parameter is negative. `lambda` is a Python keyword, so here it is `lambda_`.

    Args:
        formula: A name such as "sigmoid-hill".
        **options: For `lmfit.Model`, such as `prefix`.
    """

    def __init__(self, formula: str | Formula, **options: Any) -> None:
        if formula == MONOTONE_TABLE:
            raise InputError(f"formula: {formula!r} is not one of the models that have parameters")
        self.formula = asked_formula(formula) if isinstance(formula, str) else formula
        super().__init__(_Function(self.formula), independent_vars=list(_AXES), **options)
        for name in self.formula.parameters:
            low, high = limits_of(self.formula, name)
            self.set_param_hint(_alias(name), min=low, max=high)

    @override
    def fit(self, *arguments: Any, **options: Any) -> lmfit.model.ModelResult:
        """Fit as lmfit does, but by default with `least_squares`, which can leave a bound."""
        if len(arguments) < 4:  # the method is the fourth
            options.setdefault("method", "least_squares")
        with np.errstate(all="ignore"):  # the covariance may be singular
            return super().fit(*arguments, **options)

    def guess(
        self, data: ArrayLike, aoi_s: ArrayLike, volume_mb: ArrayLike, **values: float
    ) -> lmfit.Parameters:
        """Find start values by the global search of `tamp fit`.

        Args:
            data: (N,) AP in 0..1.
            aoi_s: (N,) ages in seconds, at least two of them distinct.
            volume_mb: (N,) volumes in megabits, above 0 and at least two of them distinct.
            **values: Start values that replace those found.

        Returns:
            The parameters, with their bounds.
        """
        columns = np.array(np.broadcast_arrays(aoi_s, volume_mb, data), np.float64).reshape(3, -1)
        ages_s, volumes_mb, ap = columns[:, np.isfinite(columns).all(axis=0)]
        if len(set(ages_s)) < 2 or len(set(volumes_mb)) < 2 or volumes_mb.min() <= 0:
            raise InputError("guess: needs two or more ages and volumes, and no volume of 0")
        optimum = solve(self.formula, Points(ages_s, log2_bytes_of(volumes_mb), ap))
        return lmfit.models.update_param_vals(self.start_at(optimum), self.prefix, **values)

    def start_at(self, optimum: Optimum) -> lmfit.Parameters:
        """Express a known optimum as start values.

        Args:
            optimum: Of this formula.

        Returns:
            The parameters, each inside its bounds.
        """
        parameters = self.make_params()
        for name, value in optimum.parameters.items():
            start = parameters[self.prefix + _alias(name)]
            start.value = min(value if value > 1e-6 else _INSIDE, start.max - _INSIDE)
        return parameters

    def named_values(self, parameters: lmfit.Parameters) -> dict[str, float]:
        """Translate lmfit's parameters for a `PenaltyModel`.

        Args:
            parameters: Of this model, such as a result's `params`.

        Returns:
            Their values under the formula's own names.
        """
        names = self.formula.parameters
        return {name: float(parameters[self.prefix + _alias(name)]) for name in names}


def ap_left_to_move(result: lmfit.model.ModelResult) -> float:
    """How far the fitted AP moves at most if the fit goes on, under the same constraints."""
    if not any(parameter.vary for parameter in result.params.values()):
        return 0.0
    same_loss = result.kws if result.method == "least_squares" else None
    again = result.model.fit(
        result.data, result.params, result.weights, fit_kws=same_loss, **result.userkws
    )
    return float(np.nanmax(np.abs(again.best_fit - again.init_fit)))
