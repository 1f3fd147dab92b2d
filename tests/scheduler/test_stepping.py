"""A run that the caller steps, and users' policies: parameters, generators and array bids."""

import json
import pickle

import numpy as np
import pytest

from tamp import InputError
from tamp.scheduler import (
    ArrayPolicy,
    Decision,
    IndexPolicy,
    PolicySpec,
    Regions,
    RegionStates,
    Simulation,
    compare,
    make_policy,
    policy_names,
    register_policy,
    schedules,
    simulate,
)
from tamp.scheduler.policies import POLICIES
from tamp.scheduler.region import regions_of
from tamp.scheduler.simulator.reference import run_reference
from tamp.scheduler.simulator.simulation import evaluate, runs
from tests.scheduler.systems import FIXTURES, alike, town

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

MINE = """
from tamp.scheduler import IndexPolicy, register_policy

class Fixed(IndexPolicy):
    def __init__(self, scenario, mb=2.0, power=1):
        super().__init__(scenario)
        self.mb, self.power = mb, power

    def bid(self, region, state, slot):
        return state.aoi_slots * state.rate_mbps**self.power, self.mb
"""


def test_stepping_a_policy_gives_its_simulated_run():
    scenario = town(slots=200, scan_rate_hz=10)
    simulation, policy = Simulation(scenario, seed=3), make_policy("tamp", scenario)
    ap, ended = [], []
    while not simulation.done:
        seen = simulation.observe()
        busy = np.count_nonzero(seen.states.sending_mb)
        assert busy == scenario.capacity - seen.free_places == 7 - len(seen.idle)
        for task in simulation.ended:
            age = task.scan_age_slots + simulation.slot - task.start_slot
            assert seen.states.aoi_slots[task.region] == age
        ap.append(simulation.ap.mean())
        ended += simulation.ended
        simulation.step(policy.decide(seen))
    assert np.mean(ap) == pytest.approx(simulate(scenario, seeds=1, first_seed=3).mean_ap)
    (tasks,) = schedules(scenario, "tamp", range(3, 4))
    rows = zip(*tasks, tasks.scan_age_slots, strict=True)
    assert sorted(ended) == sorted(row for row in rows if row[2] < 200)
    assert pickle.loads(pickle.dumps(tasks)).scan_age_slots.any()
    with pytest.raises(InputError, match="has ended"):
        simulation.step([])


def test_an_observation_is_a_snapshot_that_cannot_change_the_run():
    simulation = Simulation(alike(count=2, capacity=1, slots=9))
    first, second = simulation.observe(tracks=lambda index: f"of {index}"), simulation.observe()
    for column in second.states:
        column[:] = 7
    simulation.step([Decision(region=1, volume_mb=8, bandwidth_share=1)])
    assert [(state.aoi_slots, state.tracks) for state in first.idle] == [(1, "of 0"), (1, "of 1")]
    later = simulation.observe()
    busy = RegionStates(*(column[1] for column in later.states))
    assert (busy.aoi_slots, busy.sending_mb, busy.start_slot) == (2, 8, 0)
    assert busy.previous_rate_mbps == first.idle[1].rate_mbps
    assert [(state.index, state.tracks) for state in later.idle] == [(0, None)]


def test_a_random_policy_runs_once_a_seed_on_a_seeded_generator():
    made = []

    class Lottery(IndexPolicy):
        def __init__(self, scenario):
            super().__init__(scenario)
            made.append(self)

        def bid(self, region, state, slot):
            return self.rng.random(), region.volumes_mb[0]

    scenario = alike(count=3, capacity=1, slots=60, rate_mbps=9, extraction_ms=5, detection_ms=5)
    evaluate(scenario, Lottery, range(2))
    assert len(made) == 2
    first, second = (tasks.region.tolist() for tasks in schedules(scenario, Lottery, range(2)))
    assert first != second
    assert next(schedules(scenario, Lottery, range(1, 2))).region.tolist() == second


class Everything(ArrayPolicy):
    """Reads every field, draws lots, and sends volumes that are no candidates."""

    def bids(self, regions, states, slot):
        self.seen = [*getattr(self, "seen", []), states]
        volumes_mb = 1 + 9 * self.rng.random(len(regions.v))
        volumes_mb[::2] = regions.volumes_mb[::2, 1]
        scores = regions.ap(states.scan_age_slots, volumes_mb) + sum(states) % 1
        return np.where(states.rate_mbps < 4, -np.inf, scores.round(1)), volumes_mb


