"""Replay, on cases worked out on paper.

Cars are 4 m by 2 m. One that has slipped d along its length has an IoU of (4 - d) / (4 + d), so at
10 m/s it is found up to an age of 13 slots. A task takes 10 slots, so a region that is always
served shows the ages 1 to 10 once, and then 10 to 19 again and again.
"""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.fitting import PenaltyModel, load_model, save_model
from tamp.perception.evaluation.tracking import track
from tamp.pipeline import replay
from tamp.scheduler import Decision, load_scenario
from tests.fitting.tables import FORMATS

SLOTS = 2000
PARKED, DRIVING = (0.0, 0.9), (10.0, 0.5)  # speed in m/s, and the score of its detections
MODEL: PenaltyModel = load_model(FORMATS / "penalty-v1.json")
FIXED = {"policy": "age-prio", "volume_mb": 4, "seeds": 2}

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


def write_boxes(folder, cars, *, times_s=None, sequences=1, levels=({},), edit=lambda rows: rows):
    """Perfect detections of cars in lanes of their own; by default 50 frames at 10 Hz."""
    truth = pd.DataFrame(
        {"sequence": f"s{sequence}", "time_s": time_s, "x": speed * time_s, "y": 10.0 * lane}
        | {"z": 0, "l": 4, "w": 2, "h": 1.5, "yaw": 0, "track_id": lane, "score": score}
        for sequence in range(sequences)
        for time_s in (np.arange(50) / 10 if times_s is None else times_s)
        for lane, (speed, score) in enumerate(cars)
    )
    found = pd.concat(truth.drop(columns="track_id").assign(**level) for level in levels)
    edit(found).to_csv(folder / "found.csv", index=False)
    truth.drop(columns="score").to_csv(folder / "truth.csv", index=False)
    return {"detections": folder / "found.csv", "truth": folder / "truth.csv"}


def write_scenario(folder, *, count=1, task_ms=95, model=MODEL, more=""):
    save_model(model, folder / "road.json")
    (folder / "system.toml").write_text(
        f"slots = {SLOTS}\ncapacity = 1\nbudget_mb = 100\nrate_mbps = 1e5\nextraction_ms = 0\n"
        f"detection_ms = {task_ms}\n{more}\n[[regions]]\nmodel = 'road.json'\ncount = {count}\n"
    )
    return folder / "system.toml"


class FirstRegionOnly:
    def __init__(self, scenario): ...

    def decide(self, observation):
        idle = [region.index for region in observation.idle]
        return [Decision(region=0, volume_mb=4.0, bandwidth_share=1.0)] * (0 in idle)


@pytest.mark.parametrize("compensate", ["none", "kalman"])
def test_parked_cars_are_found_at_every_age(tmp_path, compensate):
    boxes = write_boxes(tmp_path, [PARKED, PARKED], sequences=2)
    result = replay(write_scenario(tmp_path, count=3), compensate=compensate, **FIXED, **boxes)
    assert (result.streaming_ap, result.worst_region_ap) == pytest.approx((1, 1))
    assert result.capped_share == 0


