"""The scene planner, on made-up scenes and on recorded traffic."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.real_traffic import loaded_system, open_site
from tamp import InputError
from tamp.pipeline import replay, replay_all
from tamp.scheduler import RegionGroup, Simulation, make_policy
from tests.replay.inputs import (
    DRIVING,
    PARKED,
    TRACKED_MODEL,
    replayer_of,
    roundabout,
    scenario_in,
    write_boxes,
    write_rows,
    write_scenario,
)

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

MODEL = replace(TRACKED_MODEL, volume_range_mb=(4.0, 4.0))
# None of these had a part in choosing the planner's constants.
OTHER_SITES = (
    "DR_CHN_Roundabout_LN/vehicle_tracks_004.csv",
    "DR_USA_Roundabout_SR/vehicle_tracks_005.csv",
    "DR_USA_Roundabout_EP/vehicle_tracks_000.csv",
    "DR_USA_Intersection_EP1/vehicle_tracks_003.csv",
)


def test_a_road_is_served_more_often_than_a_car_park_with_the_same_model(tmp_path):
    parts = []
    for name, cars in (("road", [DRIVING] * 3), ("park", [PARKED] * 3)):
        files = write_boxes(tmp_path, cars, times_s=np.arange(300) / 10)
        parts.append([pd.read_csv(path).assign(sequence=name) for path in files.values()])
    found, truth = map(pd.concat, zip(*parts, strict=True))
    files = write_rows(tmp_path, found.assign(scenario=found["sequence"]), truth)
    system = scenario_in(tmp_path, model=MODEL, slots=1000, task_ms=145)
    groups = [RegionGroup(model=tmp_path / "road.json", name=n, count=4) for n in ("road", "park")]
    replayer, system = (
        replayer_of(files, compensate="kalman", seeds=1),
        system.replace(regions=groups),
    )
    blind, seeing = replayer.play_all(system, ["planner", "scene-planner"])
    assert np.divide(*blind.simulated.task_interval_s) == pytest.approx(1, abs=0.15)
    assert np.divide(*seeing.simulated.task_interval_s) < 0.7


def test_it_joins_all_with_tracked_boxes_and_is_the_planner_under_light_load(tmp_path):
    system = write_scenario(tmp_path, model=MODEL, count=4, slots=400, task_ms=45)
    files = write_rows(tmp_path, *roundabout(0))
    results = replay_all(system, compensate="kalman", seeds=1, scored_slots=100, **files)
    ap = {result.policy: result.streaming_ap for result in results}
    assert ap["scene-planner"] == ap["planner"]


def test_it_needs_tracks(cli, tmp_path):
    files, system = write_boxes(tmp_path, [PARKED]), write_scenario(tmp_path, model=MODEL, slots=50)
    with pytest.raises(InputError, match="add --compensate kalman"):
        replay(system, policy="scene-planner", **files)
    refused = cli("simulate", system, "--policy", "scene-planner")
    assert refused.code == 2 and "tamp replay" in refused.err
    scenario = scenario_in(tmp_path, model=MODEL, slots=50)
    with pytest.raises(InputError, match="tamp replay"):
        make_policy("scene-planner", scenario).decide(Simulation(scenario).observe())


def measure(tracks, folder, intervals_s):
    """For each interval, the planner's simulated and replayed AP, and the scene planner's."""
    replayer, figures = open_site(tracks, folder, seeds=3), []
    for interval_s in intervals_s:
        system = loaded_system(replayer, interval_s, folder)
        blind, seeing = replayer.play_all(system, ["planner", "scene-planner"])
        figures.append((blind.simulated.mean_ap, blind.streaming_ap, seeing.streaming_ap))
    return np.array(figures).T


@pytest.mark.exhaustive
def test_the_figures_of_the_manual(shared, absent, tmp_path):
    if not (folder := os.environ.get("TAMP_INTERACTION")):
        absent("set TAMP_INTERACTION to the INTERACTION dataset's recorded_trackfiles")
    files = [*(Path(folder, site) for site in OTHER_SITES), shared / "traffic/k729-2022.csv"]
    sites = [measure(file, tmp_path, (0.2, 0.7, 1.4, 2)) for file in files]
    simulated, blind, seeing = np.transpose(sites, (1, 0, 2))
    gaps = abs(simulated - blind)[:, :3]
    assert gaps[-1, -1] == pytest.approx(0.031, abs=0.001)  # K729 at 1.4 s misses the 0.03
    assert np.delete(gaps, -1).max() <= 0.03
    assert (seeing - blind)[:, :2].min() > -0.002
    assert (seeing - blind)[:, 2:].mean(axis=0) == pytest.approx([0.028, 0.022], abs=0.005)
