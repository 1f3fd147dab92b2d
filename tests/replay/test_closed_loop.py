"""What a policy sees of the scene: all that was delivered, and nothing else."""

import gc
import types

import numpy as np
import pytest

from tamp.perception.evaluation.recordings import Recording
from tamp.perception.evaluation.tracking import Tracker
from tamp.pipeline.replaying.closed_loop import ClosedLoop
from tamp.pipeline.replaying.playback import Loop
from tamp.scheduler import PolicySpec, make_policy
from tests.replay.inputs import (
    DRIVING,
    TRACKED_MODEL,
    Every,
    Lottery,
    replayer_of,
    roundabout,
    scenario_in,
    write_boxes,
    write_rows,
)


def watch(files, system, policy, seed=0):
    """The finished run, and each slot's observation, none of which has been read yet."""
    run, observations = replayer_of(files, compensate="kalman").start(system, seed), []
    while not run.done:
        observations.append(run.observe())
        run.step(policy.decide(observations[-1]))
    return run, observations


def boxes_seen(observations, region=0):
    return [observation.tracks(region).boxes for observation in observations]


def test_a_policy_sees_a_car_where_it_is_now_with_its_speed(tmp_path):
    files = write_boxes(tmp_path, [DRIVING], times_s=np.arange(3000) / 10)
    system = scenario_in(tmp_path, slots=300)
    _, observations = watch(files, system, Every(system, slots=50))
    earlier, later = (observations[slot].idle[0].tracks for slot in (270, 290))
    assert later.velocity_m_s == pytest.approx(np.array([[10, 0]]), abs=0.1)
    assert later.boxes[0, 0] - earlier.boxes[0, 0] == pytest.approx(2, abs=0.02)
    assert earlier.forecast(0.2).boxes == pytest.approx(later.boxes)
    assert (later.position_std_m > earlier.position_std_m).all()
    assert later.updates == earlier.updates > observations[250].tracks(0).updates


@pytest.mark.parametrize(
    ("every", "scans"), [(1, ""), (1, "scan_rate_hz = 10"), (3, "scan_rate_hz = 10")]
)
def test_the_tracks_that_a_policy_sees_are_the_boxes_that_are_scored(tmp_path, every, scans):
    kept = [rows[(10 * rows["time_s"]).round() % every == 0] for rows in roundabout(0)]
    files = write_rows(tmp_path, *kept)
    system = scenario_in(tmp_path, count=3, slots=600, task_ms=45, more=scans)
    run, observations = watch(files, system, Lottery(system, (0.2, 0.004, 0.05)), seed=3)
    replayer = replayer_of(files, compensate="kalman", scored_slots=600)
    for index, region in enumerate(replayer.regions(system, 3)):
        scored = region.frames(run.tally().schedule)
        seen = np.concatenate(boxes_seen(observations, index))
        assert len(seen) > 600
        np.testing.assert_allclose(seen, scored.boxes.boxes, rtol=0, atol=1e-6)


def test_the_ground_truth_changes_nothing_that_a_policy_sees(tmp_path):
    (found, truth), system = roundabout(0, frames=(80,)), scenario_in(tmp_path, slots=400)
    other = truth.assign(x=-truth["y"], y=truth["x"] + 7)[truth["track_id"] % 3 > 0]
    seen = [
        np.concatenate(
            boxes_seen(watch(write_rows(tmp_path, found, rows), system, Every(system))[1])
        )
        for rows in (truth, other)
    ]
    assert np.array_equal(*seen)


def test_a_policy_sees_a_frame_only_once_it_is_delivered(tmp_path):
    times_s, system = np.arange(600) / 10, scenario_in(tmp_path, slots=300, task_ms=195)
    policy = Every(system, slots=50)
    before = boxes_seen(watch(write_boxes(tmp_path, [DRIVING], times_s=times_s), system, policy)[1])
    scanned_s = round(before[0][0, 0] / 10 + 2, 1)  # by the task of slot 200, which ends in 220

    def swerve(rows):
        return rows.assign(y=rows["y"] + 1.0 * (rows["time_s"] > scanned_s - 0.25))

    files = write_boxes(tmp_path, [DRIVING], times_s=times_s, edit=swerve)
    after = boxes_seen(watch(files, system, policy)[1])
    same = [np.array_equal(*pair) for pair in zip(before, after, strict=True)]
    assert same.index(False) == 220


def test_an_observation_holds_no_way_back_to_the_recordings(tmp_path):
    system = scenario_in(tmp_path, slots=100)
    _, observations = watch(write_boxes(tmp_path, [DRIVING]), system, Every(system))
    waiting, reached = [observations[-1], observations[-1].tracks(0)], {}
    while waiting:
        found = waiting.pop()
        if id(found) not in reached and not isinstance(found, type | types.ModuleType):
            reached[id(found)] = found
            code = isinstance(found, types.FunctionType)  # whose globals are no part of a run
            waiting += (found.__closure__ or ()) if code else gc.get_referents(found)
    kinds = set(map(type, reached.values()))
    assert Tracker in kinds and not kinds & {Recording, Loop, ClosedLoop}


def test_a_run_that_is_stepped_gives_the_ap_of_the_replay(tmp_path):
    replayer = replayer_of(write_rows(tmp_path, *roundabout(1)), compensate="kalman")
    system = scenario_in(tmp_path, count=4, slots=500)
    run = replayer.start(system, 5)
    tally = run.run(make_policy("gea", system, volume_mb=4))
    whole = replayer.play(system, "gea", range(5, 6), 4)
    scores = replayer.score(system, 5, tally.schedule)
    assert np.array_equal([region.ap for region in scores], whole.ap_by_region)


@pytest.mark.parametrize("scans", ["", "scan_rate_hz = 10"])
def test_scene_planner_takes_the_same_decisions_stepped_and_compiled(tmp_path, scans):
    replayer = replayer_of(write_rows(tmp_path, *roundabout(1)), compensate="kalman")
    keys = {"model": TRACKED_MODEL, "more": f"volumes = 2\n{scans}"}
    system = scenario_in(tmp_path, count=10, slots=700, **keys)
    stepped = replayer.start(system, 2).run(make_policy("scene-planner", system))
    ((compiled, _),) = replayer.run_seeds(system, PolicySpec("scene-planner"), range(2, 3), None)
    assert np.array_equal(stepped.task_log, compiled.task_log)
    ((blind, _),) = replayer.run_seeds(system, PolicySpec("planner"), range(2, 3), None)
    assert not np.array_equal(blind.task_log, compiled.task_log)
