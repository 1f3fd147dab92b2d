"""How well the data fix each parameter: from the residuals, or from resampled sequences."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtrit

from tamp._arrays import Floats
from tamp.fitting.formulas.base import Formula, limits_of
from tamp.fitting.solver import Optimum, Points, refit

_NORMAL_95 = 1.959964
_SINGULAR = 1e-7  # well above the error of the central differences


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
