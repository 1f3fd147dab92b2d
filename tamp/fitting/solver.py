"""The global least-squares fit of a formula, with no start values from the user.

For given shapes the best weights are a small non-negative linear problem, solved exactly. So
the search is over the few shapes only: a grid laid over the data, then lmfit from the
best of its valleys.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import lmfit
import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import nnls

from tamp._arrays import Bools, Floats
from tamp._errors import InputError
from tamp.fitting.formulas.base import Formula, limits_of

_VALLEYS = 6
# Where the data cannot tell two weights apart, both would grow until they cancel in rounding.
# This stops them near 1e3, and adds at most 1e-12 to the squared error of ordinary weights.
_RIDGE = 1e-6
_USELESS = 1e6  # the residual where a user's formula overflows or divides by 0


@dataclass(frozen=True)
class Points:
    """Measured AP at ages and volumes, as three arrays of one length."""

    aoi_s: Floats
    log2_bytes: Floats
    ap: Floats

    def where(self, keep: Bools) -> "Points":
        """The points that the (N,) mask keeps."""
        return Points(self.aoi_s[keep], self.log2_bytes[keep], self.ap[keep])


@dataclass(frozen=True)
class Optimum:
    """The best parameters found, and what a refit on similar data needs."""

    parameters: dict[str, float]
    converged: bool
    limits: tuple[float, ...]  # the largest value searched, per shape
    optima: tuple[tuple[float, ...], ...]  # the shapes of each local optimum, best first


def solve(formula: Formula, points: Points) -> Optimum:
    """Search for the global optimum."""
    if not formula.shapes:
        raise InputError(f"formula {formula.name}: needs at least one shape to search over")
    problem = _Problem(formula, points)
    trials = formula.trials(points.aoi_s, points.log2_bytes)
    limits = tuple(
        min(float(values[-1]), limits_of(formula, name)[1])
        for name, values in zip(formula.shapes, trials, strict=True)
    )
    trials = [np.minimum(values, limit) for values, limit in zip(trials, limits, strict=True)]
    best = np.array([values[len(values) // 2] for values in trials])
    starts = [] if formula.weights else [best]  # a plain function's defaults
    searches = formula.searches or (formula.shapes,)
    for turn, group in enumerate([*searches, *searches[:-1]]):  # the first began with a guess
        axes = [
            values if name in group else best[place : place + 1]
            for place, (name, values) in enumerate(zip(formula.shapes, trials, strict=True))
        ]
        grid = np.array(list(product(*axes)))
        costs = np.array([problem.cost(shapes) for shapes in grid])
        best = grid[costs.argmin()]
        if turn >= len(searches) - 1:
            starts += list(grid[_starts(costs, axes)])
    ends = [problem.descend(start, limits, 1e-11) for start in starts]
    ends.sort(key=lambda end: problem.cost(end[0]))
    shapes, converged = ends[0]
    if problem.cost(shapes) >= _USELESS**2:
        raise InputError(f"formula {formula.name}: none of the values tried gives a finite AP")
    shapes = problem.snapped_to_bounds(shapes, limits)
    return Optimum(problem.parameters(shapes), converged, limits, tuple(end[0] for end in ends))


def refit(formula: Formula, points: Points, near: Optimum) -> dict[str, float]:
    """Fit again, from the best of the local optima already known."""
    problem = _Problem(formula, points)
    shapes, _ = problem.descend(min(near.optima, key=problem.cost), near.limits, 1e-5)
    return problem.parameters(shapes)


def _starts(costs: Floats, trials: Sequence[Floats]) -> list[int]:
    """The grid's deepest valleys, and its best points, as a narrow valley can pass between them."""
    cube = costs.reshape([len(values) for values in trials])
    valleys = np.flatnonzero(cube == minimum_filter(cube, size=3, mode="nearest"))
    _, distinct = np.unique(costs[valleys].astype(np.float32), return_index=True)  # skips plateaus
    return list(dict.fromkeys([*valleys[distinct[:_VALLEYS]], *np.argsort(costs)[:3]]))


