import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tamp import InputError, TampWarning
from tamp.scheduler import (
    Channel,
    Decision,
    IndexPolicy,
    RegionGroup,
    Scenario,
    load_scenario,
    make_policy,
    policy_names,
    schedules,
    simulate,
)
from tamp.scheduler.channels import CHANNELS
from tamp.scheduler.draws import stream_of, uniforms
from tamp.scheduler.policies import BASELINES, POLICIES
from tamp.scheduler.region import regions_of
from tamp.scheduler.simulator.arrays import Rule
from tamp.scheduler.simulator.compiled import CompiledSimulator
from tests.scheduler.systems import (
    CORRIDOR,
    INTERSECTION,
    alike,
    assert_simulators_agree,
    fixed_mb,
    town,
    write_model,
    write_table,
)

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

delays = st.tuples(st.sampled_from([0.0, 2.0, 10.0]), st.sampled_from([0.0, 8.0, 30.0]))
rates = st.sampled_from([(1.0, 20.0), (12.5, 12.5), (0.2, 3.0)])
scan_rates = st.none() | st.sampled_from([10.0, 30.0, 2.3, 500.0])
groups = st.builds(
    RegionGroup,
    model=st.sampled_from([CORRIDOR, INTERSECTION]),
    count=st.integers(1, 6),
    budget_mb=st.none() | st.floats(0.05, 3),
    v=st.none() | st.floats(0, 0.01),
    rate_mbps=st.none() | rates,
    extraction_ms=st.none() | delays,
    compression=st.none() | st.just(5.0),
    scan_rate_hz=scan_rates,
)
scenarios = st.builds(
    Scenario,
    regions=st.lists(groups, min_size=1, max_size=3),
    slots=st.integers(1, 120),
    slot_ms=st.sampled_from([10.0, 4.0, 250.0]),
    capacity=st.integers(1, 9),
    rate_mbps=rates,
    detection_ms=delays,
    compensation=st.booleans(),
    volumes=st.integers(2, 6),
    scan_rate_hz=scan_rates,
)
unplanned = st.sampled_from([name for name in policy_names() if name != "planner"])


@settings(max_examples=80)
@given(scenarios, unplanned, st.integers(0, 2**40))
def test_compiled_simulator_equals_the_reference_one(scenario, name, seed):
    assert_simulators_agree(scenario, name, seed)


@pytest.mark.parametrize("name", policy_names())
def test_simulators_agree_on_a_table_and_past_its_last_age(tmp_path, name):
    rows = [[0.4, 0.8], [0.3, 0.5], [0.2, 0.25], [0.2, 0.2]]
    model = write_table(tmp_path / "table.json", [0, 0.05, 0.1, 0.2], [2.0, 20.0], rows, sensors=3)
    assert_simulators_agree(alike(model, 14, capacity=2, volumes=4, slots=300), name)


@pytest.mark.parametrize(
    "changes", [{"budget_mb": 0.1}, {"floor_ap": 0.5}, {"rate_mbps": 8.0}, {"scan_rate_hz": 13}]
)
def test_simulators_agree_on_the_planner(changes):
    assert_simulators_agree(town(slots=400, volumes=5, **changes), "planner")


@given(scenarios, unplanned)
def test_the_rules_hold_in_every_slot(scenario, name):
    result = simulate(scenario, name, volume_mb=fixed_mb(name), seeds=1, trace=True)
    trace = result.trace
    assert trace.groupby("slot")["active"].sum().max() <= scenario.capacity
    assert trace["ap"].mean() == pytest.approx(result.mean_ap)
    for (_, own), region in zip(trace.groupby("region"), regions_of(scenario), strict=True):
        age, shown_mb, queue_mb, task = 1, region.volumes_mb[0], 0.0, None
        for row in own.itertuples():
            if task and (not row.active or row.started_mb):
                age = row.slot - task.slot + getattr(task, "scan_age_slots", 0)
                shown_mb, task = task.started_mb, None
            assert (row.aoi_slots, row.shown_mb, row.queue_mb) == (age, shown_mb, queue_mb)
            assert region.rate_mbps[0] <= row.rate_mbps <= region.rate_mbps[1]
            if row.started_mb:
                region.check_volume(row.started_mb)
                assert getattr(row, "scan_age_slots", 0) < age  # a scan is sent once
                task = row
            assert row.active == bool(task)
            age, queue_mb = age + 1, max(queue_mb + row.started_mb - region.budget_mb, 0)


