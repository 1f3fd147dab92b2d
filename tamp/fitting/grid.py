"""The `monotone-table` model: AP on a grid of ages and volumes, interpolated between them."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.fitting.formulas import MONOTONE_TABLE as MONOTONE_TABLE
from tamp.fitting.formulas.base import log2_bytes_of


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
