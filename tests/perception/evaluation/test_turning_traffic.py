"""The tracker against a plain Kalman filter, fed at a schedule's intervals."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tamp.data.overlap import bev_iou
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.evaluation.tracking import Tracker
from tests.perception.evaluation.plain_filter import plain_velocities

DETECTORS = {"good": (0.1, 0.03), "poor": (0.2, 0.2)}  # noise in metres, and the share missed
BOX = ["x", "y", "z", "l", "w", "h", "yaw"]


def roundabout(frames, seed=0):
    """Each frame's true boxes at 10 Hz. Cars swerve in from four arms, circle, and swerve out."""
    rng, found, start = np.random.default_rng(seed), [[] for _ in range(frames)], -200
    while (start := start + rng.integers(15, 45)) < frames:
        arm, quarters = rng.integers(4), rng.integers(1, 4)
        bends = [(25, 0), (10, -1 / 12), (18 * (quarters * np.pi / 2 + 0.1), 1 / 18), (10, -1 / 12)]
        ends_m, curvatures = np.cumsum([length for length, _ in bends]), [k for _, k in bends] + [0]
        yaw, cruise_m_s, gone_m = arm * np.pi / 2, rng.uniform(5, 8), 0.0
        place, size = (-55 - 3j) * np.exp(1j * yaw), rng.uniform([4, 1.7], [5, 2])
        for frame in range(start, frames):
            step_m = 0.1 * (cruise_m_s + np.cos(gone_m / 12))
            yaw += step_m * curvatures[np.searchsorted(ends_m, gone_m)]
            place, gone_m = place + step_m * np.exp(1j * yaw), gone_m + step_m
            if gone_m > ends_m[-1] + 20:
                break
            if frame >= 0:
                found[frame].append([place.real, place.imag, 0, *size, 1.6, yaw])
    return [np.reshape(boxes, (-1, 7)) for boxes in found]


def detect(truth, detector, seed=0):
    (noise_m, missed), rng, found = DETECTORS[detector], np.random.default_rng(seed), []
    for boxes in truth:
        seen = boxes[rng.random(len(boxes)) > missed]
        seen = seen + rng.normal(0, noise_m, seen.shape) * [1, 1, 0, 0, 0, 0, 0.2]
        found.append((seen, rng.uniform(0.5, 1, len(seen))))
    return found


def forecasts(found, fed, ages):
    """For each age in frames, the tracker's forecast after each of the frames that it is fed."""
    tracker, made = Tracker(), {age: [] for age in ages}
    for frame in fed:
        tracker.update(*found[frame], frame / 10)
        for age in ages:
            made[age].append(tracker.forecast((frame + age) / 10))
    return made


def plain_ap(found, truth, fed, ages, **constants):
    velocities = plain_velocities(
        [found[frame][0] for frame in fed], np.divide(fed, 10), **constants
    )
    moves = [np.pad(velocity, ((0, 0), (0, 5))) / 10 for velocity in velocities]
    pairs = list(zip(fed, moves, strict=True))[2:]
    shown = ([(found[k][0] + age * move, found[k][1]) for k, move in pairs] for age in ages)
    return np.array([ap_50(boxes, truth, fed, age) for boxes, age in zip(shown, ages, strict=True)])


def ap_50(shown, truth, fed, age):
    return score_frames(shown, [truth[frame + age] for frame in fed[2:]])[1]


def both_ap(found, truth, fed, ages=(0, 3, 10)):
    """The tracker's AP@0.5 at each age, and that of the better of two plain filters."""
    made = forecasts(found, fed, ages)
    ours = [ap_50([each[:2] for each in made[age][2:]], truth, fed, age) for age in ages]
    agile = plain_ap(found, truth, fed, ages, noise_m=0.2, acceleration=4)
    return np.array(ours), np.maximum(agile, plain_ap(found, truth, fed, ages))


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("step", [1, 6, 10, 15])
def test_on_a_roundabout_it_holds_from_any_start(step, detector):
    truth = roundabout(1000)
    found = detect(truth, detector)
    for first in (0, 157, 389):
        ours, plain = both_ap(found, truth, range(first, first + min(100 * step, 600), step))
        assert (ours - plain > [-0.02, 0, 0.05]).all(), (first, ours, plain)


