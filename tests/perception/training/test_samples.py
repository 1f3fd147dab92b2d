import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from tamp.data import open_dataset
from tamp.data.geometry import corners
from tamp.data.overlap import bev_iou
from tamp.perception.levels import Receiver
from tamp.perception.models.boxes import anchor_boxes, decode_boxes
from tamp.perception.models.registry import network_config
from tamp.perception.models.stages import Prediction
from tamp.perception.training.learner import detection_loss, top_cells
from tamp.perception.training.samples import Samples, assign, augment, count_points
from tamp.perception.training.settings import Recipe
from tests.perception.tiny import opencood_config

CONFIG = network_config(opencood_config(pillar_m=(0.5, 0.5, 8)), Path("tiny"))
ANCHORS = anchor_boxes(CONFIG)
RECIPE = Recipe(receiver="edge", frames=16, epochs=2, batch=3, learning_rate=0.01, augment=False)


@pytest.fixture(scope="module")
def frames(scenes):
    return [frame for sequence in open_dataset(scenes).sequences for frame in sequence.frames]


def test_every_box_gets_a_positive_anchor_that_decodes_to_it():
    random = np.random.default_rng(0)
    for _ in range(60):
        box = random.uniform([-30, -22, -5, 0.5, 0.5, 1, -4], [30, 22, -3, 12, 3, 4, 4], (1, 7))
        anchors, owners, positive, deltas = assign(ANCHORS, box)
        assert positive.any()
        decoded = decode_boxes(deltas.astype(float), ANCHORS[anchors])
        np.testing.assert_allclose(decoded[:, :6], box[owners, :6], atol=1e-4)
        assert bev_iou(decoded, box).min() > 0.999
        assert np.abs(deltas[positive, 6]).max() <= math.pi / 4 + 1e-6


def test_neighbours_each_keep_an_anchor_and_boxes_off_the_map_get_none():
    boxes = np.array([[0, y, -4, 4.5, 1.9, 1.5, 0] for y in (0.1, 2.3, 28, 300)])
    _, owners, positive, _ = assign(ANCHORS, boxes)
    assert set(owners[positive]) == set(owners) == {0, 1}
    assert not len(assign(ANCHORS, np.empty((0, 7)))[0])


def test_augmentation_moves_points_and_boxes_alike_and_mirrors():
    boxes = np.array([[10, 5, -4, 4, 2, 1.5, 0.4]])
    cloud = np.hstack([corners(boxes)[0], np.ones((8, 1))]).astype(np.float32)
    handedness = set()
    for seed in range(12):
        [moved], moved_boxes = augment([cloud], boxes, (3.0, -2.0), np.random.default_rng(seed))
        apart_m = np.linalg.norm(moved[:, None, :3] - corners(moved_boxes)[0], axis=2)
        assert apart_m.min(axis=0).max() < 1e-4
        assert np.abs(moved_boxes - boxes).max() > 0.1
        handedness.add(np.sign(np.linalg.det(moved[1:3, :2] - moved[0, :2])))
    assert handedness == {-1, 1}


def test_a_crop_is_a_part_of_the_whole_map_with_the_whole_maps_anchors(frames):
    cropped = Samples(frames, CONFIG, replace(RECIPE, crop_m=16))
    whole = Samples(frames, CONFIG, RECIPE)
    windows = set()
    for place in range(8):
        part, full = cropped[0, place], whole[0, place]
        assert part.window.cells == (8, 8)
        windows.add(part.window.range_m)
        column, row = ((part.window.range_m[axis] - CONFIG.range_m[axis]) / 2 for axis in (0, 1))
        y, x, yaw = np.unravel_index(part.anchors.numpy(), (8, 8, 2))
        in_full = np.ravel_multi_index((y + int(row), x + int(column), yaw), (*CONFIG.cells, 2))
        expected = dict(zip(full.anchors.tolist(), full.deltas.tolist(), strict=True))
        assert part.deltas.tolist() == [expected[index] for index in in_full]
        rows = {tuple(row) for row in full.pillars.features.tolist()}
        assert all(tuple(row) in rows for row in part.pillars.features.tolist())
    assert len(windows) > 2


def test_a_sensor_is_not_asked_for_a_vehicle_that_it_cannot_see(frames):
    class FirstIsBlind:
        load_truth, benchmark = frames[0].load_truth, frames[0].benchmark

        def load_points(self):
            return [np.empty((0, 4), np.float32), frames[0].load_points()[1]]

    sample = Samples([FirstIsBlind()], CONFIG, RECIPE)[0, 0]
    assert sample.seen.all(1).tolist() == [False, True, True] and not sample.seen[0].any()
    points = np.array([[1.9, 0.9], [0, 1.9], [2.5, 0]], np.float32)
    assert count_points(points, np.array([[0, 0, 0, 4, 2, 1, 0.0]])).tolist() == [1]


@pytest.mark.parametrize(("receiver", "sent"), [("edge", [2, 4, 0]), ("ego", [8, 4, 0])])
def test_masks_are_the_top_cells_of_the_transmitting_sensors(frames, receiver, sent):
    confidence = torch.zeros(3, 2, 4)
    confidence[0, 0, :2], confidence[1, 1] = 0.9, 0.5
    sample = replace(Samples(frames, CONFIG, RECIPE)[0, 0], sent_share=0.25)
    assert top_cells(confidence, sample, Receiver(receiver)).sum((1, 2)).tolist() == sent


def test_the_loss_of_a_perfect_answer_is_zero_and_of_one_false_alarm_as_worked_out(frames):
    sample = Samples(frames, CONFIG, RECIPE)[0, 0]
    logits, deltas = torch.full((len(ANCHORS),), -30.0), torch.zeros(len(ANCHORS), 7)
    logits[sample.anchors], deltas[sample.anchors] = 30.0, sample.deltas
    deltas[:, 6] += math.pi

    def loss():
        maps = (each.view(1, *CONFIG.cells, -1).permute(0, 3, 1, 2) for each in (logits, deltas))
        return float(detection_loss(Prediction(*maps), sample, sample.seen[-1:]))

    assert loss() == pytest.approx(0, abs=1e-6)
    logits[0] = 0
    assert loss() == pytest.approx(0.75 * 0.5**2 * math.log(2) / int(sample.positive.sum()))


def test_an_epoch_takes_every_frame_once_and_the_rate_rises_then_falls():
    assert [p for step in range(6, 12) for p in RECIPE.places(step)] == list(range(16))
    long = replace(RECIPE, epochs=100)
    rates = [long.learning_rate_at(step) for step in range(long.steps)]
    assert rates[0] < 0.001 and max(rates) == pytest.approx(0.01, rel=0.01) and rates[-1] < 1e-6


@pytest.mark.parametrize(("steps", "first_frozen"), [(100, 80), (1000, 500), (2250, 675)])
def test_norm_statistics_freeze_later_in_a_short_run(steps, first_frozen):
    recipe = replace(RECIPE, frames=steps, batch=1, epochs=1)
    assert [recipe.norms_frozen_at(step) for step in range(steps)].index(True) == first_frozen
