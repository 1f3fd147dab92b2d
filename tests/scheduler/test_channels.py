"""Links with memory: recorded ones and the Markov channel."""

import json
import tomllib
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tamp import InputError, TampWarning
from tamp.report.figures.timeline import timeline_figure
from tamp.scheduler import (
    ChannelSettings,
    IndexPolicy,
    RateTrace,
    RegionGroup,
    Scenario,
    TraceChannel,
    bound,
    compare,
    load_scenario,
    policy_names,
    register_channel,
    schedules,
    simulate,
)
from tamp.scheduler.channels import CHANNELS
from tamp.scheduler.channels.base import RecordedChannel
from tamp.scheduler.policies import BASELINES
from tamp.scheduler.region import regions_of
from tests.scheduler.systems import (
    CORRIDOR,
    FIXTURES,
    alike,
    assert_simulators_agree,
    fixed_mb,
    town,
    write_trace,
)

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

STORED = FIXTURES.parent / "formats" / "scenario-v2.toml"
BURSTS, FADING = FIXTURES / "bursts.up", FIXTURES / "fading.csv"
# 10 Mbit/s for 200 ms, nothing for 300 ms, then 4 Mbit/s for 500 ms: 4000 kbit in all.
HILLS = RateTrace.of([0, 200, 500, 1000], [10, 0, 4])


def on(count=1, group=(), **keys):
    return Scenario(regions=[RegionGroup(model=CORRIDOR, count=count, **dict(group))], **keys)


def markov(coherence_s, **keys):
    return {"channel": {"name": "markov", "coherence_s": coherence_s, **keys}}


def test_the_policy_sees_the_last_100_ms_and_at_least_a_hundredth_of_the_mean():
    seen = HILLS.seen_mbps(np.array([0, 5, 20, 25, 40, 60, 105]), slot_ms=10)
    assert seen == pytest.approx([4, 7, 10, 5, 0.04, 4, 7])


@pytest.mark.parametrize(
    ("start_ms", "kbit", "sending_ms"),
    [
        (0, 500, 50),
        (150, 500, 50),
        (150, 900, 450),
        (300, 40, 210),
        (900, 1400, 200),
        (0, 8100, 2010),
    ],
)
def test_sending_lasts_until_the_link_has_carried_the_message(start_ms, kbit, sending_ms):
    assert HILLS.sending_ms([start_ms, start_ms + 7000], kbit) == pytest.approx(sending_ms)


def test_sending_starts_after_extraction_and_a_stalled_task_keeps_its_place():
    link = {"channel": RecordedChannel(recording=HILLS)}
    scenario = on(2, link, capacity=1, slots=300, extraction_ms=20, detection_ms=10, budget_mb=99)
    region = regions_of(scenario)[0]
    # 16 Mb are 500 kbit on the air. From slot 14, 400 go before the outage and 100 after it.
    assert [region.task_delay_slots(16, 10, 0.5, 0.5, slot) for slot in (13, 14)] == [8, 40]
    assert region.mean_delay_slots(16) == pytest.approx(3 + 500 / 4 / 10)
    trace = simulate(scenario, "age-prio", volume_mb=16, seeds=1, trace=True).trace
    assert (trace.groupby("slot")["active"].sum() == 1).all()
    assert trace["stalled"].sum() >= 30
    assert (trace["stalled"] >= (trace["active"] & (trace["rate_mbps"].shift(-2) == 0.04))).all()


@settings(max_examples=40)
@given(
    steps=st.lists(st.tuples(st.floats(0.3, 400), st.sampled_from([0, 0.7, 12, 90])), max_size=9),
    slot_ms=st.sampled_from([10.0, 3.7, 250.0]),
    name=st.sampled_from(policy_names()[1:]),
    seed=st.integers(0, 2**40),
)
def test_compiled_simulator_equals_the_reference_on_traces(steps, slot_ms, name, seed):
    lengths_ms, rates = zip((7.0, 3.0), *steps * 20, strict=True)
    link = RecordedChannel(recording=RateTrace.of(np.cumsum([0, *lengths_ms]), rates))
    groups = [RegionGroup(model=CORRIDOR, count=3, channel=link), RegionGroup(model=CORRIDOR)]
    scenario = Scenario(regions=groups, capacity=2, slots=90, slot_ms=slot_ms, volumes=3)
    assert_simulators_agree(scenario, name, seed)


