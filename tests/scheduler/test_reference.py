"""Against an independent simulator's results over 20 seeds, on assumed models."""

import csv
import math

import pytest

from tamp.scheduler import bound, load_scenario, simulate
from tamp.scheduler.policies import BASELINES

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

RANDOM = ["homogeneous", "heterogeneous", "tight-budget"]


def expected(shared, name):
    with (shared / "scheduler" / "expected.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["scenario"] == name]
    return load_scenario(shared / "scheduler" / f"{name}.toml"), rows


@pytest.mark.parametrize("name", ["deterministic", *RANDOM])
def test_policies_match_the_independent_simulator(shared, name):
    scenario, rows = expected(shared, name)
    rows = [row for row in rows if row["policy"] not in ("planner", "bound")]
    assert len(rows) == 11
    for row in rows:
        volume_mb = float(row["volume_mb"]) if row["volume_mb"] else None
        result = simulate(scenario, row["policy"], volume_mb=volume_mb, seeds=20)
        for key in ("mean_ap", "worst_region_ap", "mean_volume_mb_per_slot"):
            # Two 95% half widths of a difference, as 132 figures are compared; theirs has 6 digits.
            error = 2 * math.sqrt(2) * getattr(result, f"{key}_ci95") + 1e-6
            assert getattr(result, key) == pytest.approx(float(row[key]), abs=error), (row, key)


@pytest.mark.parametrize("name", RANDOM)
def test_planner_is_within_two_percent_of_the_bound_and_ahead_of_every_baseline(shared, name):
    scenario, rows = expected(shared, name)
    ceiling, planner = bound(scenario).upper_bound_ap, simulate(scenario, "planner")
    assert 0.98 * ceiling <= planner.mean_ap <= ceiling
    assert ceiling <= next(float(row["mean_ap"]) for row in rows if row["policy"] == "bound")
    assert (planner.regions["volume_mb_per_slot"] <= scenario.budget_mb).all()
    for baseline in BASELINES:
        assert (planner.ap_by_seed > simulate(scenario, baseline).ap_by_seed).all()