def test_a_run_worked_out_by_hand():
    # 8 Mb / 32 at 25 Mbps is 10 ms; with 20 ms of processing a task is exactly three slots.
    keys = {"rate_mbps": 25, "extraction_ms": 15, "detection_ms": 5, "budget_mb": 9}
    scenario = alike(count=2, capacity=1, slots=10, **keys)
    result = simulate(scenario, "age-prio", volume_mb=8, seeds=1, trace=True)
    ages = result.trace.pivot(index="region", columns="slot", values="aoi_slots")
    assert ages.to_numpy().tolist() == [
        [1, 2, 3, 3, 4, 5, 6, 7, 8, 3],
        [1, 2, 3, 4, 5, 6, 3, 4, 5, 6],
    ]
    assert result.mean_volume_mb_per_slot == 4 * 8 / 20
    assert result.mean_aoi_s == pytest.approx((42 + 39) / 20 * 0.01)
    assert result.regions["task_share"].tolist() == [0.5, 0.5]
    assert result.mean_ap_ci95 is None
    (tasks,) = schedules(scenario, "age-prio", range(1), 8)
    assert [part.tolist() for part in tasks] == [[0, 1, 0, 1], [0, 3, 6, 9], [3, 6, 9, 12], [8] * 4]
    assert tasks.delay_slots.tolist() == [3] * 4


def test_schedules_are_those_of_the_simulated_runs():
    result = simulate(town(slots=200), "gea", seeds=2, first_seed=3, trace=True)
    first, second = schedules(town(slots=200), "gea", result.seeds)
    started = result.trace.query("started_mb > 0")[["region", "slot", "started_mb"]]
    assert ([first.region, first.start_slot, first.volume_mb] == started.to_numpy().T).all()
    sent_mb = first.volume_mb.sum() + second.volume_mb.sum()
    assert sent_mb / (2 * 200 * 7) == pytest.approx(result.mean_volume_mb_per_slot)


def test_policies_meet_the_same_draws_whatever_the_horizon_or_size():
    first = simulate(town(slots=50), "tamp", seeds=1, first_seed=7, trace=True).trace
    other = simulate(alike(count=2, slots=30), "gea", seeds=1, first_seed=7, trace=True).trace
    shared = first[(first["slot"] < 30) & (first["region"] < 2)]
    assert shared["rate_mbps"].tolist() == other["rate_mbps"].tolist()


def test_draws_are_uniform_and_independent():
    draws = [uniforms(stream_of(seed), slot, 4000).T for seed in (0, 1) for slot in (0, 1)]
    rows = np.concatenate(draws)
    assert min(stats.kstest(row, "uniform").pvalue for row in rows) > 1e-3
    assert abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.06


def test_interval_is_students_over_seeds():
    result = simulate(town(slots=300), seeds=6)
    low, high = stats.ttest_1samp(result.ap_by_seed, 0).confidence_interval()
    assert result.mean_ap_ci95 == pytest.approx((high - low) / 2)
    later = simulate(town(slots=300), seeds=2, first_seed=4)
    assert later.ap_by_seed.tolist() == result.ap_by_seed[4:].tolist()


def test_a_groups_own_budget_holds_for_it_alone():
    poor, rich = RegionGroup(model=CORRIDOR, budget_mb=0.1), RegionGroup(model=CORRIDOR)
    result = simulate(Scenario(regions=[poor, rich]), "age-prio", volume_mb=4, seeds=2)
    assert result.regions["budget_mb"].tolist() == [0.1, 2.0]
    assert result.regions["volume_mb_per_slot"][0] == pytest.approx(0.1, abs=0.001)
    assert result.regions["volume_mb_per_slot"][1] > 0.5


def test_starvation_is_called_out():
    scenario = alike(count=3, capacity=1, rate_mbps=10, budget_mb=50)  # ties: region 0 always wins
    with pytest.warns(TampWarning) as caught:
        result = simulate(scenario, "rate-prio", volume_mb=8, seeds=2)
    assert "starves regions 1, 2 in 2 of 2 runs" in str(caught[0].message)
    assert result.regions["starved_share_of_seeds"].tolist() == [0, 1, 1]
    # Ages 1..5000 slots, of which 100 are within the fitted second, in two regions of three.
    assert result.beyond_fitted_ages == pytest.approx(2 / 3 * 4900 / 5000)
    assert "65% of the time at ages older" in str(caught[1].message)


def test_a_missed_budget_and_floor_are_called_out():
    result = simulate(town(v=0, budget_mb=0.05, floor_ap=0.9), "tamp-monotone", seeds=1)
    assert result.regions_over_budget == 7
    assert "misses the budget of regions 0, 1, 2, 3, 4 and 2 more" in result.warnings[0]
    assert "misses the floor of 0.9" in result.warnings[1]


