import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from shapely import Polygon

from tamp.data.benchmarks import OPV2V, RCOOPER, V2V4REAL
from tamp.data.geometry import corners, move_boxes
from tamp.perception.models.boxes import suppress

UNLIMITED = replace(RCOOPER, max_extent_m=None, box_z_range_m=None)


def pose(angles_deg=(0, 0, 0), position_m=(0, 0, 0)):
    transform = np.eye(4)
    transform[:3, :3] = Rotation.from_euler("xyz", angles_deg, degrees=True).as_matrix()
    transform[:3, 3] = position_m
    return transform


def one(score, box):
    return np.array([box], float), np.array([score])


@pytest.mark.parametrize(
    ("box", "kept_by"),
    [
        ((0, 0, -1, 4, 2, 2, 0), {"rcooper", "opv2v", "v2v4real"}),
        ((0, 0, -1, 12, 2, 2, 0), {"v2v4real"}),
        ((0, 0, -2.1, 4, 2, 2, 0), {"rcooper", "v2v4real"}),
        ((98.1, 0, -1, 4, 2, 2, 0), {"rcooper", "opv2v"}),
        ((138.1, 0, -1, 4, 2, 2, 0), {"rcooper"}),
        ((0, -39.1, -1, 4, 2, 2, 0), {"rcooper"}),
    ],
)
def test_each_benchmark_has_its_own_limits(box, kept_by):
    benchmarks = RCOOPER, OPV2V, V2V4REAL
    assert {
        b.name for b in benchmarks if len(suppress([one(0.9, box)], None, 0.15, b)[1])
    } == kept_by


def test_a_tilted_box_is_compared_by_its_bottom_face():
    # Pitched by 30 degrees, a 4 m high box has its bottom 1 m behind its centre.
    tilted, poses = one(0.9, (0, 0, 0, 1, 1, 4, 0)), np.array([pose((0, 30, 0)), pose()])
    for x_m, scores in (-1, [0.9]), (0, [0.9, 0.5]):
        boxes, kept = suppress([tilted, one(0.5, (x_m, 0, 0, 1, 1, 4, 0))], poses, 0.15, UNLIMITED)
        assert kept.tolist() == scores
    assert boxes[0] == pytest.approx([0, 0, 0, math.sqrt(3) / 2, 1, 2 * math.sqrt(3), 0])


def test_the_limits_apply_to_the_moved_corners():
    box = [one(0.9, (0, 0, 0, 5.9, 2, 2, 0))]  # at 10 degrees it spans 5.9 cos + 2 sin = 6.16 m
    for pitch_deg, kept in (0, 1), (10, 0):
        poses = pose((0, pitch_deg, 0), (0, 0, -4))[None]
        assert len(suppress(box, poses, 0.15, RCOOPER)[1]) == kept


def test_a_sensors_box_that_loses_to_another_sensors_suppresses_nothing():
    own = np.array([[2.0, 0, -4, 4, 2, 2, 0], [4, 0, -4, 4, 2, 2, 0]]), np.array([0.8, 0.7])
    other = one(0.9, (0, -10, -4, 4, 2, 2, 0))
    poses = np.array([pose(), pose(position_m=(0, 10, 0))])
    assert suppress([own, other], poses, 0.15, RCOOPER)[1].tolist() == [0.9, 0.7]


def test_a_suppressed_box_suppresses_nothing_and_the_earlier_of_equals_wins():
    chain = np.array([[x_m, 0, z_m, 4, 2, 2, 0] for x_m, z_m in [(4, 0), (2, 0), (0, 1), (0, 2.0)]])
    boxes, _ = suppress([(chain, np.array([0.5, 0.8, 0.9, 0.9]))], None, 0.15, UNLIMITED)
    assert boxes.tolist() == chain[[2, 0]].tolist()


def test_no_boxes():
    boxes, scores = suppress([(np.empty((0, 7)), np.empty(0))], None, 0.15, RCOOPER)
    assert (boxes.shape, scores.shape) == ((0, 7), (0,))


@pytest.mark.parametrize(("seed", "tilted"), [(0, True), (1, True), (2, True), (3, False)])
def test_crowds_of_boxes_are_suppressed_as_shapely_would(seed, tilted):
    rng = np.random.default_rng(seed)
    poses = np.array(
        [pose(rng.uniform(-35, 35, 3) * (1, 1, 5)) for _ in range(3)] + [pose((180, 0, 0))]
    )
    if not tilted:
        poses[:] = np.eye(4)
    low, high = (-8, -8, -1, 2, 1, 1, -4), (8, 8, 1, 5, 2, 2, 4)
    found = [(rng.uniform(low, high, (count, 7)), rng.random(count)) for count in (40, 0, 30, 30)]
    pool = [
        (score, Polygon((corners(box)[0, :4] @ moved[:3, :3].T)[:, :2]), move_boxes(box, moved)[0])
        for (boxes, scores), moved in zip(found, poses, strict=True)
        for box, score in zip(boxes, scores, strict=True)
    ]
    kept = []
    for score, face, box in sorted(pool, key=lambda entry: -entry[0]):
        if all((face & other).area <= 0.15 * (face | other).area for _, other, _ in kept):
            kept.append((score, face, box))
    boxes, scores = suppress(found, poses if tilted else None, 0.15, UNLIMITED)
    assert 20 < len(kept) < 80
    assert scores.tolist() == [score for score, *_ in kept]
    np.testing.assert_allclose(boxes, [box for *_, box in kept], atol=1e-9)
