"""Sensors that scan, and what a result says of its assumptions."""

import _thread
import json
import threading
import time

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tamp import InputError
from tamp.pipeline import ReplaySettings
from tamp.scheduler import (
    ChannelSettings,
    RegionGroup,
    Scenario,
    bound,
    compare,
    load_scenario,
    policy_names,
    schedules,
    simulate,
)
from tamp.scheduler.policies import BASELINES
from tamp.scheduler.simulator import compiled
from tests.scheduler.systems import (
    CORRIDOR,
    FIXTURES,
    TOWN,
    alike,
    assert_simulators_agree,
    fixed_mb,
    town,
    write_model,
)

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

FADING = FIXTURES / "fading.csv"


def test_a_scanning_region_worked_out_by_hand():
    # A task takes three slots, and a scan ends in every tenth.
    keys = {"rate_mbps": 25, "extraction_ms": 15, "detection_ms": 5, "budget_mb": 9}
    scenario = alike(slots=50, scan_rate_hz=10, **keys)
    trace = simulate(scenario, "age-prio", volume_mb=8, seeds=1, trace=True).trace
    scans = np.flatnonzero(trace["scan_age_slots"] == 0)
    assert np.diff(scans).tolist() == [10] * 4
    assert np.flatnonzero(trace["started_mb"]).tolist() == scans.tolist()
    assert trace["aoi_slots"][scans[0] + 3 :][:11].tolist() == [*range(3, 13), 3]


@pytest.mark.parametrize("rate_hz", [10, 7, 30])
def test_scans_keep_their_rate_and_their_phase_belongs_to_the_seed(rate_hz):
    scenario = alike(count=200, slots=1000, scan_rate_hz=rate_hz)
    ages = [
        simulate(scenario, "gea", volume_mb=mb, seeds=1, first_seed=seed, trace=True)
        .trace["scan_age_slots"]
        .to_numpy()
        .reshape(1000, 200)
        for mb, seed in ((2, 0), (9, 0), (2, 1))
    ]
    assert ((ages[0] == 0).sum(axis=0) == 10 * rate_hz).all()
    assert (ages[0] == ages[1]).all()
    assert (ages[0] != ages[2]).any()
    assert ages[0][0].mean() == pytest.approx(ages[0].mean(), rel=0.2)


@pytest.mark.parametrize("name", policy_names())
def test_no_policy_sends_a_scan_twice(name):
    (tasks,) = schedules(
        town(slots=400, volumes=5, scan_rate_hz=13), name, range(1), fixed_mb(name)
    )
    scans = pd.DataFrame({"region": tasks.region, "slot": tasks.start_slot - tasks.scan_age_slots})
    assert tasks.scan_age_slots.any()
    assert not scans.duplicated().any()


def test_a_scan_in_every_slot_is_the_papers_system_and_has_its_bound():
    scenario = town(slots=200, volumes=3)
    assert simulate(scenario, scan_rate_hz=100).mean_ap == simulate(scenario).mean_ap
    assert bound(scenario.replace(scan_rate_hz=5)).upper_bound_ap == bound(scenario).upper_bound_ap


@pytest.mark.parametrize("rate_hz", [2, 7, 20])
def test_the_planner_leads_at_any_scan_rate(rate_hz):
    scenario = town(slots=1000, volumes=12, scan_rate_hz=rate_hz)
    table = compare(scenario, policies=["planner", *BASELINES], with_bound=False, seeds=6).table()
    assert table["lead"][0] > table["lead_ci95"][0]


def test_the_planner_plans_with_scans_on_a_recorded_link():
    scenario = town(slots=600, volumes=4, scan_rate_hz=7)
    scenario = scenario.with_channel(ChannelSettings(rate_trace=FADING))
    assert_simulators_agree(scenario, "planner")
    assert compare(scenario, policies=["planner", "gea"], seeds=4).table()["lead"][0] > 0


