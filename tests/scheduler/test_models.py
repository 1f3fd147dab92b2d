"""Models of tracked boxes, with a plateau, or with one volume."""

import json

import pytest

from tamp import InputError, TampWarning
from tamp.scheduler import (
    RegionGroup,
    Scenario,
    bound,
    compare,
    load_scenario,
    make_policy,
    policy_names,
    simulate,
)
from tests.scheduler.systems import CORRIDOR, alike, write_model, write_table

pytestmark = pytest.mark.filterwarnings("ignore:.*(starves|older|budget)")

SMALL = {"count": 4, "capacity": 2, "volumes": 4, "slots": 400}
HILL = {"low": 0.1, "high": 0.9, "slope": 1.2, "midpoint": 18.0}
HILL |= {"floor": 0.1, "half_life": 0.25, "sharpness": 4.0}


@pytest.fixture
def tracked(tmp_path):
    return write_model(tmp_path / "tracked.json", compensated=True)


def test_a_tracked_model_gets_no_assumed_compensation(tracked):
    result = simulate(alike(tracked, **SMALL), "gea", seeds=2)
    bare = simulate(alike(compensation=False, **SMALL), "gea", seeds=2)
    assert result.mean_ap == bare.mean_ap < simulate(alike(**SMALL), "gea", seeds=2).mean_ap
    assert [one.to_dict()["compensation"] for one in (result, bare)] == ["tracked", "none"]
    assert result.warnings == ()
    ceilings = [bound(one.scenario).upper_bound_ap for one in (result, bare)]
    assert ceilings[0] == ceilings[1]


def test_only_the_tracked_model_of_a_mix_goes_without(tracked):
    def ap(*models, **keys):
        scenario = Scenario(regions=[RegionGroup(model=one) for one in models], slots=99, **keys)
        return simulate(scenario, "gea", volume_mb=8, seeds=1).regions["ap"].tolist()

    assumed, bare = ap(CORRIDOR, CORRIDOR), ap(CORRIDOR, CORRIDOR, compensation=False)
    assert ap(CORRIDOR, tracked) == [assumed[0], bare[1]]


def test_asking_for_compensation_twice_is_called_out(cli, tracked, tmp_path):
    path = tmp_path / "city.toml"
    alike(tracked, **SMALL).replace(slots=50).write(path)
    quiet = cli("simulate", path, "--policy", "gea", "--floor-ap", 0)
    assert "compensation by a tracker fed every frame" in quiet.out
    assert "twice" not in quiet.err
    path.write_text("compensation = true\n" + path.read_text())
    asked = cli("simulate", path, "--policy", "gea", "--floor-ap", 0)
    assert f"would compensate {tracked} twice" in asked.err
    assert asked.out == quiet.out
    with pytest.warns(TampWarning, match="twice"):
        bound(load_scenario(path))


def test_every_policy_and_the_bound_take_a_sigmoid_hill(tmp_path):
    model = write_model(tmp_path / "hill.json", model="sigmoid-hill")
    model.write_text(json.dumps(json.loads(model.read_text()) | {"parameters": HILL}))
    table = compare(alike(model, **SMALL | {"slots": 2000}), seeds=2).table()
    assert table["share_of_bound"].between(0.5, 1).all()
    assert table["share_of_bound"].iloc[0] == table["share_of_bound"].max() > 0.97


@pytest.mark.parametrize("with_a_range", [False, True])
def test_a_model_with_one_volume_sends_it_under_every_policy(tmp_path, with_a_range):
    models = [
        write_table(tmp_path / f"{mb}.json", [0, 0.2, 0.6], [mb], [[0.8], [0.5], [0.1]])
        for mb in (0.05, 200.0)
    ]
    groups = [RegionGroup(model=one, count=2) for one in models + [CORRIDOR] * with_a_range]
    scenario = Scenario(regions=groups, capacity=2, volumes=3, slots=600, rate_mbps=(20, 90))
    comparison = compare(scenario.replace(budget_mb=50), seeds=1)
    assert tuple(one.policy for one in comparison.results) == policy_names()
    for result in comparison.results:
        assert result.mean_ap < comparison.bound.upper_bound_ap

        def reference(scenario, result=result):
            return make_policy(result.policy, scenario, volume_mb=result.volume_mb)

        again = simulate(result.scenario, reference, seeds=1, trace=True)
        assert again.mean_ap == result.mean_ap
        assert set(again.trace.query("region < 2")["started_mb"]) <= {0, 0.05}
    assert comparison.results[0].mean_ap > 0.95 * comparison.bound.upper_bound_ap
    with pytest.raises(InputError, match="1000 Mb is outside"):
        simulate(scenario, "gea", volume_mb=1000)
