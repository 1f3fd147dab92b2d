"""Fitting the `monotone-table`: the nearest grid that falls with age and rises with volume."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import isotonic_regression

from tamp._arrays import Floats
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.grid import ApGrid
from tamp.fitting.solver import Points

_Axis = tuple[Floats, NDArray[np.intp]]

_MAX_KNOTS = 64  # per axis
_GAP_WEIGHT = 0.01  # a cell that was filled in gives way to measured ones


def fit_grid(points: Points) -> ApGrid:
    """Isotonic regression on both axes. Measurements that keep the order are kept as they are."""
    (ages_s, row), (log2_bytes, column) = _levels(points)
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


def _levels(points: Points) -> tuple[_Axis, _Axis]:
    """The knots of the ages and of the volumes, each with every point's place among them."""
    axes = points.aoi_s, points.log2_bytes
    exact = _knots(axes[0], _MAX_KNOTS), _knots(axes[1], _MAX_KNOTS)
    cells = len(np.unique(axes[0])) * len(np.unique(axes[1]))
    measured = len(set(zip(*axes, strict=True)))
    if cells == measured:
        return exact
    # Levels read off a plot lie a little off their grid. They are one level if, so merged, they
    # make a grid in which no cell is measured twice.
    grids = sorted(
        product(*map(_clusters, axes)), key=lambda pair: len(pair[0][0]) * len(pair[1][0])
    )
    for ages, volumes in grids:
        filled = len(set(zip(ages[1], volumes[1], strict=True)))
        if filled == measured and len(ages[0]) * len(volumes[0]) <= min(2 * measured, cells - 1):
            return ages, volumes
    if cells <= 4 * len(points.ap):
        return exact
    most = min(math.isqrt(len(points.ap)), _MAX_KNOTS)  # scattered points get a coarser grid
    return _knots(axes[0], most), _knots(axes[1], most)


def _clusters(values: Floats) -> Iterator[_Axis]:
    """Each cut at the widest gaps that leaves clusters narrow beside the gaps around them."""
    distinct, places = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    for cuts in range(min(len(gaps), 1), min(len(distinct), _MAX_KNOTS)):
        last = np.sort(np.argsort(-gaps)[:cuts])
        widths = distinct[[*last, -1]] - distinct[[0, *(last + 1)]]
        if (2 * np.maximum(widths[1:], widths[:-1]) < gaps[last]).all():
            cluster = np.searchsorted(last, places)
            yield np.bincount(cluster, values) / np.bincount(cluster), cluster


def _knots(values: Floats, most: int) -> _Axis:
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
