"""Box geometry, against worked examples and Shapely."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from shapely import Polygon

from tamp.data.geometry import corners, move_boxes
from tamp.data.overlap import bev_iou

CAR = [0.0, 0.0, 0.0, 4.0, 2.0, 1.5, 0.0]


def car(x=0.0, y=0.0, length=4.0, width=2.0, yaw=0.0):
    return [x, y, 0.0, length, width, 1.5, yaw]


def random_boxes(rng, count, spread_m=4.0):
    centres = rng.uniform(-spread_m, spread_m, (count, 3))
    return np.column_stack([centres, rng.uniform(0.2, 7, (count, 3)), rng.uniform(-7, 7, count)])


def shapely_iou(a, b):
    first, second = ([Polygon(box[:4, :2]) for box in corners(boxes)] for boxes in (a, b))
    shared = np.array([[p.intersection(q, grid_size=1e-10).area for q in second] for p in first])
    return shared / (np.add.outer([p.area for p in first], [q.area for q in second]) - shared)


def test_corners_of_a_box_turned_along_a_3_4_5_triangle():
    result = corners([[1, 2, 3, 10, 5, 2, np.arctan2(3, 4)]])[0]
    footprint = [[6.5, 3], [3.5, 7], [-4.5, 1], [-1.5, -3]]
    np.testing.assert_allclose(result[:, :2], footprint * 2)
    np.testing.assert_allclose(result[:, 2], [2] * 4 + [4] * 4)


def test_a_moved_box_is_its_moved_edges_seen_from_above():
    rng = np.random.default_rng(0)
    boxes, transform = random_boxes(rng, 50), np.eye(4)
    transform[:3, :3] = Rotation.from_euler("xyz", [0.2, -0.3, 2.0]).as_matrix()
    transform[:3, 3] = [30, -20, 4]
    points = corners(boxes) @ transform[:3, :3].T + transform[:3, 3]
    along, across, up = (points[:, a] - points[:, b] for a, b in [(0, 3), (1, 0), (4, 0)])
    sizes = [np.hypot(*along.T[:2]), np.hypot(*across.T[:2]), abs(up[:, 2])]
    expected = np.column_stack([points.mean(1), *sizes, np.arctan2(along[:, 1], along[:, 0])])
    np.testing.assert_allclose(move_boxes(boxes, transform), expected, atol=1e-12)


def test_overlap_equals_shapely_on_random_boxes():
    rng = np.random.default_rng(1)
    a, b = random_boxes(rng, 50), random_boxes(rng, 40)
    expected = shapely_iou(a, b)
    assert (expected > 0).mean() > 0.3
    np.testing.assert_allclose(bev_iou(a, b), expected, atol=1e-8)


@pytest.mark.parametrize("turn", [0.0, 1e-15, 0.7])
def test_overlap_equals_shapely_where_edges_and_corners_coincide(turn):
    rng = np.random.default_rng(2)
    boxes = np.column_stack(
        [rng.integers(-2, 3, (45, 3)), 2 * rng.integers(1, 3, (45, 3)), rng.integers(-2, 3, 45)]
    ) * [1, 1, 1, 1, 1, 1, np.pi / 2]
    transform = np.eye(4)
    transform[:3, :3] = Rotation.from_euler("z", turn).as_matrix()
    transform[:2, 3] = [180.3, -77.7]
    moved = move_boxes(boxes, transform)
    np.testing.assert_allclose(bev_iou(moved, moved), shapely_iou(boxes, boxes), atol=1e-8)


@pytest.mark.parametrize(
    ("other", "expected"),
    [
        (car(), 1),
        (car(yaw=np.pi), 1),
        (car(length=2, width=4, yaw=np.pi / 2), 1),
        (car(yaw=np.pi / 2), 1 / 3),
        (car(x=2), 1 / 3),
        (car(length=2, width=1), 1 / 4),
        (car(x=4), 0),
        (car(x=4, y=2), 0),
        (car(width=0), 0),
        (car(length=0, width=0), 0),
        (car(length=np.inf), 0),
        (car(x=np.nan), 0),
        (car(yaw=np.inf), 0),
    ],
)
def test_overlap_worked_out_on_paper(other, expected):
    assert bev_iou([CAR], [other])[0, 0] == pytest.approx(expected, abs=1e-12)
    assert bev_iou([other], [CAR])[0, 0] == pytest.approx(expected, abs=1e-12)


def test_two_boxes_without_area_do_not_overlap():
    assert bev_iou([car(width=0, yaw=1)], [car(width=0, yaw=1)])[0, 0] == 0


def test_no_boxes():
    assert corners([]).shape == (0, 8, 3)
    assert move_boxes(np.empty((0, 7)), np.eye(4)).shape == (0, 7)
    assert bev_iou([], [CAR]).shape == (0, 1)