def test_simulators_agree_on_the_planner_over_every_kind_of_link():
    assert_simulators_agree(load_scenario(STORED), "planner")


def test_the_planner_keeps_a_tight_budget_on_a_trace_and_only_warns_of_the_floor():
    scenario = on(3, {"rate_trace": FADING}, slots=300, volumes=3, budget_mb=0.05, floor_ap=0.9)
    assert_simulators_agree(scenario, "planner")
    result = simulate(scenario, "planner", seeds=2)
    assert 0 < result.regions["volume_mb_per_slot"].max() <= 0.05
    assert any("misses the floor" in message for message in result.warnings)


@pytest.mark.parametrize("name", policy_names())
def test_a_constant_trace_equals_a_constant_rate(tmp_path, name):
    def run(policy=name, **group):
        scenario = on(5, group, capacity=2, slots=300, volumes=4)
        return simulate(scenario, policy, volume_mb=fixed_mb(name), seeds=2).ap_by_seed.tolist()

    (tmp_path / "steady.up").write_text("1\n2\n3\n")
    constant = run(rate_mbps=9.0)
    assert run(rate_trace=tmp_path / "steady.up", trace_mean_mbps=9) == constant
    assert run(rate_trace=write_trace(tmp_path / "steady.csv", [9, 9, 9])) == constant
    if name != "planner":  # and so does one that is played step by step
        assert run(**markov(0.1), rate_mbps=9.0) == constant


def test_regions_take_the_files_in_turn_from_places_that_only_the_seed_decides():
    scenario = on(3, {"rate_trace": [BURSTS, FADING]}, slots=200)

    def rates(policy, seed):
        result = simulate(
            scenario, policy, volume_mb=fixed_mb(policy), seeds=1, first_seed=seed, trace=True
        )
        return result.trace["rate_mbps"].to_numpy().reshape(-1, 3).T

    first = rates("tamp", 0)
    assert (first == rates("gea", 0)).all()
    assert (first != rates("tamp", 1)).any(axis=1).all()
    assert first[1].max() == pytest.approx(22)
    assert set(first[0]) == set(first[2]) and first[0].tolist() != first[2].tolist()


def test_an_outage_is_not_starvation_but_neglect_is(tmp_path):
    link = {"rate_trace": write_trace(tmp_path / "link.csv", [0, 10, 12, 10, 0], step_s=2)}
    served = simulate(on(2, link, slots=2000), "age-prio", volume_mb=4, seeds=2)
    assert served.regions["peak_aoi_s"].min() > 4 and served.starved_regions == 0

    class Favourite(IndexPolicy):
        def bid(self, region, state, slot):
            return (1.0, 4.0) if state.index == 0 or slot < 1300 else None

    assert simulate(on(2, link, slots=2000), Favourite, seeds=1).starved_regions == 1


def test_no_bound_is_given_for_a_link_with_memory(cli):
    with pytest.raises(InputError, match=r"no bound .* 'corridor' has a recorded channel"):
        bound(load_scenario(STORED))
    for options in (("--bound",), ("--policy", "all")):
        printed = json.loads(cli("simulate", STORED, *options, "--seeds", 1, "--json").out)
        assert printed["upper_bound_ap"] is None
        assert "there is no bound" in printed["no_bound"]
    text = cli("simulate", STORED, "--policy", "all", "--seeds", 1).out
    assert "there is no bound" in text and "of bound" not in text


def test_a_traces_mean_does_not_depend_on_the_order_of_summing():
    rng = np.random.default_rng(0)
    rates = rng.uniform(0, 20, 1000)
    assert (
        len({RateTrace.of(range(1001), rng.permutation(rates)).mean_mbps for _ in range(20)}) == 1
    )


