"""The `monotone-table` model: AP on a grid of ages and volumes, and how the grid is fitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.formulas import MONOTONE_TABLE as MONOTONE_TABLE
from tamp.fitting.formulas.base import Points, log2_bytes_of

_Axis = tuple[Floats, NDArray[np.intp]]

_MAX_KNOTS = 64  # per axis
_GAP_WEIGHT = 0.01  # a cell that was filled in gives way to measured ones


@dataclass(frozen=True)
class ApGrid:
    """`ap[i][j]` is AP at `aoi_s[i]` and `volume_mb[j]`: falling with age, rising with volume."""

    aoi_s: tuple[float, ...]
    volume_mb: tuple[float, ...]
    ap: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        for name, knots, fewest in (("aoi_s", self.aoi_s, 2), ("volume_mb", self.volume_mb, 1)):
            rising = all(0 <= low < high for low, high in pairwise((*knots, np.inf)))
            if len(knots) < fewest or not rising:
                raise InputError(
                    f"table.{name}: needs {fewest} or more rising values, none negative"
                )
        if self.volume_mb[0] == 0:
            raise InputError("table.volume_mb: 0 has no logarithm")
        if [len(row) for row in self.ap] != [len(self.volume_mb)] * len(self.aoi_s):
            raise InputError(
                f"table.ap: needs {len(self.aoi_s)} rows (one per age) "
                f"of {len(self.volume_mb)} values (one per volume)"
            )
        ap = np.array(self.ap)
        if not ((ap >= 0) & (ap <= 1)).all():
            raise InputError("table.ap: AP lies in 0..1")
        if (np.diff(ap, axis=0) > 1e-9).any() or (np.diff(ap, axis=1) < -1e-9).any():
            raise InputError("table.ap: must not rise with age, nor fall with volume")

    def interpolate(self, aoi_s: Floats, log2_bytes: Floats) -> Floats:
        """Linear in age and log volume, constant outside the grid. The arguments broadcast."""
        ap, volumes_mb = np.array(self.ap), self.volume_mb
        if len(volumes_mb) == 1:
            ap, volumes_mb = ap.repeat(2, axis=1), (volumes_mb[0], 2 * volumes_mb[0])
        row, older = _cell(np.array(self.aoi_s), aoi_s)
        column, larger = _cell(log2_bytes_of(volumes_mb), log2_bytes)
        young = ap[row, column] + larger * (ap[row, column + 1] - ap[row, column])
        old = ap[row + 1, column] + larger * (ap[row + 1, column + 1] - ap[row + 1, column])
        return np.asarray(young + older * (old - young))


def _cell(knots: Floats, values: Floats) -> tuple[NDArray[np.intp], Floats]:
    """The knot below each value, and how far the value is on the way to the next."""
    below = np.clip(np.searchsorted(knots, values, side="right") - 1, 0, len(knots) - 2)
    return below, np.clip((values - knots[below]) / (knots[below + 1] - knots[below]), 0, 1)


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
    age_correction, volume_correction = np.zeros((2, *ap.shape))
    for _ in range(300):
        by_age = _monotone_rows((ap + age_correction).T, weights.T, increasing=False).T
        age_correction += ap - by_age
        ap = _monotone_rows(by_age + volume_correction, weights, increasing=True)
        volume_correction += by_age - ap
        if np.abs(ap - by_age).max() < 1e-7:
            break
    return np.minimum.accumulate(ap, axis=0)  # removes what rise with age is left


def _monotone_rows(values: Floats, weights: Floats, *, increasing: bool) -> Floats:
    from scipy.optimize import isotonic_regression  # slow to import, and simulations fit nothing

    result = values.copy()
    steps = np.diff(values, axis=1) * (1 if increasing else -1)
    for row in np.flatnonzero((steps < 0).any(axis=1)):
        ordered = isotonic_regression(values[row], weights=weights[row], increasing=increasing)
        result[row] = ordered.x
    return result