def test_the_chance_of_overlap_comes_true():
    truth, fed, pairs = roundabout(1000, seed=1), range(0, 980, 7), []
    for age, made in forecasts(detect(truth, "good"), fed, (2, 7, 15)).items():
        for frame, forecast in zip(fed, made, strict=True):
            overlaps = bev_iou(forecast.boxes, truth[frame + age]).max(axis=1, initial=0) >= 0.5
            pairs += zip(forecast.overlap_chance, overlaps, strict=True)
    chance, overlaps = np.transpose(pairs)
    for third in np.array_split(np.argsort(chance), 3):
        assert overlaps[third].mean() == pytest.approx(chance[third].mean(), abs=0.15)


def by_frame(rows, *more):
    values, frames = rows[[*BOX, *more]].to_numpy(), (10 * rows["time_s"]).round().to_numpy()
    return [values[(frames == k) & ~np.isnan(values[:, 0])] for k in range(int(frames.max()) + 1)]


def test_the_plain_filter_is_as_good_as_an_independent_one(shared):
    found, truth = (pd.read_csv(shared / f"v2v4real/{x}.csv") for x in ("detections", "truth"))
    expected = pd.read_csv(shared / "v2v4real/kalman_ap.csv").query("detections_hz == 10")
    shown, true = {age: [] for age in (1, 3, 10)}, {age: [] for age in (1, 3, 10)}
    for name, rows in found.groupby("sequence"):
        frames, labels = by_frame(rows, "score"), by_frame(truth[truth.sequence == name])
        boxes = [frame[:, :7] for frame in frames]
        velocities = plain_velocities(boxes, np.arange(len(boxes)) / 10)
        for age, own in shown.items():
            for k in range(2, len(boxes) - age):
                move = np.pad(velocities[k], ((0, 0), (0, 5))) * age / 10
                own.append((boxes[k] + move, frames[k][:, 7]))
                true[age].append(labels[k + age])
    ours = [score_frames(shown[age], true[age])[1] for age in shown]
    np.testing.assert_allclose(ours, expected["ap_50_kalman"].iloc[[1, 3, 5]], atol=0.006)


def recorded(path):
    """Each frame's true boxes, from a file with the INTERACTION dataset's columns."""
    rows = pd.read_csv(path).query("length > 3").assign(z=0, h=1.6)
    frames = ((rows["timestamp_ms"] - rows["timestamp_ms"].min()) // 100).to_numpy()
    boxes = rows[["x", "y", "z", "length", "width", "h", "psi_rad"]].to_numpy()
    return [boxes[frames == frame] for frame in range(frames.max() + 1)]


# No constant of the tracker was chosen on these sites. The manual's AP@0.5 at 0.3 s: the
# tracker's and the plain filter's when fed every 0.6 s, then the same for 1.5 s.
HELD_OUT = {
    "DR_CHN_Roundabout_LN/vehicle_tracks_004.csv": [0.951, 0.885, 0.892, 0.817],
    "DR_USA_Roundabout_SR/vehicle_tracks_001.csv": [0.977, 0.927, 0.956, 0.846],
    "DR_USA_Roundabout_EP/vehicle_tracks_002.csv": [0.975, 0.939, 0.949, 0.885],
    "DR_USA_Intersection_GL/vehicle_tracks_005.csv": [0.964, 0.893, 0.93, 0.679],
    "DR_USA_Intersection_EP1/vehicle_tracks_001.csv": [0.975, 0.924, 0.946, 0.834],
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", HELD_OUT)
def test_on_real_traffic_it_is_never_far_under_the_plain_filter(name):
    if not (folder := os.environ.get("TAMP_INTERACTION")):
        pytest.skip("set TAMP_INTERACTION to the dataset's recorded_trackfiles")
    truth = recorded(Path(folder, name))
    for detector in DETECTORS:
        found = detect(truth, detector)
        for step in (1, 3, 6, 10, 15):
            for first in (0, 307, 611)[: 1 if step == 1 else 3]:
                ours, plain = both_ap(found, truth, range(first, first + 600, step))
                assert (ours > plain - 0.02).all(), (detector, step, first, ours, plain)
    found = detect(truth, "good")
    measured = [both_ap(found, truth, range(0, 1800, step), [3]) for step in (6, 15)]
    np.testing.assert_allclose(np.ravel(measured), HELD_OUT[name], atol=0.001)
