"""`tamp replay`: what it prints, and what it warns of."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from tamp import TampWarning
from tamp.pipeline import replay
from tamp.pipeline.replaying.replayer import Replayer
from tests.replay.inputs import (
    DRIVING,
    FIXED,
    MODEL,
    PARKED,
    replayer_of,
    scenario_in,
    write_boxes,
    write_scenario,
)

ONE_VOLUME = replace(MODEL, volume_range_mb=(4.0, 4.0))
OWN_POLICY = """
from tamp.scheduler import IndexPolicy

class Fastest(IndexPolicy):
    def bid(self, region, state, slot):
        return state.aoi_slots * (1 + abs(state.tracks.velocity_m_s).sum()), region.volumes_mb[-1]
"""


def arguments(system, boxes):
    return ("replay", system, "--detections", boxes["detections"], "--truth", boxes["truth"])


def test_one_policy(cli, tmp_path):
    boxes = write_boxes(tmp_path, [PARKED, DRIVING], levels=[{"scenario": "Road"}], sequences=2)
    system = write_scenario(tmp_path, count=2, slots=600, more="volumes = 2")
    command = (*arguments(system, boxes), "--seeds", 2, "--policy", "gea")
    single = json.loads(cli(*command, "--json").out)
    assert single["streaming_ap"] == pytest.approx(np.mean(single["ap_by_seed"]))
    assert single["streaming_ap_std"] == pytest.approx(np.std(single["ap_by_seed"], ddof=1))
    assert single["worst_region_ap"] <= min(region["streaming_ap"] for region in single["regions"])
    assert (single["format"], single["capped_share"]) == ("tamp-replay", 0)
    assert single["streaming_ap_low"] == single["streaming_ap"]
    simulated = json.loads(cli("simulate", system, "--policy", "gea", "--seeds", 2, "--json").out)
    assert single["simulated_ap"] == simulated["mean_ap"]
    text = cli(*command).out
    assert text.splitlines()[0] == single["assumptions"]
    for words in ("scans at any moment", "32-fold", "stale boxes", "assume the paper's", "channel"):
        assert words in single["assumptions"]
    assert f"{single['streaming_ap']:.4f} ±" in text and "sequences of 'Road' share" in text


def test_all_policies_and_ones_own_get_a_paired_lead(cli, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_POLICY)
    boxes = write_boxes(tmp_path, [PARKED, DRIVING])
    system = write_scenario(tmp_path, count=3, slots=400, task_ms=[20, 20], more="volumes = 2")
    chosen = ("--policy", "all", "--policy", f"{tmp_path / 'mine.py'}:Fastest", "--seeds", 3)
    printed = cli(*arguments(system, boxes), *chosen, "--scored-slots", 100, "--json")
    rows = {row["policy"]: row for row in json.loads(printed.out)["results"]}
    assert {"planner", "tamp", "Fastest"} < set(rows) and "scene-planner" not in rows
    baselines = [rows[name] for name in ("age-prio", "rate-prio", "gea", "max-weight")]
    best = max(baselines, key=lambda row: row["streaming_ap"])
    assert best["lead"] == 0 and rows["Fastest"]["best_baseline"] == best["policy"]
    paired = stats.ttest_rel(rows["rate-prio"]["ap_by_seed"], best["ap_by_seed"])
    lead, half_width = rows["rate-prio"]["lead"], rows["rate-prio"]["lead_ci95"]
    assert paired.confidence_interval() == pytest.approx((lead - half_width, lead + half_width))
    assert printed.err.count("the boxes have no volume") == 1


def test_a_clean_file_sets_off_no_warning(cli, tmp_path):
    boxes = write_boxes(tmp_path, [PARKED, DRIVING], levels=[{"volume_bytes": 500_000}])
    system = write_scenario(tmp_path, slots=400, model=ONE_VOLUME)
    printed = cli(*arguments(system, boxes), "--policy", "all", "--seeds", 2)
    assert "warning" not in printed.err.lower()
    assert "lead over" in printed.out and "planner" in printed.out


def test_a_fault_of_many_policies_is_one_short_warning(cli, tmp_path):
    boxes = write_boxes(
        tmp_path, [DRIVING], times_s=np.arange(10) / 10, levels=[{"volume_bytes": 9}]
    )
    system = write_scenario(tmp_path, count=8, slots=400, model=ONE_VOLUME)
    chosen = ("--policy", "gea,age-prio,rate-prio", "--seeds", 1)
    warnings = cli(*arguments(system, boxes), *chosen).err.lower().split("warning:")[1:]
    for fault in ("too short for the ages", "outside the recorded levels"):
        (text,) = (text for text in warnings if fault in text)
        assert "gea, age-prio, rate-prio" in text and len(text) < 200


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
@pytest.mark.parametrize(
    ("compensated", "compensate", "message"),
    [
        (False, "kalman", "fitted to stale boxes, but tracked ones are replayed"),
        (True, "none", "fitted to tracked boxes, but stale ones are replayed"),
        (True, "kalman", "every 0.5 s, but its model's tracker was fed every 0.1 s"),
    ],
)
def test_a_model_that_describes_other_boxes_is_named(tmp_path, compensated, compensate, message):
    model = replace(MODEL, compensated=compensated, update_interval_s=0.1 if compensated else None)
    system = scenario_in(tmp_path, model=model, slots=500, task_ms=495)
    with pytest.warns(TampWarning, match=message):
        replay(system, compensate=compensate, **FIXED, **write_boxes(tmp_path, [PARKED]))


@pytest.mark.parametrize(
    ("fitted", "stored", "interval_s"),
    [
        (None, None, 0.01),
        ("transform", "transform", 0.32),
        (None, "transform", 0.32),
        ("transform", None, 0.32),
        ("boxes", "transform", 0.32),
    ],
)
def test_real_bytes_are_not_compressed_again_and_another_codec_is_named(
    tmp_path, fitted, stored, interval_s
):
    plain = replayer_of(write_boxes(tmp_path, [PARKED]), seeds=1)
    recorded = [replace(plain.recorded[0], provenance={"codec": stored})]
    system = scenario_in(tmp_path, model=replace(MODEL, codec=fitted), slots=640, task_ms=0)
    system = system.replace(rate_mbps=(12.5, 12.5))  # 4 Mb take 0.32 s
    result = Replayer(recorded, plain.settings).play(system, "age-prio", volume_mb=4)
    assert result.simulated.task_interval_s == pytest.approx((interval_s,))
    assert ("32-fold" in result.assumptions) == (fitted is stored is None)
    assert any("codec" in text for text in result.warnings) == (fitted != stored)


def test_a_policy_that_cannot_decide_is_refused(cli, tmp_path):
    (tmp_path / "mine.py").write_text("def Mute(scenario):\n    return object()\n")
    given = arguments(write_scenario(tmp_path), write_boxes(tmp_path, [PARKED]))
    outcome = cli(*given, "--policy", f"{tmp_path / 'mine.py'}:Mute")
    assert outcome.code == 2 and "Mute: has no method `decide`" in outcome.err
