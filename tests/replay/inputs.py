"""Small box files, scenarios and policies for the tests of replay."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from tamp.data.scenes.sites import URBAN_SITES
from tamp.data.scenes.traffic import Traffic
from tamp.fitting import PenaltyModel, load_model, save_model
from tamp.pipeline import ReplaySettings
from tamp.pipeline.replaying.replayer import Replayer, open_recordings
from tamp.scheduler import Decision, load_scenario
from tests.fitting.tables import FORMATS

SLOTS = 2000
PARKED, DRIVING = (0.0, 0.9), (10.0, 0.5)  # speed in m/s, and the score of its detections
MODEL: PenaltyModel = load_model(FORMATS / "penalty-v1.json")
TRACKED_MODEL = replace(MODEL, compensated=True)
FIXED = {"policy": "age-prio", "volume_mb": 4, "seeds": 2}
BOX = ["x", "y", "z", "l", "w", "h", "yaw"]


def write_rows(folder, found, truth):
    folder.mkdir(exist_ok=True)
    found.to_csv(folder / "found.csv", index=False)
    truth.to_csv(folder / "truth.csv", index=False)
    return {"detections": folder / "found.csv", "truth": folder / "truth.csv"}


def write_boxes(folder, cars, *, times_s=None, sequences=1, levels=({},), edit=lambda rows: rows):
    """Perfect detections of cars in lanes of their own; by default 50 frames at 10 Hz.

    `sequences` is a count, or each sequence's times. Each sequence has other lanes.
    """
    times_s = np.arange(50) / 10 if times_s is None else times_s
    truth = pd.DataFrame(
        {"sequence": f"s{number}", "time_s": time_s, "x": speed * time_s}
        | {"y": 10.0 * lane + 100 * number, "z": 0, "l": 4, "w": 2, "h": 1.5, "yaw": 0}
        | {"track_id": lane, "score": score, "receiver_x": 0, "receiver_y": 0, "receiver_yaw": 0}
        for number, own_s in enumerate(
            [times_s] * sequences if np.isscalar(sequences) else sequences
        )
        for time_s in own_s
        for lane, (speed, score) in enumerate(cars)
    )
    found = pd.concat(truth.drop(columns="track_id").assign(**level) for level in levels)
    return write_rows(folder, edit(found), truth.drop(columns="score"))


def roundabout(seed, frames=(60, 45, 45)):
    """Rows of noisy detections at two levels, and of their ground truth, in synthetic traffic."""
    return tuple(rows.copy() for rows in _roundabout(seed, frames))


@cache
def _roundabout(seed, frames):
    random, parts = np.random.default_rng(seed), []
    traffic = Traffic(URBAN_SITES["intersection"], random)
    for number, count in enumerate(frames):
        traffic.advance(150)
        for frame in range(count):
            traffic.advance(1)
            ids = [vehicle.track_id for vehicle in traffic.vehicles]
            rows = pd.DataFrame(traffic.boxes(), columns=BOX)
            parts.append(rows.assign(sequence=f"s{number}", time_s=frame / 10, track_id=ids))
    truth, levels = pd.concat(parts, ignore_index=True), []
    for threshold, volume_bytes, noise_m, missed in ((0.1, 8e6, 0.1, 0.03), (0.5, 6e4, 0.2, 0.2)):
        found = truth[random.random(len(truth)) > missed].drop(columns="track_id")
        found[["x", "y", "yaw"]] += random.normal(0, noise_m, (len(found), 3)) * [1, 1, 0.2]
        found["score"] = random.uniform(0.5, 1, len(found))
        levels.append(found.assign(threshold=threshold, volume_bytes=volume_bytes))
    return pd.concat(levels, ignore_index=True), truth


def write_scenario(folder, *, count=1, task_ms=95, model=MODEL, slots=SLOTS, more=""):
    save_model(model, folder / "road.json")
    (folder / "system.toml").write_text(
        f"slots = {slots}\ncapacity = 1\nbudget_mb = 100\nrate_mbps = 1e5\nextraction_ms = 0\n"
        f"detection_ms = {task_ms}\n{more}\n[[regions]]\nmodel = 'road.json'\ncount = {count}\n"
    )
    return folder / "system.toml"


def scenario_in(folder, **keys):
    return load_scenario(write_scenario(folder, **keys))


def replayer_of(boxes, **options):
    settings = ReplaySettings(**options)
    return Replayer(open_recordings((), boxes["detections"], boxes["truth"], settings), settings)


class Lottery:
    """Each idle region starts a task with its own chance a slot, drawn from the run's generator."""

    def __init__(self, scenario, chances=(0.1, 0.1, 0.1), volume_mb=4.0):
        self.chances, self.volume_mb = chances, volume_mb

    def decide(self, observation):
        if not observation.free_places:
            return []
        won = np.flatnonzero(observation.rng.random(len(self.chances)) < self.chances)
        return [
            Decision(region=int(i), volume_mb=self.volume_mb, bandwidth_share=1) for i in won[:1]
        ]


class Every:
    """Serves region 0 once in so many slots."""

    def __init__(self, scenario, slots=10):
        self.slots = slots

    def decide(self, observation):
        due = observation.slot % self.slots == 0
        return [Decision(region=0, volume_mb=4.0, bandwidth_share=1.0)] if due else []
