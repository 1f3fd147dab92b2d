"""Each formula as an `lmfit.Model`, for constraints, weights and reports of one's own."""

import inspect
import keyword
from typing import Any

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.fitting.formulas import FORMULAS
from tamp.fitting.formulas.base import Formula, log2_bytes_of
from tamp.fitting.solver import Optimum, Points, solve

_AXES = ("aoi_s", "volume_mb")
_OFF_THE_BOUND = 1e-7  # lmfit's default method cannot leave a bound that it starts on


class FormulaModel(lmfit.Model):  # type: ignore[misc]
    """A penalty formula with the independent variables `aoi_s` and `volume_mb`.

    No parameter is negative. `lambda` is a Python keyword, so here it is `lambda_`.

    Args:
        formula: A name such as "sigmoid-hill".
        **options: For `lmfit.Model`, such as `prefix`.
    """

    def __init__(self, formula: str | Formula, **options: Any) -> None:
        if isinstance(formula, str) and formula not in FORMULAS:
            raise InputError(f"formula: {formula!r} is not one of {', '.join(FORMULAS)}")
        self.formula = own = FORMULAS[formula] if isinstance(formula, str) else formula
        self._names = names = {
            name: name + "_" * keyword.iskeyword(name) for name in own.parameters
        }

        def ap(aoi_s: ArrayLike, volume_mb: ArrayLike, **values: float) -> Floats:
            parameters = {name: values[alias] for name, alias in names.items()}
            return own.ap(parameters, np.asarray(aoi_s, np.float64), log2_bytes_of(volume_mb))

        ap.__name__ = own.name.replace("-", "_")
        vars(ap)["__signature__"] = inspect.Signature(
            [
                inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD)
                for name in (*_AXES, *names.values())
            ]
        )
        super().__init__(ap, independent_vars=list(_AXES), **options)
        for name, alias in names.items():
            self.set_param_hint(alias, min=0.0, max=1.0 if name in own.shares else np.inf)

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
            The parameters, each just inside its bounds.
        """
        parameters = self.make_params()
        for name, alias in self._names.items():
            one = parameters[self.prefix + alias]
            one.value = min(optimum.parameters[name] or _OFF_THE_BOUND, one.max - _OFF_THE_BOUND)
        return parameters

    def named_values(self, parameters: lmfit.Parameters) -> dict[str, float]:
        """Translate lmfit's parameters for a `PenaltyModel`.

        Args:
            parameters: Of this model, such as a result's `params`.

        Returns:
            Their values under the formula's own names.
        """
        return {name: float(parameters[self.prefix + key]) for name, key in self._names.items()}
