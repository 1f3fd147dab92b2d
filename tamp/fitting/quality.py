"""How closely a model follows the table, and how well it predicts levels that it has not seen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from tamp._arrays import Bools, Floats
from tamp.fitting.solver import Points

Surface = Callable[[Floats, Floats], Floats]  # (aoi_s, log2_bytes) -> AP

_MAX_FOLDS = 16  # per axis; beyond that, every 16th level is left out together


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


def assess(points: Points, surface: Surface, refit: Callable[[Points], Surface]) -> Quality:
    """Measure how well a surface fits and predicts."""
    errors = surface(points.aoi_s, points.log2_bytes) - points.ap
    held_out = []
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
