import math
from pathlib import Path

import numpy as np
import pytest
import torch

from tamp.data.benchmarks import RCOOPER
from tamp.perception.models.boxes import (
    anchor_boxes,
    candidate_boxes,
    decode_boxes,
    encode_boxes,
    suppress,
)
from tamp.perception.models.registry import network_config
from tamp.perception.models.stages import Prediction
from tamp.perception.models.where2comm import Where2comm
from tests.perception.tiny import opencood_config

CONFIG = network_config(opencood_config(range_m=(-32, -24, -11, 224, 24, 0)), Path("config.yaml"))
ANCHORS = anchor_boxes(CONFIG)


def test_anchors_run_from_one_pillar_inside_the_range():
    assert ANCHORS.shape == (12 * 64 * 2, 7)
    assert ANCHORS[0].tolist() == [-31, -23, -1, 3.9, 1.6, 1.56, 0]
    assert ANCHORS[-1].tolist() == [223, 23, -1, 3.9, 1.6, 1.56, math.pi / 2]
    assert ANCHORS[2, :2] == pytest.approx([-31 + 254 / 63, -23])


def test_deltas_scale_with_a_3_4_5_anchor():
    anchor = np.array([[10.0, 20, -1, 4, 3, 2, 0.5]])
    deltas = np.array([[1, -2, 0.5, math.log(2), math.log(3), math.log(0.5), 0.25]])
    box = decode_boxes(deltas, anchor)
    assert box[0] == pytest.approx([15, 10, 0, 2, 9, 4, 0.75])
    assert encode_boxes(box, anchor) == pytest.approx(deltas)


def kept_scores(*scored_boxes):
    """Make the first anchors predict these boxes, and return the scores that survive."""
    scores, deltas = np.full(len(ANCHORS), 0.01), np.zeros_like(ANCHORS)
    for index, (score, box) in enumerate(scored_boxes):
        scores[index] = score
        deltas[index] = encode_boxes(np.array([box], float), ANCHORS[index : index + 1])
    maps = (torch.tensor(a).view(1, 12, 64, -1).permute(0, 3, 1, 2) for a in (scores, deltas))
    candidates = candidate_boxes(Prediction(next(maps).logit(), next(maps)), ANCHORS, CONFIG)
    _, found = suppress(candidates, None, CONFIG.nms_iou, RCOOPER)
    return found.round(3).tolist()


@pytest.mark.parametrize(
    ("score", "box", "kept"),
    [
        (0.21, (0, 0, -4, 4, 2, 2, 0), True),
        (0.19, (0, 0, -4, 4, 2, 2, 0), False),
        (0.9, (0, 0, -4, 6.1, 2, 2, 0), False),
        (0.9, (0, 0, -4, 6.1, 2, 2, math.pi / 4), True),  # 5.7 m along each axis
        (0.9, (0, 0, -7.1, 4, 2, 2, 0), False),
        (0.9, (0, 0, 0.1, 4, 2, 2, 0), False),
        (0.9, (198.1, 0, -4, 4, 2, 2, 0), False),
    ],
)
def test_the_limits_on_a_box(score, box, kept):
    assert kept_scores((score, box)) == [score] * kept


def test_a_box_beyond_200_m_still_suppresses_but_an_oversized_one_does_not():
    assert kept_scores((0.9, (199, 0, -4, 4, 2, 2, 0)), (0.5, (197.5, 0, -4, 4, 2, 2, 0))) == []
    assert kept_scores((0.9, (0, 0, -4, 7, 2, 2, 0)), (0.5, (0, 0, -4, 4, 2, 2, 0))) == [0.5]


def test_only_the_best_thousand_enter_suppression():
    crowd = [(0.9, (0, 0, -4, 4, 2, 2, 0))] * 999
    apart = [(0.8, (20, 0, -4, 4, 2, 2, 0)), (0.7, (40, 0, -4, 4, 2, 2, 0))]
    assert kept_scores(*crowd, *apart) == [0.9, 0.8]


def test_attention_weighs_by_likeness_to_the_first_sensor():
    vectors = torch.tensor([[2.0, 0, 0, 0], [0, 4, 0, 0]])  # likeness 4 / sqrt(4), and 0
    own = math.exp(2) / (math.exp(2) + 1)
    assert Where2comm(CONFIG).merge(vectors).tolist() == pytest.approx(
        [2 * own, 4 * (1 - own), 0, 0]
    )