def test_an_independent_simulator_agrees_and_its_index_policy_is_beaten(shared):
    folder = shared / "scheduler"
    scenario = load_scenario(folder / "scan-clock.toml")
    *baselines, gain = pd.read_csv(folder / "expected-scan-clock.csv").itertuples()
    for row in baselines:
        result = simulate(scenario, row.policy, volume_mb=row.volume_mb)
        assert result.mean_ap == pytest.approx(row.mean_ap, abs=row.mean_ap_sd_between_seeds / 2)
    assert simulate(scenario, "planner").mean_ap > gain.mean_ap + 0.01


def test_version_3_opens_and_is_written_only_for_its_keys(tmp_path):
    scenario = load_scenario(FIXTURES.parent / "formats" / "scenario-v3.toml")
    line = simulate(scenario, seeds=1).assumptions
    assert "scans at 10 Hz [penalty-v1], scans at 20 Hz [penalty-codec-v2]; 8-fold" in line
    assert simulate(scenario, seeds=1, scan_rate_hz=4).assumptions.startswith(
        "Assumes: scans at 4 Hz; "
    )
    squeezed = Scenario(regions=[RegionGroup(model=CORRIDOR, compression=2)])
    for version, written in ((3, scenario), (3, squeezed), (3, alike(scan_rate_hz=9)), (1, town())):
        written.write(tmp_path / "s.toml")
        assert f"version = {version}\n" in (tmp_path / "s.toml").read_text()
        assert simulate(load_scenario(tmp_path / "s.toml"), seeds=1).mean_ap == (
            simulate(written, seeds=1).mean_ap
        )


@pytest.mark.parametrize("rate_hz", [0, -10, "nan"])
def test_a_scan_rate_must_be_positive(cli, rate_hz):
    assert "scan_rate_hz: should be above 0" in cli("simulate", TOWN, "--scan-rate-hz", rate_hz).err
    with pytest.raises(InputError, match="scan_rate_hz"):
        RegionGroup(model=CORRIDOR, scan_rate_hz=rate_hz)


@pytest.mark.parametrize("policy", ["tamp", "tamp,gea"])
def test_a_result_starts_with_its_assumptions(cli, policy):
    command = ("simulate", TOWN, "--policy", policy, "--seeds", 1, "--scan-rate-hz", 10)
    first = cli(*command).out.splitlines()[0]
    assert first == json.loads(cli(*command, "--json").out)["assumptions"]
    for words in ("10 Hz", "32-fold compression", "the paper's latency", "1 to 20 Mbit/s"):
        assert words in first


def test_leads_are_paired_by_seed():
    policies = ["tamp", "age-prio:volume_mb=30", "gea:volume_mb=6"]
    comparison = compare(town(slots=200), policies=policies, with_bound=False, seeds=5)
    own, _, best = comparison.results
    assert comparison.against is best
    low, high = stats.ttest_rel(own.ap_by_seed, best.ap_by_seed).confidence_interval()
    row = comparison.table().iloc[0]
    assert (row.lead - row.lead_ci95, row.lead + row.lead_ci95) == pytest.approx((low, high))


def test_each_group_has_its_compression_and_a_codecs_bytes_have_none(tmp_path):
    coded = write_model(tmp_path / "coded.json", version=2, codec="transform")
    groups = [
        RegionGroup(model=CORRIDOR),
        RegionGroup(model=CORRIDOR, compression=8),
        RegionGroup(model=coded, compression=8),
    ]
    scenario = Scenario(regions=groups, slots=1, rate_mbps=25, extraction_ms=0, detection_ms=0)
    (tasks,) = schedules(scenario, "age-prio", range(1), 8)
    assert tasks.delay_slots.tolist() == [1, 4, 32]
    result = simulate(scenario, seeds=1)
    assert "no further compression of the transform codec's real bytes" in result.assumptions
    assert "compression is not applied to" in result.warnings[0]


