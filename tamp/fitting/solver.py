"""The global least-squares fit of a formula, with no start values, and its parameters' errors.

For given shapes the best weights are a small non-negative linear problem, solved exactly. So
the search is over the few shapes only: a grid laid over the data, then lmfit from the
best of its valleys.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import lmfit
import numpy as np
from scipy.ndimage import minimum_filter
from scipy.optimize import nnls
from scipy.special import stdtrit

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.fitting.formulas.base import Formula, Points, limits_of

_VALLEYS = 6
# Where the data cannot tell two weights apart, both would grow until they cancel in rounding.
# This stops them near 1e3, and adds at most 1e-12 to the squared error of ordinary weights.
_RIDGE = 1e-6
_NO_VALUE = 1e6  # the residual where a user's formula overflows or divides by 0
_NORMAL_95 = 1.959964
_SINGULAR = 1e-7  # well above the error of the central differences


@dataclass(frozen=True)
class Optimum:
    """The best parameters found, and what a refit on similar data needs."""

    parameters: dict[str, float]
    converged: bool
    limits: tuple[float, ...]  # the largest value searched, per shape
    optima: tuple[tuple[float, ...], ...]  # the shapes of each local optimum, best first


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One fitted parameter.

    `stderr` and the 95% `interval` come from resampled sequences where the table has them, and
    otherwise from the residuals. `residual_stderr` is always the latter. Where they are None,
    `remark` says why.
    """

    value: float
    stderr: float | None = None
    interval: tuple[float, float] | None = None
    residual_stderr: float | None = None
    at_bound: bool = False
    determined: bool = False
    remark: str = ""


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
    for turn, group in enumerate([*searches, *searches[:-1]]):  # repeat with the later shapes known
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
    if problem.cost(shapes) >= _NO_VALUE**2:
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
            errors = np.nan_to_num(columns[0] - points.ap, nan=_NO_VALUE)
            return np.empty(0), errors.clip(-_NO_VALUE, _NO_VALUE)
        terms = self._design[: len(points.ap)]
        for place, column in enumerate(columns):
            terms[:, place] = column
        if not np.isfinite(terms).all():
            return np.zeros(len(columns)), np.full(len(self._target), _NO_VALUE)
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


def from_residuals(formula: Formula, points: Points, optimum: Optimum) -> dict[str, Estimate]:
    """Errors that treat the rows as independent, as lmfit's do.

    lmfit gives none at all, or meaningless ones, once a single parameter has no effect. Taking
    the covariance apart by singular values keeps the errors of the others.
    """
    values = optimum.parameters
    jacobian = _jacobian(formula, points, values)
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    padded = np.vstack([jacobian / norms, np.zeros((len(values), len(values)))])
    _, singular, directions = np.linalg.svd(padded, full_matrices=False)
    seen = singular > _SINGULAR
    free = np.linalg.norm(directions[~seen], axis=0) > 1e-3
    spreads = np.linalg.norm(directions[seen] / singular[seen, None], axis=0) / norms
    residuals = formula.ap(values, points.aoi_s, points.log2_bytes) - points.ap
    spare_rows = len(points.ap) - int(seen.sum())
    limits = dict(zip(formula.shapes, optimum.limits, strict=True))

    estimates = {}
    for place, (name, value) in enumerate(values.items()):
        estimate = Estimate(value=value, at_bound=value in (0.0, limits.get(name)))
        if value == 1 and name in formula.shares:
            remark = "at its bound of 1"
        elif value == limits.get(name):
            remark = "at the limit of the search: the data fit any larger value"
        elif free[place]:
            remark = "not determined: other values fit the data equally well"
        elif spare_rows < 1:
            remark = "no error: the table has no more rows than the model has parameters"
        else:
            stderr = float(spreads[place] * np.linalg.norm(residuals) / math.sqrt(spare_rows))
            reach = stderr * float(stdtrit(spare_rows, 0.975))
            if name in formula.logarithmic and value > 0:
                factor = math.exp(min(reach / value, 300))
                interval = (value / factor, value * factor)
            else:
                interval = (max(value - reach, 0.0), value + reach)
            estimate = replace(estimate, residual_stderr=stderr)
            estimates[name] = _judged(formula, name, estimate, stderr, interval)
            continue
        estimates[name] = replace(estimate, remark=remark)
    return estimates


def from_resamples(
    formula: Formula,
    optimum: Optimum,
    estimates: Mapping[str, Estimate],
    resamples: Sequence[Points],
    sequences: int | None,
) -> dict[str, Estimate]:
    """Errors from the bootstrap: refits of the table on sequences drawn with replacement."""
    refits = [refit(formula, points, optimum) for points in resamples]
    # Percentiles of a few sequences are too narrow twice over: their variance divides by n,
    # not n - 1, and is itself uncertain.
    unbias = math.sqrt(sequences / (sequences - 1)) if sequences else 1.0
    widen = unbias * float(stdtrit(sequences - 1, 0.975)) / _NORMAL_95 if sequences else 1.0

    result = dict(estimates)
    for name, estimate in estimates.items():
        if estimate.stderr is None:  # a refit leaves a free parameter where it was
            continue
        value, drawn = estimate.value, np.array([parameters[name] for parameters in refits])
        if value == 0 and not drawn.any():
            remark = "at its bound of 0 in every resample, so it has no error"
            result[name] = replace(
                estimate, stderr=None, interval=None, determined=True, remark=remark
            )
            continue
        low, high = np.quantile(drawn, [0.025, 0.975], method="weibull")  # the default is narrow
        low, high = min(float(low), value), max(float(high), value)
        if name in formula.logarithmic and low > 0:
            factor = math.exp(min(widen * math.log(high / value), 300))
            interval = (value * (low / value) ** widen, value * factor)
        else:
            interval = (max(value - widen * (value - low), 0.0), value + widen * (high - value))
        stderr = unbias * float(drawn.std(ddof=1))
        result[name] = _judged(formula, name, estimate, stderr, interval)
    return result


def _judged(
    formula: Formula, name: str, estimate: Estimate, stderr: float, interval: tuple[float, float]
) -> Estimate:
    low, high = interval
    is_share = name in (*formula.weights, *formula.shares)
    interval = low, min(high, limits_of(formula, name)[1])
    if name in formula.logarithmic and estimate.value > 0:
        determined = high < 1e4 * low
    else:  # a share of AP may well be known to be near 0
        determined = (high - low) / 2 < max(estimate.value, 0.1 if is_share else 0)
        determined &= is_share or low > 0
    remarks = ["at its bound of 0"] if estimate.at_bound else []
    if not determined:
        remarks.append("not determined: its interval is too wide to say much")
    return replace(
        estimate, stderr=stderr, interval=interval, determined=determined, remark="; ".join(remarks)
    )


def _jacobian(formula: Formula, points: Points, values: Mapping[str, float]) -> Floats:
    def ap(changed: Mapping[str, float]) -> Floats:
        return formula.ap({**values, **changed}, points.aoi_s, points.log2_bytes)

    columns = []
    for name, value in values.items():
        if name in formula.weights:
            columns.append(ap({weight: float(weight == name) for weight in formula.weights}))
        else:
            step = 1e-6 * max(value, 0.1)
            with np.errstate(all="ignore"):  # a user's formula may have no value below a bound
                change = np.nan_to_num(ap({name: value + step}) - ap({name: value - step}))
            only_rounding = np.abs(change).max() < 1e-13
            columns.append(np.zeros_like(change) if only_rounding else change / (2 * step))
    return np.column_stack(columns)