@pytest.mark.parametrize("recorded", [False, True])
def test_an_array_policy_sees_and_does_the_same_in_both_simulators(recorded):
    scenario = town(slots=600, scan_rate_hz=30)
    if recorded:
        keys = {"rate_trace": FIXTURES / "fading.csv", "rate_mbps": None}
        scenario = scenario.replace(regions=[group.replace(**keys) for group in scenario.regions])
    fast, slow, keep = (
        Everything(scenario),
        Everything(scenario),
        {"trace": True, "log_tasks": True},
    )
    (compiled,) = runs(scenario, lambda _: fast, range(5, 6), **keep)
    readable = run_reference(scenario, regions_of(scenario), slow, 5, **keep)
    assert len(set(compiled.schedule.volume_mb)) > 2 * 7 + 64  # so spare rows are used again
    np.testing.assert_array_equal(fast.seen, slow.seen)
    for ours, theirs in zip(compiled, readable, strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_the_arrays_of_regions_agree_with_each_region():
    scenario = town()
    regions, ages = Regions(scenario), np.array([0, 1, 5, 9, 30, 77, 10**6])
    ap = regions.ap(ages, regions.volumes_mb.T)
    delays = regions.expected_delay_slots(regions.volumes_mb.T, ages + 1.0)
    for index, region in enumerate(regions_of(scenario)):
        age = ages[index]
        assert ap[:, index].tolist() == [region.ap(age, mb) for mb in region.volumes_mb]
        expected = [region.expected_delay_slots(mb, age + 1.0) for mb in region.volumes_mb]
        assert delays[:, index].tolist() == expected


def test_the_planner_bids_the_same_on_arrays():
    class OnArrays(ArrayPolicy):
        def bids(self, regions, states, slot):
            return planner.bids(states, slot)

    scenario = town(slots=400, volumes=5, scan_rate_hz=13)
    planner = make_policy("planner", scenario)
    assert simulate(scenario, OnArrays, seeds=1).mean_ap == (
        simulate(scenario, "planner", seeds=1).mean_ap
    )


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        ((np.nan, 5.0), "scored region 0 NaN in slot 0"),
        ((1.0, 500.0), "500 Mb is outside the range"),
        ((1.0, np.nan), "nan Mb is outside"),
        ((np.ones(3), 5.0), "for each of 7 regions"),
        (None, "a score and a volume"),
    ],
)
def test_wrong_array_bids_are_named(answer, cause):
    with pytest.raises(InputError, match=cause):
        simulate(town(), type("Wrong", (ArrayPolicy,), {"bids": lambda *_: answer}), seeds=1)


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "a,b.py").write_text(MINE)
    alike(count=4, capacity=2, volumes=3, slots=80).write("road.toml")


def test_policies_take_parameters_and_a_repeated_flag_runs_each(cli, mine):
    flags = ("--policy", "a,b.py:Fixed:mb=5:power=0", "--policy", "age-prio:volume_mb=5,tamp")
    printed = json.loads(cli("simulate", "road.toml", *flags, "--seeds", 2, "--json").out)
    own, twin, _ = printed["results"]
    assert (own["policy"], twin["volume_mb"]) == ("Fixed:mb=5:power=0", 5)
    assert printed["against"] == twin["policy"]
    spec = pickle.loads(pickle.dumps(PolicySpec.of("mine.py:Fixed:mb=1", mb=5, power=0)))
    scenario = alike(count=4, capacity=2, volumes=3, slots=80)
    assert simulate(scenario, spec, seeds=2).mean_ap == own["mean_ap"]
    assert simulate(scenario, "mine.py:Fixed", seeds=2).mean_ap != own["mean_ap"]


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (
            "all,mine.py:Fixed:weight=2",
            "unexpected keyword argument 'weight'; it takes scenario, mb",
        ),
        ("mine.py:Fixed:mb=1:mb=2", "a parameter twice"),
        ("mine.py:Fixed,a,b.py:Fixed", "two are called 'Fixed'"),
        ("gea:volume_mb=much", "'much' is not a number"),
        ("scene-planner", "run it with `tamp replay`"),
        ("gea,scene-planner", "run it with `tamp replay`"),
    ],
)
def test_a_wrong_choice_of_policy_is_named(cli, mine, policy, cause):
    outcome = cli("simulate", "road.toml", "--policy", policy)
    assert (outcome.code, outcome.out) == (2, "")
    assert cause in outcome.err


def test_a_registered_policy_joins_all_unless_it_sees_the_scene(monkeypatch):
    for name in ("oldest", "looking"):
        monkeypatch.setitem(POLICIES, name, None)  # so that they are gone afterwards

    @register_policy("oldest")
    class Oldest(ArrayPolicy):
        def bids(self, regions, states, slot):
            return states.aoi_slots, 3.0

    looking = register_policy("looking", type("Looking", (Oldest,), {"sees_scene": True}))
    scenario = alike(count=3, capacity=1, volumes=2, slots=40)
    names = compare(scenario, seeds=1, with_bound=False).table()["policy"].tolist()
    assert names == [*policy_names()]
    assert "oldest" in names
    assert "looking" not in names
    with pytest.raises(InputError, match="tamp replay"):
        simulate(scenario, lambda scenario: looking(scenario))
    with pytest.raises(InputError, match="is built in"):
        register_policy("tamp", Oldest)
