"""Against an independent simulator's results over 20 seeds, on assumed models."""

import csv
import math
from functools import cache

import pytest

from tamp.scheduler import bound, compare, load_scenario, simulate
from tamp.scheduler.policies import BASELINES

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

RANDOM = ["homogeneous", "heterogeneous", "tight-budget"]
RECORDED = ["lte-mixed", "lte-outages"]


def expected(shared, name):
    table = "expected-lte.csv" if name in RECORDED else "expected.csv"
    with (shared / "scheduler" / table).open() as file:
        rows = [row for row in csv.DictReader(file) if row["scenario"] == name]
    return load_scenario(shared / "scheduler" / f"{name}.toml"), rows


@pytest.mark.parametrize("name", ["deterministic", *RANDOM, *RECORDED])
def test_policies_match_the_independent_simulator(shared, name):
    scenario, rows = expected(shared, name)
    rows = [row for row in rows if row["policy"] not in ("planner", "bound")]
    assert len(rows) == 11
    for row in rows:
        volume_mb = float(row["volume_mb"]) if row["volume_mb"] else None
        result = simulate(scenario, row["policy"], volume_mb=volume_mb, seeds=20)
        for key in ("mean_ap", "worst_region_ap", "mean_volume_mb_per_slot"):
            # Two 95% half widths of a difference, as 198 figures are compared; theirs has 6 digits.
            error = 2 * math.sqrt(2) * getattr(result, f"{key}_ci95") + 1e-6
            if name in RECORDED and key == "worst_region_ap":
                # One seed in twenty can starve another kind of region, which ours may not show.
                error = max(error, float(row["mean_ap_sd_between_seeds"]))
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


@pytest.mark.parametrize(
    ("name", "learned_from", "lead"),
    [
        ("lte-mixed", None, 1.044),
        ("lte-outages", None, 1.15),
        ("lte-outages", "Verizon-LTE-short.up", 1.13),
        pytest.param("lte-mixed", "ATT-LTE-driving-2016.up", 1.034, marks=pytest.mark.exhaustive),
    ],
)
def test_planner_leads_on_recorded_links_wherever_it_learned(shared, name, learned_from, lead):
    scenario, _ = expected(shared, name)
    best = best_baseline(scenario)
    if learned_from:
        training = shared / "traces" / learned_from
        groups = [group.replace(planner_trace=training) for group in scenario.regions]
        scenario = scenario.replace(regions=groups)
    planner = simulate(scenario, "planner")
    assert planner.mean_ap >= lead * best.mean_ap
    assert (planner.regions["volume_mb_per_slot"] <= scenario.budget_mb).all()
    assert planner.starved_regions == 0
    assert planner.regions["peak_aoi_s"].max() < 6.5
    assert planner.worst_region_ap > best.worst_region_ap - 0.005


@cache
def best_baseline(scenario):
    return max(compare(scenario, policies=[*BASELINES]).results, key=lambda one: one.mean_ap)
