from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tamp.perception import DetectorSettings, Level, Receiver
from tamp.perception.link import Link
from tamp.perception.models.registry import network_config
from tamp.perception.selection import spread_thresholds
from tests.perception.tiny import opencood_config

CONFIG = network_config(opencood_config(), Path("config.yaml"))
CELL_MB = 2 * 2 * 8 * 32 / 1e6  # 2 x 2 pixels of 8 channels of 32 bits
CONFIDENCE = torch.tensor([[[0.875, 0.0, 0.25]], [[0.5, 0.75, 0.25]], [[0.25, 0.25, 0.625]]])


def sent(level, receiver=Receiver.EGO, config=CONFIG):
    checkpoint = SimpleNamespace(config=config, sha256="")
    link = Link(checkpoint, DetectorSettings(receiver=receiver, device="cpu"), 128)
    return link.carry(None, CONFIDENCE, [level])[1][0]


def test_a_cell_is_sent_strictly_above_the_threshold_and_ego_is_free():
    result = sent(Level(0.5))
    assert result.masks[:, 0].tolist() == [[1, 1, 1], [0, 1, 0], [0, 0, 1]]
    assert result.sensor_bytes == (0, 128, 128)
    assert sent(Level(0.5), Receiver.EDGE).sensor_bytes == (128, 128, 128)


def test_threshold_0_sends_even_cells_of_no_confidence():
    assert sent(Level(0), Receiver.EDGE).volume_bytes == 9 * 128


def test_fully_ignores_the_level():
    assert sent(Level(0.9), config=replace(CONFIG, fully=True)).volume_bytes == 6 * 128


def test_split_shares_one_threshold_and_the_band():
    result = sent(Level(volume_mb=3.9 * CELL_MB))
    assert (result.sensor_bytes, result.threshold) == ((0, 256, 128), 0.25)
    assert result.bandwidth_shares == pytest.approx((0, 2 / 3, 1 / 3))


@pytest.mark.parametrize("cells", range(12))
def test_split_meets_its_volume_even_among_equal_cells(cells):
    assert sent(Level(volume_mb=cells * CELL_MB), Receiver.EDGE).volume_bytes == min(cells, 9) * 128


@pytest.mark.parametrize("flat_share", [0.0, 0.9])
def test_default_thresholds_are_even_in_log_volume(flat_share):
    rng = np.random.default_rng(0)
    confidence = (0.02 + rng.exponential(0.05, (2, 200, 200))).astype(np.float32)
    confidence[rng.random(confidence.shape) < flat_share] = 0.02
    thresholds = spread_thresholds(confidence, 12)
    cells = np.array([(confidence > threshold).sum() for threshold in thresholds])
    steps = -np.diff(np.log(cells))[1:]
    assert len(thresholds) == 12 and thresholds[0] == 0
    assert steps.max() < 1.3 * steps.min()
    assert cells[-1] == pytest.approx(4, abs=1)
    assert 0.02 not in thresholds


@pytest.mark.parametrize("confidence", [np.full((2, 8, 8), 0.02), np.zeros((0, 8, 8))])
def test_a_map_with_nothing_to_choose_gets_one_threshold(confidence):
    assert spread_thresholds(confidence.astype(np.float32), 12) == [0]
