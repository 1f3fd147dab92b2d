"""Every model fitted to one scenario's points, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from tamp.fitting.formulas.base import Formula
from tamp.fitting.grid import MONOTONE_TABLE, ApGrid
from tamp.fitting.monotone import fit_grid
from tamp.fitting.quality import Surface, assess
from tamp.fitting.results import Candidate
from tamp.fitting.solver import Points, Solution, refit, solve
from tamp.fitting.uncertainty import from_resamples, from_residuals

# The table has no parameters to report and no closed form, so it has to win clearly.
_TABLE_HANDICAP = 1.25


@dataclass(frozen=True)
class Fitted:
    """A candidate with what made it: a formula and its solution, or a grid."""

    candidate: Candidate
    formula: Formula | None = None
    solution: Solution | None = None
    grid: ApGrid | None = None

    def resampled(self, tables: Sequence[Points], sequences: int | None) -> "Fitted":
        """The same with its errors taken from resampled tables."""
        if not (self.formula and self.solution):
            return self
        estimates = self.candidate.estimates
        estimates = from_resamples(self.formula, self.solution, estimates, tables, sequences)
        return replace(self, candidate=replace(self.candidate, estimates=estimates))


def fit_formula(formula: Formula, points: Points) -> Fitted:
    solution = solve(formula, points)
    surface = partial(formula.ap, solution.parameters)

    def without_a_level(fewer: Points) -> Surface:
        # Where too few levels remain to fix the shape, a start at the full fit would stay
        # there, and so would know the level that was left out.
        for whole, rest in ((points.aoi_s, fewer.aoi_s), (points.log2_bytes, fewer.log2_bytes)):
            if len(np.unique(rest)) < min(len(np.unique(whole)), len(formula.parameters)):
                return partial(formula.ap, solve(formula, fewer).parameters)
        return partial(formula.ap, refit(formula, fewer, solution))

    candidate = Candidate(
        name=formula.name,
        equation=formula.equation,
        estimates=from_residuals(formula, points, solution),
        quality=assess(points, surface, without_a_level),
        _surface=surface,
    )
    return Fitted(candidate, formula, solution)


def fit_monotone_table(points: Points) -> Fitted:
    grid = fit_grid(points)
    candidate = Candidate(
        name=MONOTONE_TABLE,
        equation="the measurements, made monotone, and linear in h and x between them",
        estimates={},
        quality=assess(points, grid.interpolate, lambda fewer: fit_grid(fewer).interpolate),
        _surface=grid.interpolate,
    )
    return Fitted(candidate, grid=grid)


def best_of(fitted: dict[str, Fitted]) -> tuple[str, str]:
    """The key of the candidate that predicts best, and how it was chosen."""
    held_out = {
        key: error * (_TABLE_HANDICAP if one.grid else 1)
        for key, one in fitted.items()
        if (error := one.candidate.quality.held_out_rmse) is not None
    }
    if held_out:
        return min(held_out, key=held_out.__getitem__), "chosen by cross-validation"
    rmse = {key: one.candidate.quality.rmse for key, one in fitted.items() if one.formula}
    return min(rmse, key=rmse.__getitem__), "chosen by RMSE (too few levels to cross-validate)"