class _Problem:
    def __init__(self, formula: Formula, points: Points) -> None:
        self._formula, self._points = formula, points
        rows, weights = len(points.ap), len(formula.weights)
        self._design = np.vstack([np.empty((rows, weights)), _RIDGE * np.eye(weights)])
        self._target = np.concatenate([points.ap, np.zeros(weights)])

    def _weights_and_residuals(self, shapes: Sequence[float]) -> tuple[Floats, Floats]:
        points = self._points
        with np.errstate(all="ignore"):
            columns = self._formula.terms(list(np.array(shapes)), points.aoi_s, points.log2_bytes)
        if not self._formula.weights:
            errors = np.nan_to_num(columns[0] - points.ap, nan=_USELESS)
            return np.empty(0), errors.clip(-_USELESS, _USELESS)
        terms = self._design[: len(points.ap)]
        for place, column in enumerate(columns):
            terms[:, place] = column
        if not np.isfinite(terms).all():
            return np.zeros(len(columns)), np.full(len(self._target), _USELESS)
        rising = self._formula.rising_weights
        if rising:  # solve for the steps between the weights, which are then >= 0
            terms[:] = terms[:, ::-1].cumsum(axis=1)[:, ::-1]
        # This is the centred form: gamma·exp(-delta·x) becomes g·exp(-delta·(x - smallest x)),
        # where g is a share of AP whatever delta is.
        peaks = np.maximum(np.abs(terms).max(axis=0), 1e-150)
        terms /= peaks
        centred = nnls(self._design, self._target, maxiter=100)[0]
        weights = centred / peaks
        return weights.cumsum() if rising else weights, self._design @ centred - self._target

    def cost(self, shapes: Sequence[float]) -> float:
        residuals = self._weights_and_residuals(shapes)[1]
        return float(residuals @ residuals)

    def parameters(self, shapes: Sequence[float]) -> dict[str, float]:
        formula = self._formula
        values = (*self._weights_and_residuals(shapes)[0], *shapes)
        named = dict(zip((*formula.weights, *formula.shapes), values, strict=True))
        return {name: float(named[name]) for name in formula.parameters}

    def descend(
        self, start: Sequence[float] | Floats, limits: Sequence[float], tolerance: float
    ) -> tuple[tuple[float, ...], bool]:
        """The local optimum below `start`, and whether it was reached."""
        # A fit that lmfit aborts holds the last point tried, which need not be the best.
        tried: list[tuple[float, tuple[float, ...]]] = []

        def residuals_at(trial: lmfit.Parameters) -> Floats:
            shapes = tuple(float(parameter.value) for parameter in trial.values())
            residuals = self._weights_and_residuals(shapes)[1]
            tried.append((float(residuals @ residuals), shapes))
            return residuals

        guess = lmfit.Parameters()
        for place, (value, limit) in enumerate(zip(start, limits, strict=True)):
            guess.add(f"shape{place}", value=value, min=0.0, max=limit)  # `lambda` is no valid name
        with np.errstate(all="ignore"):  # lmfit takes roots of a covariance that may be singular
            result = lmfit.minimize(
                residuals_at,
                guess,
                method="least_squares",  # has true bounds; `leastsq` cannot leave one it starts on
                max_nfev=1000,
                x_scale=np.maximum(start, 1e-3 * np.array(limits)),
                ftol=tolerance,
                xtol=tolerance,
                gtol=1e-14,
            )
        return min(tried)[1], not result.aborted

    def snapped_to_bounds(
        self, shapes: Sequence[float], limits: Sequence[float]
    ) -> tuple[float, ...]:
        """The optimiser stays strictly inside its bounds: move onto those that it ran into."""
        for place, (name, limit) in enumerate(zip(self._formula.shapes, limits, strict=True)):
            for bound in (limit,) if limits_of(self._formula, name)[0] else (0.0, limit):
                moved = (*shapes[:place], bound, *shapes[place + 1 :])
                near = abs(shapes[place] - bound) < 1e-4 * limit
                if near and self.cost(moved) <= self.cost(shapes) * (1 + 1e-9):
                    shapes = moved
        return tuple(shapes)
