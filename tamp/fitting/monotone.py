"""Fitting the `monotone-table`: the nearest grid that falls with age and rises with volume."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from tamp._arrays import Floats
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.grid import ApGrid
from tamp.fitting.solver import Points

_MAX_KNOTS = 64  # per axis
_GAP_WEIGHT = 0.01  # a cell that was filled in gives way to measured ones


def fit_grid(points: Points) -> ApGrid:
    """Isotonic regression on both axes. Measurements that keep the order are kept as they are.

    Args:
        points: The measurements.

    Returns:
        The grid, with a knot at each measured age and volume.
    """
    cells = len(np.unique(points.aoi_s)) * len(np.unique(points.log2_bytes))
    scattered = cells > 4 * len(points.ap)  # such points are gathered on a coarser grid
    most = min(math.isqrt(len(points.ap)), _MAX_KNOTS) if scattered else _MAX_KNOTS
    ages_s, row = _knots(points.aoi_s, most)
    log2_bytes, column = _knots(points.log2_bytes, most)
    counts, sums = np.zeros((2, len(ages_s), len(log2_bytes)))
    np.add.at(counts, (row, column), 1)
    np.add.at(sums, (row, column), points.ap)
    ap = sums / np.maximum(counts, 1)
    for place, measured in enumerate(counts.T > 0):
        ap[:, place] = np.interp(ages_s, ages_s[measured], ap[measured, place])
    ap = _isotonic(ap, np.maximum(counts, _GAP_WEIGHT)).clip(0, 1)
    return ApGrid(
        tuple(ages_s.tolist()),
        tuple(float(f"{volume:.14g}") for volume in 2**log2_bytes / BYTES_PER_MEGABIT),
        tuple(map(tuple, ap.tolist())),
    )


def _knots(values: Floats, most: int) -> tuple[Floats, NDArray[np.intp]]:
    """The distinct values, and the place of each value's nearest among them."""
    knots = np.unique(values)
    knots = knots[np.diff(knots, prepend=-np.inf) > 1e-10]
    if len(knots) > most:
        knots = knots[np.linspace(0, len(knots) - 1, most).round().astype(int)]
    return knots, np.searchsorted((knots[1:] + knots[:-1]) / 2, values)


def _isotonic(ap: Floats, weights: Floats) -> Floats:
    """Dykstra's alternating projections, which converge to the least-squares solution."""
    age_debt, volume_debt = np.zeros((2, *ap.shape))
    for _ in range(300):
        by_age = _monotone_rows((ap + age_debt).T, weights.T, increasing=False).T
        age_debt += ap - by_age
        ap = _monotone_rows(by_age + volume_debt, weights, increasing=True)
        volume_debt += by_age - ap
        if np.abs(ap - by_age).max() < 1e-7:
            break
    return np.minimum.accumulate(ap, axis=0)  # the last 1e-7


def _monotone_rows(values: Floats, weights: Floats, *, increasing: bool) -> Floats:
    result = values.copy()
    steps = np.diff(values, axis=1) * (1 if increasing else -1)
    for row in np.flatnonzero((steps < 0).any(axis=1)):
        result[row] = isotonic_regression(
            values[row], weights=weights[row], increasing=increasing
        ).x
    return result
