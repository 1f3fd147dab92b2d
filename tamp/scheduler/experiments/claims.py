"""The paper's claims beside what a sweep measured.

Every gain is relative, in percent, with an interval from differences paired by seed. A claim holds
if the whole interval reaches what the paper says, against baselines at its own fixed volumes.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tamp.scheduler.experiments.sweep_files import CLAIM_COLUMNS, V_EXPERIMENT
from tamp.scheduler.results import ci95

_JUDGED = ("tamp", "tamp-monotone")
_FLAT_PERCENT = 1.0
_ABOUT = 0.9  # "about 21%" is taken to hold from 0.9 × 21% up

_Place = tuple[str, float]
_Result = SimpleNamespace  # a row of a sweep, with its `ap_by_seed`


class Gain(NamedTuple):
    percent: float = math.nan
    ci95: float = math.nan

    def within(self, least: float, most: float = math.inf) -> str:
        """Whether the whole interval lies in this range of percent, none of it, or part."""
        if math.isnan(self.percent):
            return "not measured"
        half_width = 0.0 if math.isnan(self.ci95) else self.ci95
        low, high = self.percent - half_width, self.percent + half_width
        if high < least or low > most:
            return "no"
        return "yes" if least <= low and high <= most else "unclear"


def gain_over(results: Sequence[_Result], others: Sequence[_Result]) -> Gain:
    """Of the mean over `results` against the mean over `others`."""
    ours, theirs = (np.mean([row.ap_by_seed for row in side], axis=0) for side in (results, others))
    if theirs.mean() <= 0:
        return Gain()
    ratio = ours.mean() / theirs.mean()
    return Gain(100 * float(ratio - 1), 100 * float(ci95(ours - ratio * theirs) / theirs.mean()))


class Outcomes:
    """Results by experiment, the setting in the paper's units, and how the volume was chosen."""

    def __init__(self) -> None:
        self._results: dict[_Place, dict[str, list[_Result]]] = {}

    def add(self, experiment: str, paper_x: float, volume: str, result: _Result) -> None:
        """Keep a result."""
        self._results.setdefault((experiment, paper_x), defaultdict(list))[volume].append(result)

    def places(self, prefix: str, low: float = 0, high: float = math.inf) -> list[_Place]:
        """Find where results were measured."""
        return [key for key in self._results if key[0].startswith(prefix) and low <= key[1] <= high]

    def of(self, policy: str, place: _Place) -> _Result:
        """Look up a result."""
        return next(row for row in self._results[place]["adaptive"] if row.policy == policy)

    def lead(self, policy: str, places: Sequence[_Place], volume: str) -> Gain:
        """Over the best baseline of each place, at its "preset" or "best" volumes; else NaN."""
        rivals = [self._results[place][volume] for place in places]
        if not rivals or not all(rivals):
            return Gain()
        best = [max(results, key=lambda result: result.mean_ap) for results in rivals]
        return gain_over([self.of(policy, place) for place in places], best)


class _Claim(NamedTuple):
    claim: str
    experiment: str
    paper: str
    measured: Gain
    at_best_volume: Gain
    holds: str


def judge_claims(outcomes: Outcomes) -> pd.DataFrame:
    """One row per claim, experiment and reading of TAMP."""
    rows = [
        (policy, claim, experiment, paper, *measured, *at_best_volume, holds)
        for policy in _JUDGED
        for judge in (_leads, _extremes, _trends)
        for claim, experiment, paper, measured, at_best_volume, holds in judge(outcomes, policy)
    ]
    return pd.DataFrame(rows, columns=list(CLAIM_COLUMNS))


def _leads(outcomes: Outcomes, policy: str) -> Iterator[_Claim]:
    both = ("homogeneous", "heterogeneous")
    claims = [
        ("Lead at a top rate of 20 Mbps", "rate-homogeneous", 20, 20, "over 15%", 15),
        *(
            ("Lead at Γ = 0.75", f"budget-{mix}", 0.75, 0.75, "about 21%", _ABOUT * 21)
            for mix in both
        ),
        *(("Lead at 30 to 50 ms", f"extraction-{mix}", 30, 50, "18 to 29%", 18) for mix in both),
        ("Lead for M > 5", "capacity", 6, 10, "about 9.5%", _ABOUT * 9.5),
    ]
    for claim, experiment, low, high, paper, least in claims:
        places = outcomes.places(experiment, low, high)
        measured, at_best = (outcomes.lead(policy, places, volume) for volume in ("preset", "best"))
        yield _Claim(claim, experiment, paper, measured, at_best, measured.within(least))


def _extremes(outcomes: Outcomes, policy: str) -> Iterator[_Claim]:
    def leads(places: Sequence[_Place], volume: str) -> list[Gain]:
        found = [outcomes.lead(policy, [place], volume) for place in places]
        return sorted(gain for gain in found if not math.isnan(gain.percent)) or [Gain()]

    varied = [key for name in ("rate", "budget", "extraction") for key in outcomes.places(name)]
    presets, bests = leads(varied, "preset"), leads(varied, "best")
    where = "rate, budget, extraction"
    largest = presets[-1]
    yield _Claim(
        "Largest lead", where, "up to 27%", largest, bests[-1], largest.within(_ABOUT * 27)
    )
    yield _Claim("Smallest lead", where, "above 0", presets[0], bests[0], presets[0].within(0))
    least = leads(outcomes.places("fixed-volume"), "preset")[0]
    claim = "Smallest lead over any fixed volume"
    yield _Claim(claim, "fixed-volume", "above 0", least, Gain(), least.within(0))


def _trends(outcomes: Outcomes, policy: str) -> Iterator[_Claim]:
    for experiment in ("budget-homogeneous", "budget-heterogeneous"):
        ends = [outcomes.of(policy, place) for place in outcomes.places(experiment, 1.25, 2)]
        rise = gain_over(ends[-1:], ends[:1]) if ends else Gain()
        flat = rise.within(-_FLAT_PERCENT, _FLAT_PERCENT)
        yield _Claim("Rise of AP from Γ = 1.25 to 2", experiment, "flat", rise, Gain(), flat)

    by_v = [outcomes.of(policy, place) for place in outcomes.places(V_EXPERIMENT)]
    ap = min(gain_over([smaller], [larger]) for smaller, larger in pairwise(by_v))
    claim = "Least gain in AP from one V to the next smaller"
    yield _Claim(claim, V_EXPERIMENT, "above 0", ap, Gain(), ap.within(0))
    sent = [result.mean_volume_mb_per_slot for result in by_v]
    rises = [100 * (smaller / larger - 1) for smaller, larger in pairwise(sent) if larger > 0]
    volume = Gain(min(rises, default=math.nan))
    claim = "Least rise in volume from one V to the next smaller"
    yield _Claim(claim, V_EXPERIMENT, "above 0", volume, Gain(), volume.within(0))