def test_the_planner_does_not_see_the_future_of_its_link(tmp_path):
    """Two recordings differ only after a point. Up to there, the decisions are the same."""
    rates = np.random.default_rng(0).choice([0, 3, 9, 20], 400)
    altered = np.concatenate([rates[:300], rates[300:][::-1]])

    def tasks(name, rates):
        link = {"rate_trace": write_trace(tmp_path / name, rates), "planner_trace": FADING}
        scenario = on(1, link, slots=4000, volumes=4)
        seen = simulate(scenario, "planner", seeds=1, first_seed=1, trace=True).trace["rate_mbps"]
        (schedule,) = schedules(scenario, "planner", range(1, 2))
        return seen, list(zip(schedule.start_slot, schedule.volume_mb, strict=True))

    (seen, first), (other_seen, other) = tasks("a.csv", rates), tasks("b.csv", altered)
    parting = np.flatnonzero(~np.isclose(seen, other_seen))[0]
    before = [task for task in first if task[0] < parting]
    assert len(before) > 20
    assert before == other[: len(before)] and first != other


def test_the_planner_leads_on_a_path_that_it_has_not_seen():
    link = markov(0.3, outage_share=0.15)
    scenario = on(12, link, capacity=3, slots=2000, volumes=10, budget_mb=0.4)
    planner, *others = compare(scenario, policies=["planner", *BASELINES], seeds=4).results
    assert planner.mean_ap > 1.01 * max(other.mean_ap for other in others)
    assert (planner.regions["volume_mb_per_slot"] <= 0.4).all()


def test_the_markov_channel_has_its_distribution_and_its_coherence_time():
    (region,) = regions_of(on(1, markov(0.5, outage_share=0.2)))
    trace = region.channel.trace(region)
    rates = trace.rates_mbps[np.searchsorted(trace.times_ms, np.arange(1, trace.period_ms, 50)) - 1]
    assert (rates == 0).mean() == pytest.approx(0.2, abs=0.005)
    assert np.quantile(rates[rates > 0], [0, 0.5, 1]) == pytest.approx([1, 10.5, 20], abs=0.1)
    assert np.corrcoef(rates[:-10], rates[10:])[0, 1] == pytest.approx(np.exp(-1), abs=0.03)
    assert region.channel.for_training().trace(region) != trace
    (reseeded,) = regions_of(on(1, markov(0.5, outage_share=0.2, seed=1)))
    assert reseeded.channel.trace(reseeded) != trace


def test_a_channel_with_its_own_sending_runs_its_own_code_and_has_no_planner():
    class Hills(TraceChannel):
        name: str = "hills"

        def trace(self, region):
            return HILLS

    class Instant(Hills):
        def sending_slots(self, *_):
            return 0.0

    scenario = on(1, {"channel": Instant()}, slots=60, volumes=2, extraction_ms=5, detection_ms=5)
    assert set(next(schedules(scenario, "gea", range(1), 1.0)).delay_slots) == {1}
    with pytest.warns(TampWarning, match="the planner cannot learn this channel"):
        assert len(compare(scenario, seeds=1).results) == 7
    assert simulate(on(1, {"channel": Hills()}, slots=60, volumes=2), "planner").mean_ap > 0


def test_version_2_opens_and_is_written_only_where_it_is_needed(tmp_path):
    def written(scenario):
        scenario.write(tmp_path / "city.toml")
        return tomllib.loads((tmp_path / "city.toml").read_text())["version"]

    stored = load_scenario(STORED)
    channels = [region.channel for region in regions_of(stored)]
    assert [channel.name for channel in channels] == 3 * ["recorded"] + 2 * ["markov"] + ["uniform"]
    assert (channels[0].recording.mean_mbps, channels[3].coherence_s) == (8, 0.4)
    assert (written(town()), written(stored)) == (1, 2)
    assert regions_of(load_scenario(tmp_path / "city.toml")) == regions_of(stored)


@pytest.mark.parametrize(
    ("group", "cause"),
    [
        ({"rate_trace": "gone.up"}, "rate_trace: there is no trace file gone.up"),
        ({"rate_trace": []}, "not an empty list"),
        ({"trace_mean_mbps": 5}, "trace_mean_mbps: needs a rate_trace"),
        ({"rate_trace": FADING, "trace_mean_mbps": 0}, "should be above 0"),
        ({"rate_trace": FADING, "rate_mbps": 5}, "rate_mbps: give this or rate_trace"),
        ({"rate_trace": FADING, "planner_trace": [FADING, BURSTS]}, "one for each rate_trace"),
        ({"channel": "markow"}, "did you mean 'markov'"),
        ({"channel": "markov"}, "'coherence_s' is missing"),
        (markov(0.1, outages=0.1), "did you mean 'outage_share'"),
    ],
)
def test_an_impossible_link_is_named(group, cause):
    with pytest.raises(InputError, match=cause):
        on(1, group)


