import numpy as np

from tamp.data.scenes.generate import GROUND, REACH_M, scan
from tamp.data.scenes.sites import SITES

LEVEL = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 5.0], [0, 0, 0, 1]])


def test_a_wall_hides_the_car_and_the_ground_behind_it():
    car, wall = [20, 0, 0.75, 4, 2, 1.5, 0], [10, 0, 3, 0.2, 6, 6, 0]
    _, hits = scan(LEVEL, np.array([car], float), np.random.default_rng(0))
    assert (hits == 0).sum() > 20
    for solids, car_index in (([car, wall], 0), ([wall, car], 1)):
        points, hits = scan(LEVEL, np.array(solids, float), np.random.default_rng(0))
        assert not (hits == car_index).any()
        np.testing.assert_allclose(points[hits != GROUND, 0], 9.9, atol=0.1)
        assert not ((points[:, 0] > 10.1) & (np.abs(points[:, 1]) < 2.9)).any()


def test_a_tilted_sensor_sees_surfaces_and_never_sees_through_a_solid():
    pose = SITES["intersection"].sensors[3].site_from_sensor()
    random = np.random.default_rng(1)
    solids = random.uniform([-35, -25, 1, 2, 1, 2, -3], [20, 35, 1, 9, 3, 2, 3], (20, 7))
    points, hits = scan(pose, solids, random)
    seen = points[:, :3] @ pose[:3, :3].T + pose[:3, 3]
    assert np.linalg.norm(points[:, :3], axis=1).max() < REACH_M + 0.1
    np.testing.assert_allclose(seen[hits == GROUND, 2], 0, atol=0.1)
    assert len(set(hits)) > 10

    def outside_m(places, solid):
        cos, sin = np.cos(solid[6]), np.sin(solid[6])
        local = (places - solid[:3]) @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        return (np.abs(local) - solid[3:6] / 2).max(-1)

    on_the_way = pose[:3, 3] + (seen[::7] - pose[:3, 3]) * np.linspace(0.6, 1, 20)[:, None, None]
    for index, solid in enumerate(solids):
        np.testing.assert_allclose(outside_m(seen[hits == index], solid), 0, atol=0.1)
        assert outside_m(on_the_way, solid).min() > -0.1
