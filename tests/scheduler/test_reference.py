"""Against an independent simulator's results over 20 seeds, on assumed models."""

import csv
import math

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
    ("name", "other_trace", "leads"),
    [
        ("lte-mixed", "ATT-LTE-driving-2016.up", (1.04, 1.0)),
        ("lte-outages", "Verizon-LTE-short.up", (1.14, 1.0)),
    ],
)
def test_planner_leads_on_recorded_links_wherever_it_learned(shared, name, other_trace, leads):
    scenario, _ = expected(shared, name)
    baselines = compare(scenario, policies=[*BASELINES]).results
    training = shared / "traces" / other_trace
    elsewhere = [group.replace(planner_trace=training) for group in scenario.regions]
    for system, lead in zip((scenario, scenario.replace(regions=elsewhere)), leads, strict=True):
        planner = simulate(system, "planner")
        assert planner.mean_ap >= lead * max(one.mean_ap for one in baselines)
        assert (planner.regions["volume_mb_per_slot"] <= scenario.budget_mb).all()
        assert planner.starved_regions == 0
        assert planner.worst_region_ap > max(one.worst_region_ap for one in baselines) - 0.01