def test_a_fair_policy_within_budget_gets_no_warning(tmp_path):
    model = write_model(tmp_path / "typed.json", aoi_range_s=None)
    result = simulate(alike(model, 20), "rate-prio", volume_mb=8, seeds=5)
    assert (result.warnings, result.beyond_fitted_ages) == ((), None)


def test_a_baseline_without_a_volume_gets_its_best():
    scenario = town(slots=1000)
    best = simulate(scenario, "gea", seeds=3)
    others = [simulate(scenario, "gea", volume_mb=mb, seeds=3) for mb in np.geomspace(0.7, 90, 30)]
    assert best.mean_ap >= max(other.mean_ap for other in others) - 1e-3


def test_a_new_policy_is_one_line_of_registration(monkeypatch):
    class Smallest(IndexPolicy):
        def bid(self, region, state, slot):
            return state.aoi_slots, region.volumes_mb[0]

    monkeypatch.setitem(POLICIES, "smallest", Smallest)
    scenario = alike(count=4, capacity=1, slots=200)
    twin = simulate(scenario, "age-prio", volume_mb=0.4, seeds=2)
    assert simulate(scenario, "smallest", seeds=2).mean_ap == twin.mean_ap


@pytest.mark.parametrize(
    ("name", "method", "answer"),
    [
        ("tamp", "decide", []),
        ("tamp", "bid", None),
        ("tamp-monotone", "utility", -1.0),
        ("gea", "score", 0.0),
        ("max-weight", "bid", None),
    ],
)
def test_a_registered_subclass_runs_its_own_code(monkeypatch, name, method, answer):
    registry = BASELINES if name in BASELINES else POLICIES
    mine = type("Mine", (registry[name],), {method: lambda *_: answer})
    monkeypatch.setitem(registry, "mine", mine)
    scenario, options = town(slots=60), {"volume_mb": fixed_mb(name), "seeds": 1}
    by_hand = simulate(
        scenario, lambda one: make_policy("mine", one, volume_mb=fixed_mb(name)), seeds=1
    )
    assert simulate(scenario, "mine", **options).mean_ap == by_hand.mean_ap
    assert simulate(scenario, name, **options).mean_ap != by_hand.mean_ap


@pytest.mark.parametrize("code", [-1, 8])
def test_the_kernel_refuses_a_policy_that_it_does_not_have(code):
    with pytest.raises(ValueError, match="no policy of this code"):
        CompiledSimulator(town()).run(Rule(code), slots=1, seed=0)


def test_a_new_channel_is_one_line_of_registration(monkeypatch, tmp_path):
    class Queued(Channel):
        wait_slots: int

        def rate_mbps(self, region, slot, draw):
            return 1.0 + slot

        def sending_slots(self, region, slot, extraction_ms, volume_mb, rate_mbps):
            return self.wait_slots

    monkeypatch.setitem(CHANNELS, "queued", Queued)
    group = RegionGroup(model=CORRIDOR, channel={"name": "queued", "wait_slots": 3})
    Scenario(regions=[group], slots=9, extraction_ms=5, detection_ms=5).write(tmp_path / "s.toml")
    scenario = load_scenario(tmp_path / "s.toml")
    trace = simulate(scenario, "gea", volume_mb=1, seeds=1, trace=True).trace
    assert trace["rate_mbps"].tolist() == [*range(1, 10)]
    assert np.flatnonzero(trace["started_mb"]).tolist() == [0, 4, 8]


@pytest.mark.parametrize(
    ("decisions", "cause"),
    [
        ([(0, 5.0, 0.5), (1, 5.0, 0.5), (2, 5.0, 0.5)], "slot 0: 3 tasks for 2 free places"),
        ([(0, 5.0, 0.5), (0, 5.0, 0.5)], "slot 0: region 0 is at work already"),
        ([(0, 50.0, 0.5)], "slot 1: region 0 is at work already"),
        ([(-1, 5.0, 0.5)], "no region -1"),
        ([(0, 500.0, 0.5)], "500 Mb is outside the range of the model of 'corridor'"),
        ([(0, float("nan"), 0.5)], "nan Mb is outside"),
        ([(0, 5.0, 1.0)], "equal share 1/2"),
    ],
)
def test_a_policy_that_breaks_a_rule_is_stopped(decisions, cause):
    class Stubborn:
        def __init__(self, scenario):
            pass

        def decide(self, observation):
            return [Decision(region=r, volume_mb=b, bandwidth_share=s) for r, b, s in decisions]

    with pytest.raises(InputError, match=cause):
        simulate(town(), Stubborn, seeds=1)


def test_a_policy_object_is_refused_because_seeds_would_share_its_state():
    with pytest.raises(InputError, match="fresh one"):
        simulate(town(), make_policy("tamp", town()))
