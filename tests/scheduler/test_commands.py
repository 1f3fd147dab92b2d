import json

import pandas as pd
import pytest

from tamp import TampWarning
from tamp.scheduler import RegionGroup, Scenario, bound, compare, policy_names, simulate
from tests.scheduler.systems import TOWN, alike, town, write_model


@pytest.fixture
def small(tmp_path):
    alike(count=4, capacity=2, volumes=4, slots=300).write(tmp_path / "small.toml")
    return tmp_path / "small.toml"


def test_simulate_prints_json_and_writes_a_trace(cli, tmp_path):
    options = ("--policy", "gea", "--volume-mb", 6, "--seeds", 1, "--trace", tmp_path / "t.csv")
    outcome = cli("simulate", TOWN, *options, "--json")
    printed, expected = json.loads(outcome.out), simulate(town(), "gea", volume_mb=6, seeds=1)
    for key in ("mean_ap", "worst_region_ap", "mean_volume_mb_per_slot"):
        assert printed[key] == getattr(expected, key)
    assert (printed["format"], printed["version"]) == ("tamp-simulation", 1)
    assert [region["name"] for region in printed["regions"]] == 4 * ["corridor"] + 3 * ["junction"]
    trace = pd.read_csv(tmp_path / "t.csv")
    assert len(trace) == 1500 * 7
    assert trace["ap"].mean() == pytest.approx(expected.mean_ap)


def test_simulate_shows_the_worst_region_and_warns_on_standard_error(cli, tmp_path):
    town(capacity=1).write(tmp_path / "crowded.toml")
    outcome = cli("simulate", tmp_path / "crowded.toml", "--policy", "tamp-definition")
    assert outcome.code == 0
    assert "worst region's AP" in outcome.out
    assert "starved" in outcome.out
    assert "warning: tamp-definition starves region" in outcome.err


def test_many_regions_list_only_the_worst_and_synthetic_models_say_so(cli, tmp_path):
    model = write_model(tmp_path / "model.json", synthetic=True)
    alike(model, 500, slots=50).write(tmp_path / "city.toml")
    outcome = cli("simulate", tmp_path / "city.toml", "--seeds", 1)
    assert "The 10 worst regions" in outcome.out
    assert "fitted on synthetic data" in outcome.out


def test_bound_and_the_share_of_it(cli, small):
    ceiling = json.loads(cli("bound", small, "--json").out)["upper_bound_ap"]
    assert ceiling == bound(alike(count=4, capacity=2, volumes=4)).upper_bound_ap
    assert f"{ceiling:.4f}" in cli("bound", small).out
    printed = json.loads(cli("simulate", small, "--bound", "--seeds", 2, "--json").out)
    assert printed["share_of_bound"] == printed["mean_ap"] / ceiling
    assert "no policy can give every region 0.99" in cli("bound", small, "--floor-ap", 0.99).err


def test_all_policies_side_by_side(cli, small):
    printed = json.loads(cli("simulate", small, "--policy", "all", "--seeds", 2, "--json").out)
    assert tuple(row["policy"] for row in printed["results"]) == policy_names()
    assert all(0 < row["share_of_bound"] < 1 for row in printed["results"])
    lines = cli("simulate", small, "--policy", "all", "--seeds", 2).out.splitlines()
    assert lines[3].split() == ["bound", f"{printed['upper_bound_ap']:.4f}"]


def test_a_comparison_of_some_policies_without_the_bound():
    comparison = compare(town(slots=50), policies=["gea", "tamp"], with_bound=False, seeds=1)
    assert (comparison.bound, comparison.no_bound) == (None, None)
    assert comparison.table()["policy"].tolist() == ["gea", "tamp"]
    assert comparison.table()["share_of_bound"].isna().all()


def test_models_with_no_volume_in_common_are_compared_without_baselines(tmp_path):
    models = [
        write_model(tmp_path / f"{low}.json", volume_range_mb=[low, 2 * low]) for low in (2, 9)
    ]
    scenario = Scenario(regions=[RegionGroup(model=m) for m in models], volumes=3, slots=100)
    with pytest.warns(TampWarning, match="baselines are left out"):
        table = compare(scenario, seeds=1).table()
    assert table["policy"].tolist() == list(policy_names()[:4])
    assert table["mean_ap_ci95"].isna().all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--policy", "tmap"), "'tmap' is unknown (did you mean 'tamp'?)"),
        (("--policy", "gea", "--volume-mb", 100), "100 Mb is outside the range of the model of"),
        (("--policy", "gea", "--volume-mb", 0.5), "model of 'junction', 0.7 to 120 Mb"),
        (("--policy", "gea", "--volume-mb", 0), "0 Mb is outside"),
        (("--volume-mb", 8), "tamp chooses its own volumes"),
        (("--seeds", 0), "seeds: 0"),
        (("--first-seed", -1), "first_seed: -1"),
        (("--floor-ap", 35), "floor_ap: should be less than or equal to 1"),
        (("--policy", "gone.py:Mine"), "there is no file gone.py"),
        (("--policy", "mine.py"), "like mine.py:NAME"),
        (("--policy", "all", "--trace", "t.csv"), "--trace follows one policy"),
    ],
)
def test_bad_options_exit_2_with_the_cause(cli, options, cause):
    outcome = cli("simulate", TOWN, *options)
    assert (outcome.code, outcome.out) == (2, "")
    assert cause in outcome.err
