import math

import numpy as np
import pytest
import shapely

from tamp.data.geometry import corners
from tamp.data.scenes.sites import APPROACH_M, URBAN_SITES, street_furniture
from tamp.data.scenes.sites import SITES as STEADY_SITES
from tamp.data.scenes.traffic import Traffic

SITES = STEADY_SITES | {"street": URBAN_SITES["corridor"], "ring": URBAN_SITES["intersection"]}


def footprints(boxes):
    return shapely.polygons(corners(boxes)[:, :4, :2])


def watch(name, seed, seconds):
    site = SITES[name]
    traffic = Traffic(site, np.random.default_rng(seed))
    for _ in range(seconds * 2):
        traffic.advance(5)
        yield traffic


@pytest.mark.parametrize("name", SITES)
@pytest.mark.parametrize(
    ("seed", "seconds"),
    [(0, 150), *(pytest.param(seed, 3000, marks=pytest.mark.exhaustive) for seed in (1, 2))],
)
def test_vehicles_touch_nothing_and_keep_arriving(name, seed, seconds):
    furniture = footprints(street_furniture(SITES[name], np.random.default_rng(seed)))
    for traffic in watch(name, seed, seconds):
        shapes = footprints(traffic.boxes())
        assert shapely.intersects(shapes[:, None], shapes).sum() == len(shapes)
        assert not shapely.intersects(shapes[:, None], furniture).any()
    assert min(vehicle.track_id for vehicle in traffic.vehicles) > seconds / 5  # no gridlock


@pytest.mark.parametrize(
    ("name", "standing"), [("corridor", (0, 0.01)), ("intersection", (0.3, 0.7))]
)
def test_the_corridor_flows_and_the_intersection_queues(name, standing):
    speeds, changes, before = [], [], {}
    for traffic in watch(name, 3, 300):
        now = {v.track_id: v.speed_m_s for v in traffic.vehicles if 30 < v.along_m < 120}
        speeds += now.values()
        changes += [2 * (speed - before[key]) for key, speed in now.items() if key in before]
        before = now
    assert standing[0] <= np.mean(np.array(speeds) < 0.5) <= standing[1]
    assert max(speeds) > 11
    assert -8 < min(changes) < -1.5 and 1.5 < max(changes) <= 2.001  # m/s²


def test_crossing_streams_never_share_the_junction_and_vehicles_turn_both_ways():
    turns = set()
    for traffic in watch("intersection", 4, 300):
        routes = [v.route for v in traffic.vehicles if APPROACH_M < v.along_m < v.route.exit_m]
        assert len({(route.arm % 2, route.turn == 1) for route in routes}) <= 1
        turns |= {route.turn for route in routes}
    assert turns == {-1, 0, 1}


def test_routes_run_along_their_heading_without_a_jump():
    for route in {route for site in SITES.values() for lane in site.lanes for route in lane.routes}:
        poses = np.array([route.pose(along_m) for along_m in np.arange(60, 140, 0.1)])
        heading = np.stack([np.cos(poses[1:, 2]), np.sin(poses[1:, 2])], 1)
        np.testing.assert_allclose(np.diff(poses[:, :2], axis=0), 0.1 * heading, atol=2e-3)
        assert poses[-1, 2] - poses[0, 2] == pytest.approx(route.turn * math.pi / 2)


@pytest.mark.parametrize("name", ["street", "ring"])
def test_urban_traffic_turns_stops_and_starts_and_its_demand_comes_and_goes(name):
    counts, standing, turning, starts, before = [], [], [], 0, {}
    for traffic in watch(name, 5, 400):
        near = [v for v in traffic.vehicles if math.hypot(*v.box()[:2]) < 40]
        counts.append(len(near))
        standing += [v.speed_m_s < 0.5 for v in near]
        turning += [abs(math.sin(2 * v.box()[6])) > 0.3 for v in near]
        starts += sum(before.get(v.track_id, 1) < 0.5 <= v.speed_m_s for v in near)
        before = {v.track_id: v.speed_m_s for v in near}
    by_ten_seconds = np.reshape(counts, (-1, 20)).mean(axis=1)[2:]
    assert by_ten_seconds.max() > 2 * np.percentile(by_ten_seconds, 10)
    assert 0.1 < np.mean(standing) < 0.6 and starts > 40
    assert np.mean(turning) > {"street": 0.01, "ring": 0.2}[name]