def test_a_trace_is_a_key_of_a_group_or_a_flag():
    with pytest.raises(InputError, match=r"put it below a \[\[regions"):
        alike(rate_trace=FADING)
    flags = ChannelSettings(rate_trace=[BURSTS, FADING, BURSTS], trace_mean_mbps=6)
    links = [region.channel.recording for region in regions_of(town().with_channel(flags))]
    assert [link.period_ms for link in links] == [700, 1800, 700, 700, 1800, 700, 700]
    assert {link.mean_mbps for link in links} == {6}


def test_the_plot_shows_rates_tasks_stalls_and_ages(cli, tmp_path):
    result = simulate(on(2, {"rate_trace": FADING}, slots=300), seeds=1, trace=True)
    rate_axes, age_axes = timeline_figure(result, seconds=2).axes[2:]
    rows = result.trace.query("region == 1 and slot < 200")
    assert rate_axes.patches[0].get_data().values.tolist() == rows["rate_mbps"].tolist()
    assert age_axes.patches[0].get_data().values == pytest.approx(rows["aoi_slots"] / 100)
    for bars, column in zip(rate_axes.collections, ("active", "stalled"), strict=True):
        drawn_s = sum(path.get_extents().width for path in bars.get_paths())
        assert 0 < drawn_s == pytest.approx(rows[column].sum() / 100)

    alike(slots=50).write(tmp_path / "one.toml")
    assert cli("simulate", tmp_path / "one.toml", "--plot", tmp_path / "run.1.pdf").code == 0
    assert (tmp_path / "run.1.pdf").read_bytes().startswith(b"%PDF")
    refused = cli("simulate", tmp_path / "one.toml", "--plot", "run.doc")
    assert (refused.code, refused.out) == (2, "") and "must end in .png" in refused.err


def test_a_slow_markov_channel_takes_memory_by_the_length_of_the_run():
    simulate(on(2, markov(0.1), slots=10, volumes=2), "gea", volume_mb=4, seeds=1)  # compiles
    scenario = on(2, markov(200), slots=300, volumes=2)
    tracemalloc.start()
    try:
        simulate(scenario, "gea", volume_mb=4, seeds=2)
        assert tracemalloc.get_traced_memory()[1] < 20e6  # its period alone would take 160 MB
    finally:
        tracemalloc.stop()
    assert_simulators_agree(scenario, "gea")
    region = regions_of(scenario)[0]
    assert region.channel.for_training().period_slots(region) < 2**21


def test_flags_scale_and_read_a_scenarios_own_traces(cli, tmp_path):
    def mean_ap(group, *flags):
        on(2, group, slots=100, volumes=2).write(tmp_path / "road.toml")
        outcome = cli("simulate", tmp_path / "road.toml", "--seeds", 1, "--json", *flags)
        return json.loads(outcome.out)["mean_ap"]

    keys = {"rate_trace": FADING, "trace_mean_mbps": 0.5, "trace_reading": "before"}
    flags = ("--trace-mean-mbps", 0.5, "--trace-reading", "before")
    as_recorded = {"rate_trace": FADING}
    assert mean_ap(keys) == mean_ap(as_recorded, *flags) < mean_ap(as_recorded)


def test_a_registered_channel_is_named_in_a_scenario_and_replaces_no_built_in_one(monkeypatch):
    class Hills(TraceChannel):
        name: str = "hills"

        def trace(self, region):
            return HILLS

    monkeypatch.setitem(CHANNELS, "hills", type("Earlier", (), {}))  # and removed afterwards
    assert register_channel(Hills) is Hills
    assert on(1, {"channel": "hills"}).regions[0].channels == (Hills(),)
    with pytest.raises(InputError, match="'markov' is a built-in channel"):
        register_channel(type("Other", (CHANNELS["markov"],), {"__module__": __name__}))
    with pytest.raises(InputError, match="should be a Channel with a field like"):
        register_channel(TraceChannel)