def test_a_car_at_constant_speed_is_lost_when_stale_and_kept_when_tracked(tmp_path):
    boxes, system = write_boxes(tmp_path, [DRIVING]), write_scenario(tmp_path)
    found = (10 + 4 * (SLOTS // 10 - 1)) / SLOTS  # with equal scores, both precision and recall
    stale = replay(system, **FIXED, **boxes)
    assert stale.ap_by_seed == pytest.approx([found**2] * 2)
    assert stale.unpooled_ap == pytest.approx(found, abs=0.005)
    assert replay(system, iou=0.3, **FIXED, **boxes).streaming_ap == pytest.approx(1)  # 21 slots
    assert replay(system, compensate="kalman", **FIXED, **boxes).streaming_ap == pytest.approx(1)


def test_the_model_takes_no_part_in_the_scoring(tmp_path):
    boxes = write_boxes(tmp_path, [PARKED, DRIVING])
    halved = {name: value / 2 for name, value in MODEL.parameters.items()}
    one = replay(write_scenario(tmp_path), **FIXED, **boxes)
    other = write_scenario(tmp_path, model=replace(MODEL, parameters=halved))
    other = replay(other, **FIXED, **boxes)
    assert one.streaming_ap == other.streaming_ap
    assert abs(one.simulated.mean_ap - other.simulated.mean_ap) > 0.05


def test_a_sample_of_slots_does_not_fall_in_step_with_the_schedule(tmp_path):
    boxes = write_boxes(tmp_path, [DRIVING])
    result = replay(write_scenario(tmp_path), scored_slots=SLOTS // 10, **FIXED, **boxes)
    assert result.streaming_ap == pytest.approx(0.4**2, abs=0.06)  # in step, it would be 0 or 1


@pytest.mark.parametrize(("compensate", "oldest_slots"), [("none", 490), ("kalman", 470)])
def test_a_starved_region_counts_in_full_at_the_capped_age(tmp_path, compensate, oldest_slots):
    boxes = write_boxes(tmp_path, [PARKED, DRIVING])
    with pytest.warns(TampWarning, match=f"too short for. They are scored as {oldest_slots / 100}"):
        result = replay(
            write_scenario(tmp_path, count=2),
            policy=FirstRegionOnly,
            compensate=compensate,
            seeds=4,
            **boxes,
        )
    # Only the parked car is left: one frame gives a tracker no speed.
    # A tracker also lowers the scores of old boxes, which then rank below young false ones.
    assert (0.5 if compensate == "none" else 0.4) <= result.worst_region_ap < 0.504
    assert result.capped_share_by_region == pytest.approx([0, 1 - oldest_slots / SLOTS])
    assert result.streaming_ap == pytest.approx(result.ap_by_region.mean())


def test_short_sequences_and_gaps_in_the_truth_do_not_make_old_results_younger(tmp_path):
    # Tasks of 1 s show ages up to 2 s. Only the frames up to 2.9 s have truth that far ahead.
    boxes = write_boxes(tmp_path, [DRIVING], times_s=np.r_[0:50, 80:83, 120:130] / 10)
    result = replay(write_scenario(tmp_path, task_ms=995), **FIXED, **boxes)
    assert result.streaming_ap == pytest.approx((13 / SLOTS) ** 2)
    assert result.capped_share == 0


@pytest.mark.parametrize(("task_ms", "gap_s"), [(495, 0.5), (25, 0.1)])
def test_the_tracker_sees_each_delivered_frame_once_and_no_other(
    tmp_path, monkeypatch, task_ms, gap_s
):
    gaps_s = []

    def watched(frames, times_s, previous, *, shown, **options):
        gaps_s.extend((times_s[shown] - times_s[shown][previous])[previous >= 0])
        return track(frames, times_s, previous, shown=shown, **options)

    monkeypatch.setattr("tamp.pipeline.playback.track", watched)
    boxes = write_boxes(tmp_path, [DRIVING], times_s=np.arange(150) / 10)
    replay(write_scenario(tmp_path, task_ms=task_ms), compensate="kalman", **FIXED, **boxes)
    assert np.isclose(gaps_s, gap_s).mean() > 0.9  # the rest are at the end of the sequence
    assert min(gaps_s) > 0.09


def test_a_volume_between_two_levels_takes_either_by_its_logarithm(tmp_path):
    levels = [{"threshold": 0.5, "volume_bytes": 250_000}, {"threshold": 0, "volume_bytes": 4e6}]

    def miss_when_small(rows):
        return rows.assign(y=rows["y"] + 50 * rows["threshold"])

    boxes = write_boxes(tmp_path, [PARKED], levels=levels, edit=miss_when_small)
    system = write_scenario(tmp_path, task_ms=5)
    result = replay(system, **FIXED, **boxes)  # 4 Mb is a quarter of the way from 2 to 32
    assert result.streaming_ap == pytest.approx(0.25**2, abs=0.01)
    with pytest.warns(TampWarning, match="100% of age-prio's tasks send a volume outside"):
        assert replay(system, **FIXED | {"volume_mb": 1}, **boxes).streaming_ap == 0


def test_the_command(cli, tmp_path):
    boxes = write_boxes(tmp_path, [PARKED, DRIVING], levels=[{"scenario": "Road"}])
    system = write_scenario(tmp_path, count=2, more="volumes = 2")
    files = (system, "--detections", boxes["detections"], "--truth", boxes["truth"], "--seeds", 2)
    single = json.loads(cli("replay", *files, "--policy", "gea", "--json").out)
    assert single["streaming_ap"] == pytest.approx(np.mean(single["ap_by_seed"]))
    assert single["streaming_ap_std"] == pytest.approx(np.std(single["ap_by_seed"], ddof=1))
    assert single["worst_region_ap"] <= min(one["streaming_ap"] for one in single["regions"])
    assert (single["format"], single["capped_share"]) == ("tamp-replay", 0)
    simulated = json.loads(cli("simulate", system, "--policy", "gea", "--seeds", 2, "--json").out)
    assert single["simulated_ap"] == simulated["mean_ap"]
    everything = cli("replay", *files, "--policy", "all")
    (line,) = (line for line in everything.out.splitlines() if "gea" in line)
    assert f"{single['streaming_ap']:.4f} ±" in line and "planner" in everything.out
    assert everything.err.count("the boxes have no volume") == 1


@pytest.mark.parametrize(
    ("written", "options", "message"),
    [
        ({"levels": [{"scenario": "roads"}]}, {}, "regions named 'road'.*did you mean 'roads'"),
        ({"times_s": [0]}, {}, "too short to replay.*has 1 frame"),
        ({"times_s": [0, 0.1, 0.2]}, {"compensate": "kalman"}, "2 frames to start the tracker"),
        ({"levels": [{"threshold": 0}, {"threshold": 1}]}, {}, "none with a volume_bytes"),
        ({}, {"truth": None}, "either run folders, or both"),
        ({}, {"iou": 0.6}, "iou: 0.6"),
    ],
)
def test_what_cannot_be_replayed_is_refused(tmp_path, written, options, message):
    boxes = write_boxes(tmp_path, [PARKED], **written)
    with pytest.raises(InputError, match=message):
        replay(write_scenario(tmp_path), **FIXED | boxes | options)


@pytest.mark.parametrize(
    ("compensated", "compensate", "message"),
    [
        (False, "kalman", "compensated twice"),
        (True, "none", "fitted to tracked boxes, but stale ones are replayed"),
    ],
)
def test_a_model_that_describes_other_boxes_is_named(tmp_path, compensated, compensate, message):
    system = load_scenario(write_scenario(tmp_path, model=replace(MODEL, compensated=compensated)))
    with pytest.warns(TampWarning, match=message):
        replay(system, compensate=compensate, **FIXED, **write_boxes(tmp_path, [PARKED]))