@pytest.mark.parametrize(
    ("fed_s", "rate_hz", "warns"),
    [(0.5, 2, False), (0.1, 2, True), (1.5, 2, True), (None, 2, True), (None, 10, False)],
)
def test_a_task_interval_far_from_the_models_is_called_out(tmp_path, fed_s, rate_hz, warns):
    keys = {"version": 2, "compensated": True, "update_interval_s": fed_s}
    scenario = alike(write_model(tmp_path / "m.json", **keys), slots=1000, scan_rate_hz=rate_hz)
    result = simulate(scenario, "gea", volume_mb=2, seeds=1)
    assert result.task_interval_s == pytest.approx((1 / rate_hz,))
    assert any("--update-interval-s 0.5`" in text for text in result.warnings) == warns
    assert len(result.warnings) == warns


def test_warnings_that_policies_share_are_merged(cli, tmp_path):
    alike(count=3, capacity=1, rate_mbps=10, budget_mb=50, slots=500).write(tmp_path / "s.toml")
    policies = "rate-prio:volume_mb=8,rate-prio:volume_mb=4"
    errors = cli("simulate", tmp_path / "s.toml", "--policy", policies, "--seeds", 1).err
    assert errors.count("starve") == 1
    assert "rate-prio:volume_mb=8, rate-prio:volume_mb=4 starve regions" in errors


def test_a_mean_rate_scales_the_scenarios_own_traces(cli, tmp_path):
    groups = [RegionGroup(model=CORRIDOR, rate_trace=FADING), RegionGroup(model=CORRIDOR)]
    Scenario(regions=groups, slots=50).write(tmp_path / "s.toml")
    options = ("--trace-mean-mbps", 3, "--seeds", 1, "--json")
    printed = json.loads(cli("simulate", tmp_path / "s.toml", *options).out)
    assert [group.get("trace_mean_mbps") for group in printed["scenario"]["regions"]] == [3, None]
    assert "needs a rate_trace" in cli("simulate", TOWN, *options).err


def test_the_links_of_a_settings_object_are_applied_or_refused():
    settings = ReplaySettings(rate_trace=FADING, seeds=1)
    assert "a recorded channel" in simulate(town(slots=50), settings=settings).assumptions
    with pytest.raises(TypeError, match="rate_trace"):
        simulate(town(), settings=ChannelSettings(rate_trace="gone.csv"))


def test_files_are_written_before_anything_is_printed(cli, tmp_path, monkeypatch):
    def closed(*_):
        raise BrokenPipeError

    alike(slots=60, scan_rate_hz=10).write(tmp_path / "s.toml")
    monkeypatch.setattr("tamp.cli.simulate.print", closed, raising=False)
    files = ("--trace", tmp_path / "t.csv", "--plot", tmp_path / "t.svg")
    cli("simulate", tmp_path / "s.toml", "--seeds", 1, *files)
    assert "scan_age_slots" in pd.read_csv(tmp_path / "t.csv")
    assert "a scan ends" in (tmp_path / "t.svg").read_text()


def test_a_run_in_pieces_or_on_a_window_of_a_long_trace_is_the_same(monkeypatch):
    monkeypatch.setattr(compiled, "_REGION_SLOTS_A_CALL", 50)
    monkeypatch.setattr(compiled, "_SHORT_PERIOD_SLOTS", 0)
    group = RegionGroup(model=CORRIDOR, count=4, channel={"name": "markov", "coherence_s": 0.1})
    assert_simulators_agree(Scenario(regions=[group], slots=100, capacity=2, volumes=3), "tamp")


@pytest.mark.exhaustive
def test_ctrl_c_stops_a_long_run_within_two_seconds():
    simulate(alike(slots=1), seeds=1)  # compiles
    threading.Timer(2, _thread.interrupt_main).start()
    start_s = time.process_time()
    with pytest.raises(KeyboardInterrupt):
        simulate(alike(count=200, slots=5_000_000), seeds=1)
    assert time.process_time() - start_s < 2 + 2
