"""Replay, on cases worked out on paper.

Cars are 4 m by 2 m. One that has slipped d along its length has an IoU of (4 - d) / (4 + d), so at
10 m/s it is found up to an age of 13 slots. A task takes 10 slots, so a region that is always
served shows the ages 1 to 10 once, and then 10 to 19 again and again.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.perception.evaluation.tracking import track
from tamp.pipeline import replay
from tamp.scheduler import PolicySpec
from tests.replay.inputs import (
    DRIVING,
    FIXED,
    MODEL,
    PARKED,
    SLOTS,
    Every,
    Lottery,
    replayer_of,
    scenario_in,
    write_boxes,
    write_rows,
    write_scenario,
)

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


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
    # Only a run's first frames give its tracker no speed.
    assert replay(system, compensate="kalman", **FIXED, **boxes).streaming_ap > 0.99


def test_the_model_takes_no_part_in_the_scoring(tmp_path):
    boxes = write_boxes(tmp_path, [PARKED, DRIVING])
    halved = {name: value / 2 for name, value in MODEL.parameters.items()}
    first = replay(write_scenario(tmp_path), **FIXED, **boxes)
    other = write_scenario(tmp_path, model=replace(MODEL, parameters=halved))
    other = replay(other, **FIXED, **boxes)
    assert first.streaming_ap == other.streaming_ap
    assert abs(first.simulated.mean_ap - other.simulated.mean_ap) > 0.05


def test_a_sample_of_slots_does_not_fall_in_step_with_the_schedule(tmp_path):
    boxes = write_boxes(tmp_path, [DRIVING])
    result = replay(write_scenario(tmp_path), scored_slots=SLOTS // 10, **FIXED, **boxes)
    assert result.streaming_ap == pytest.approx(0.4**2, abs=0.06)  # in step, it would be 0 or 1


def test_a_result_is_as_old_as_its_scan(tmp_path):
    # Tasks of 5 slots follow each scan at once: ages 5 to 14, of which one is too old. At any
    # moment they would be 5 to 9.
    boxes, system = write_boxes(tmp_path, [DRIVING]), write_scenario(tmp_path, task_ms=45)
    assert replay(system, **FIXED, **boxes).streaming_ap == pytest.approx(1)
    scanned = replay(system, scan_rate_hz=10, **FIXED, **boxes)
    assert scanned.streaming_ap == pytest.approx(0.9**2, abs=0.01)
    assert "scans at 10 Hz" in scanned.assumptions


@pytest.mark.parametrize("compensate", ["none", "kalman"])
def test_a_starved_region_shows_the_first_frame_and_nothing_in_the_low_ap(tmp_path, compensate):
    boxes, starving = (
        write_boxes(tmp_path, [PARKED, DRIVING]),
        PolicySpec.of(Lottery, chances=(1, 0)),
    )
    replayer = replayer_of(boxes, compensate=compensate, seeds=1)
    result = replayer.play(scenario_in(tmp_path, count=2), starving)
    # A sequence ends after 4.85 s, so any older result is from before it began.
    served, starved = result.capped_share_by_region
    assert served == 0 and 1 - 486 / SLOTS <= starved < 1
    # Only the parked car is left. A tracker ranks by age too, so precision can fall to a half.
    assert (0.5 if compensate == "none" else 0.25) <= result.worst_region_ap < 0.51
    starved_low = 2 * result.streaming_ap_low - result.ap_by_region[0]
    assert starved_low == pytest.approx((1 - starved) * result.worst_region_ap, abs=0.01)
    assert any("too short for the ages of Lottery" in text for text in result.warnings)


@pytest.mark.parametrize(("frames", "lead_in_s"), [(31, 1.0), (121, 3.0)])
def test_the_lead_in_is_not_scored_and_all_the_rest_is(tmp_path, frames, lead_in_s):
    boxes = write_boxes(tmp_path, [DRIVING], times_s=np.arange(frames) / 10)
    replayer, system = replayer_of(boxes), scenario_in(tmp_path, slots=1000)
    never = replayer.start(system, 0).tally().schedule
    shown = replayer.regions(system, 0)[0].frames(never)
    times_s = shown.truth.footprints[shown.capped, 0] / 10
    assert lead_in_s <= times_s.min() < lead_in_s + 0.015
    assert times_s.max() <= (frames - 1) / 10 - 0.05 + 1e-9
    assert (shown.boxes.boxes[shown.capped, 0] == 0).all()


def test_short_sequences_and_gaps_in_the_truth_do_not_make_old_results_younger(tmp_path):
    # Tasks of 1 s show ages up to 2 s, and a lead-in ends 0.3 s or more after the first frame.
    boxes = write_boxes(tmp_path, [DRIVING], times_s=np.r_[0:50, 80:83, 120:130] / 10)
    result = replay(write_scenario(tmp_path, task_ms=995), **FIXED, **boxes)
    assert result.streaming_ap == pytest.approx((13 / SLOTS) ** 2)
    assert result.recordings["road"]["frames"] == 60


def test_sparse_recordings_give_the_ap_of_dense_ones(tmp_path):
    at_3_hz = np.cumsum(np.resize([0.3, 0.3, 0.4], 22))
    system = write_scenario(tmp_path, more="scan_rate_hz = 10")
    sparse = replay(system, **FIXED, **write_boxes(tmp_path, [DRIVING], times_s=at_3_hz))
    dense = replay(system, **FIXED, **write_boxes(tmp_path, [DRIVING]))
    assert sparse.ap_by_seed == pytest.approx(dense.ap_by_seed, abs=1e-9)


@pytest.mark.parametrize("compensate", ["none", "kalman"])
def test_a_moving_receiver_keeps_parked_cars(tmp_path, compensate):
    truth = pd.read_csv(write_boxes(tmp_path, [PARKED, PARKED])["truth"])
    truth["receiver_x"] = 20 * truth["time_s"]
    truth["x"] -= truth["receiver_x"]
    boxes = write_rows(tmp_path, truth.drop(columns="track_id").assign(score=0.9), truth)
    result = replay(write_scenario(tmp_path, count=3), compensate=compensate, **FIXED, **boxes)
    assert result.streaming_ap == pytest.approx(1)


def test_sequences_that_share_a_model_are_told_apart(tmp_path):
    def lose_the_second(rows):
        return rows.assign(x=rows["x"] + 3 * (rows["sequence"] == "s1"))

    boxes = write_boxes(tmp_path, [PARKED], sequences=2, edit=lose_the_second)
    result = replay(write_scenario(tmp_path), **FIXED, **boxes)
    assert result.ap_by_sequence == {"default": pytest.approx({"s0": 1, "s1": 0})}


@pytest.mark.parametrize(("task_ms", "gap_s"), [(495, 0.5), (25, 0.1)])
def test_the_tracker_sees_each_delivered_frame_once_and_no_other(
    tmp_path, monkeypatch, task_ms, gap_s
):
    gaps_s = []

    def watched(frames, times_s, previous, *, shown, **options):
        gaps_s.extend((times_s[shown] - times_s[shown][previous])[previous >= 0])
        return track(frames, times_s, previous, shown=shown, **options)

    monkeypatch.setattr("tamp.pipeline.replaying.playback.track", watched)
    boxes = write_boxes(tmp_path, [DRIVING], times_s=np.arange(150) / 10)
    replay(write_scenario(tmp_path, task_ms=task_ms), compensate="kalman", **FIXED, **boxes)
    assert np.isclose(gaps_s, gap_s).mean() > 0.9  # the rest follow a sequence's first frame
    assert min(gaps_s) > 0.09


def test_a_volume_between_two_levels_takes_either_by_its_logarithm(tmp_path):
    levels = [{"threshold": 0.5, "volume_bytes": 250_000}, {"threshold": 0, "volume_bytes": 4e6}]

    def miss_when_small(rows):
        return rows.assign(y=rows["y"] + 50 * rows["threshold"])

    boxes = write_boxes(tmp_path, [PARKED], levels=levels, edit=miss_when_small)
    system = write_scenario(tmp_path, task_ms=5)
    result = replay(system, **FIXED, **boxes)  # 4 Mb is a quarter of the way from 2 to 32
    assert result.streaming_ap == pytest.approx(0.25**2, abs=0.01)
    with pytest.warns(TampWarning, match="age-prio: a volume outside the recorded levels"):
        assert replay(system, **FIXED | {"volume_mb": 1}, **boxes).streaming_ap == 0


@pytest.mark.parametrize(
    ("written", "options", "message"),
    [
        ({"levels": [{"scenario": "roads"}]}, {}, "regions named 'road'.*did you mean 'roads'"),
        ({"times_s": [0]}, {}, "too short to replay.*has 1 frame"),
        ({"times_s": [0, 0.1, 0.2]}, {}, "too short to replay.*lead-in.*over 0.2 s"),
        ({"times_s": [0, 0.3, 0.6]}, {"compensate": "kalman"}, "lead-in.*needs 4 frames"),
        ({}, {"scan_rate_hz": 0}, "scan_rate_hz: should be above 0"),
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
    ("slots", "expected_ap"), [(100, 0.247), (300, 0.181), (1000, 0.158), (10**6, 0.174)]
)
def test_v2v4real_agrees_with_an_independent_replay(shared, tmp_path, slots, expected_ap):
    files = {name: shared / "v2v4real" / f"{name}.csv" for name in ("detections", "truth")}
    system = write_scenario(tmp_path, slots=12_520)  # twice through all five sequences
    policy = PolicySpec.of(Every, slots=slots)
    result = replay(system, policy=policy, seeds=1, scored_slots=2000, **files)
    assert result.streaming_ap == pytest.approx(expected_ap, abs=0.03)
