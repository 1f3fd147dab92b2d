from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from tamp.perception.models.registry import network_config
from tamp.perception.models.stages import PillarNet, make_pillars
from tests.perception.tiny import clumps, opencood_config

# 64 x 48 pillars of 1 m from (-32, -24); one layer, from z = -11 to -3.
CONFIG = network_config(opencood_config(), Path("config.yaml"))


def cloud(*points):
    return np.array(points, np.float32).reshape(-1, 4)


def test_features_worked_out_on_paper():
    pillars = make_pillars([cloud(), cloud((0.25, 1.5, -5, 9), (0.75, 1.0, -4, 7))], CONFIG)
    assert pillars.pixels.tolist() == [64 * 48 + 25 * 64 + 32]
    assert pillars.features.tolist() == [
        [0.25, 1.5, -5, 1, -0.25, 0.25, -0.5, -0.25, 0, 2],
        [0.75, 1.0, -4, 1, 0.25, -0.25, 0.5, 0.25, -0.5, 3],
    ]


def test_intensity_is_kept_on_request_and_the_cloud_is_not_changed():
    points = cloud((0, 0, -5, 0.25))
    make_pillars([points], CONFIG)
    assert make_pillars([points], CONFIG, keep_intensity=True).features[0, 3] == 0.25


@pytest.mark.parametrize(
    "xyz",
    [
        (-32, 0, -5),
        (32, 0, -5),
        (0, 24, -5),
        (0, 0, -11),
        (0, 0, -3),
        (np.nan, 0, -5),
        (0, np.inf, -5),
    ],
)
def test_points_on_the_boundary_above_the_layer_or_not_finite_are_dropped(xyz):
    assert len(make_pillars([cloud((*xyz, 1))], CONFIG).pixels) == 0


def test_a_bad_intensity_drops_a_point_only_if_intensity_is_used():
    points = cloud((0, 0, -5, np.nan))
    assert len(make_pillars([points], CONFIG).pixels) == 1
    assert len(make_pillars([points], CONFIG, keep_intensity=True).pixels) == 0


def test_the_first_points_and_the_first_pillars_win():
    config = replace(CONFIG, max_points_per_pillar=2, max_pillars=2, max_pillars_in_training=1)
    points = cloud(*[(x, 0, -5, 1) for x in (5.25, 1.5, 3.5, 5.5, 5.75, 1.25)])
    assert make_pillars([points], config).features[:, 0].tolist() == [5.25, 1.5, 5.5, 1.25]
    assert make_pillars([points], config, training=True).features[:, 0].tolist() == [5.25, 5.5]


@pytest.mark.parametrize("training", [False, True])
def test_the_pillar_layer_equals_one_that_stores_its_empty_slots(training):
    torch.manual_seed(0)
    pillars = make_pillars(clumps(CONFIG), CONFIG)
    assert (pillars.point_counts == 8).any() and (pillars.point_counts < 8).any()
    net = PillarNet(CONFIG).train(training)
    torch.nn.init.normal_(net.norm.bias)
    norm = torch.nn.BatchNorm1d(8, eps=1e-3).train(training)
    norm.load_state_dict(net.norm.state_dict())
    slots = torch.zeros(len(pillars.pixels), 8, 10)
    for pillar, count in enumerate(pillars.point_counts):
        slots[pillar, :count] = pillars.features[pillars.pillar_of_point == pillar]
    expected, actual = norm(net.linear(slots).transpose(1, 2)).relu().amax(2), net(pillars)
    close = {"atol": 1e-4, "rtol": 1e-3}
    torch.testing.assert_close(actual, expected, **close)
    torch.testing.assert_close(net.norm.state_dict(), norm.state_dict(), **close)
    gradients = [torch.autograd.grad(out.mean(), net.linear.weight) for out in (actual, expected)]
    torch.testing.assert_close(*gradients, **close)
