"""Every model fitted to one scenario's points, and the choice among them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import lmfit
import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats
from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.formulas import MONOTONE_TABLE
from tamp.fitting.formulas.base import Formula, Points, log2_bytes_of
from tamp.fitting.grid import fit_grid
from tamp.fitting.lmfit_model import FormulaModel
from tamp.fitting.solver import Estimate, Optimum, from_resamples, from_residuals, refit, solve

# The table has no parameters to report and no closed form, so it has to win clearly.
_TABLE_HANDICAP = 1.25
_MAX_FOLDS = 16  # per axis; beyond that, every 16th level is left out together

Surface = Callable[[Floats, Floats], Floats]  # (aoi_s, log2_bytes) -> AP


@dataclass(frozen=True, kw_only=True)
class Quality:
    """Errors in AP (0..1).

    `held_out_rmse` is the leave-one-level-out error; None if no level has a neighbour on both
    sides. `r_squared` is None if AP is the same in every row.
    """

    rmse: float
    r_squared: float | None
    largest_error: float
    held_out_rmse: float | None

    @property
    def poor(self) -> bool:
        """Whether the misfit is large enough to change a comparison of schedules."""
        unexplained = self.r_squared is not None and self.r_squared < 0.9 and self.rmse > 0.01
        return self.rmse > 0.03 or self.largest_error > 0.1 or unexplained


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One model, or one curve, fitted to a scenario's rows."""

    name: str
    equation: str
    estimates: Mapping[str, Estimate]
    quality: Quality
    converged: bool = True
    _surface: Surface = field(repr=False, compare=False)
    _fitted_to: tuple[Formula, Points, Optimum] | None = field(
        default=None, repr=False, compare=False
    )

    def model_result(self) -> lmfit.model.ModelResult:
        """Repeat the fit as lmfit's own, from the optimum, for `fit_report()` and the like.

        lmfit's errors come from the residuals; `estimates` has those from the bootstrap.
        """
        if self._fitted_to is None:
            raise InputError(f"{self.name} has no parameters, and so no lmfit result")
        formula, points, optimum = self._fitted_to
        model, volumes_mb = FormulaModel(formula), 2**points.log2_bytes / BYTES_PER_MEGABIT
        start = model.start_at(optimum)
        return model.fit(points.ap, start, aoi_s=points.aoi_s, volume_mb=volumes_mb)

    def ap(self, aoi_s: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """Evaluate the fit. A curve ignores the argument that it does not cover.

        Args:
            aoi_s: Ages in seconds, of any shape.
            volume_mb: Volumes in megabits; broadcasts against the ages.

        Returns:
            AP, in the broadcast shape.
        """
        with np.errstate(divide="ignore"):  # an age curve's volume may be 0
            log2_bytes = log2_bytes_of(volume_mb)
        return self._surface(np.asarray(aoi_s, dtype=np.float64), log2_bytes)

    def to_dict(self) -> dict[str, Any]:
        """Give the name, equation, estimates and quality as plain data, for JSON."""
        return {
            "name": self.name,
            "equation": self.equation,
            "estimates": {name: asdict(estimate) for name, estimate in self.estimates.items()},
            "quality": asdict(self.quality),
        }


def _assess(points: Points, surface: Surface, refit: Callable[[Points], Surface] | None) -> Quality:
    """Measure how well a surface fits and predicts."""
    errors = surface(points.aoi_s, points.log2_bytes) - points.ap
    held_out = []
    if refit:
        for left_out in _folds(points):
            unseen = points.where(left_out)
            predicted = refit(points.where(~left_out))(unseen.aoi_s, unseen.log2_bytes)
            held_out.append(predicted - unseen.ap)
    varies = np.ptp(points.ap) > 1e-12
    return Quality(
        rmse=_rms(errors),
        r_squared=float(1 - np.mean(errors**2) / points.ap.var()) if varies else None,
        largest_error=float(np.abs(errors).max()),
        held_out_rmse=_rms(np.concatenate(held_out)) if held_out else None,
    )


def _folds(points: Points) -> Iterator[Bools]:
    """Each inner age, then each inner volume. Leaving out an end would test extrapolation."""
    for values in (points.aoi_s, points.log2_bytes):
        inner = np.unique(values)[1:-1]
        for first in range(min(len(inner), _MAX_FOLDS)):
            left_out = np.isin(values, inner[first::_MAX_FOLDS])
            if all(
                np.ptp(axis[~left_out]) > 1e-9 or np.ptp(axis) <= 1e-9
                for axis in (points.aoi_s, points.log2_bytes)
            ):
                yield left_out


def _rms(errors: Floats) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def fit_formula(formula: Formula, points: Points) -> Candidate:
    """Fit one formula and assess it."""
    optimum = solve(formula, points)
    surface = partial(formula.ap, optimum.parameters)

    def without_a_level(fewer: Points) -> Surface:
        # Where too few levels remain to fix the shape, a start at the full fit would stay
        # there, and so would know the level that was left out.
        for whole, rest in ((points.aoi_s, fewer.aoi_s), (points.log2_bytes, fewer.log2_bytes)):
            if len(np.unique(rest)) < min(len(np.unique(whole)), len(formula.parameters)):
                return partial(formula.ap, solve(formula, fewer).parameters)
        return partial(formula.ap, refit(formula, fewer, optimum))

    return Candidate(
        name=formula.name,
        equation=formula.equation,
        estimates=from_residuals(formula, points, optimum),
        quality=_assess(points, surface, without_a_level),
        converged=optimum.converged,
        _surface=surface,
        _fitted_to=(formula, points, optimum),
    )


def fit_monotone_table(points: Points, *, cross_validate: bool = True) -> Candidate:
    """Fit the `monotone-table` and assess it."""
    surface = fit_grid(points).interpolate
    without_a_level = (lambda fewer: fit_grid(fewer).interpolate) if cross_validate else None
    return Candidate(
        name=MONOTONE_TABLE,
        equation="the measurements, made monotone, and linear in h and x between them",
        estimates={},
        quality=_assess(points, surface, without_a_level),
        _surface=surface,
    )


def resampled(candidate: Candidate, tables: Sequence[Points], sequences: int | None) -> Candidate:
    """The candidate with its errors taken from the bootstrap's tables."""
    if candidate._fitted_to is None or not tables:
        return candidate
    formula, _, optimum = candidate._fitted_to
    estimates = from_resamples(formula, optimum, candidate.estimates, tables, sequences)
    return replace(candidate, estimates=estimates)


def best_of(fitted: Mapping[str, Candidate]) -> tuple[str, str]:
    """The key of the candidate that predicts best, and how that was judged."""
    held_out = {
        key: error * (_TABLE_HANDICAP if key == MONOTONE_TABLE else 1)
        for key, candidate in fitted.items()
        if (error := candidate.quality.held_out_rmse) is not None
    }
    if held_out:
        return min(held_out, key=held_out.__getitem__), "chosen by cross-validation"
    rmse = {key: fitted[key].quality.rmse for key in fitted if key != MONOTONE_TABLE}
    return min(rmse, key=rmse.__getitem__), "chosen by RMSE (too few levels to cross-validate)"
