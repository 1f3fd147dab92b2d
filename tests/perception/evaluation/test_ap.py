"""Matching and AP, against worked examples and a plain implementation."""

import numpy as np
import pytest

from tamp import InputError
from tamp.data.overlap import bev_iou
from tamp.perception.evaluation.ap import (
    FrameBoxes,
    FrameTruth,
    RankedDetections,
    match_frame,
    score_frames,
)
from tamp.perception.evaluation.settings import Ranking


def cars(*x_m):
    return np.array([[x, 0, 0, 4, 2, 1.5, 0] for x in x_m], dtype=float).reshape(-1, 7)


def random_frames(rng, count, score_digits=12):
    detections, truths = [], []
    for _ in range(count):
        x_m = rng.uniform(0, 40, rng.integers(0, 8))
        found = np.repeat(x_m, rng.integers(0, 3, len(x_m)))
        found = np.concatenate([found + rng.normal(0, 1, len(found)), rng.uniform(0, 40, 2)])
        detections.append((cars(*found), rng.random(len(found)).round(score_digits)))
        truths.append(cars(*x_m))
    return detections, truths


def plain_ap(detections, truths, iou, ranking):
    marks = []
    for (boxes, scores), truth in zip(detections, truths, strict=True):
        overlaps = bev_iou(boxes, truth)
        for index in np.lexsort((boxes[:, 0], -scores)):
            hit = overlaps[index].max(initial=0) >= iou
            if hit:
                overlaps[:, overlaps[index].argmax()] = 0
            marks.append((scores[index], hit))
    if ranking == "global":
        marks.sort(key=lambda mark: (-mark[0], mark[1]))
    hits = np.array([hit for _, hit in marks])
    precision = hits.cumsum() / np.arange(1, len(hits) + 1)
    return np.maximum.accumulate(precision[::-1])[::-1][hits].sum() / sum(map(len, truths))


def test_hit_miss_hit_on_three_vehicles():
    ap = score_frames([(cars(0, 50, 10), [0.9, 0.8, 0.7])], [cars(0, 10, 20)])
    assert ap == pytest.approx([(1 + 2 / 3) / 3] * 3)


def test_each_iou_threshold_is_inclusive():
    # Shifted by d, two cars overlap by (4 - d) / (4 + d).
    for shift_m, expected in [(4 / 3, (1, 1, 0)), (1.34, (1, 0, 0)), (0.7, (1, 1, 1))]:
        assert score_frames([(cars(shift_m), [1])], [cars(0)]) == expected


def test_a_vehicle_is_found_once_and_the_next_detection_takes_the_next_best():
    assert score_frames([(cars(0, 0.1), [0.9, 0.8])], [cars(0, 2)]) == (1, 0.5, 0.5)


def test_one_frame_tells_which_boxes_matched():
    # The third overlaps by 3/5.
    frame = cars(0, 0.1, 21, 50), cars(10, 20, 0)
    assert [one.tolist() for one in match_frame(*frame)] == [[1, 0, 1, 0], [0, 1, 1]]
    assert [one.tolist() for one in match_frame(*frame, 0.7)] == [[1, 0, 0, 0], [0, 0, 1]]
    assert [one.tolist() for one in match_frame([], cars(0))] == [[], [False]]


def test_frames_without_detections_or_truth_count():
    detections = [(cars(0), [0.5]), ([], []), (cars(0), [0.9])]
    assert score_frames(detections, [cars(0), cars(0), []])[1] == pytest.approx(0.25)
    assert score_frames(detections, [cars(0), cars(0), []], "frame")[1] == pytest.approx(0.5)
    assert score_frames([([], [])], [cars(0)]) == (0, 0, 0)


def test_no_truth_is_an_error_not_zero():
    with pytest.raises(InputError, match="no AP"):
        score_frames([(cars(0), [1])], [[]])


@pytest.mark.parametrize("ranking", ["global", "frame"])
@pytest.mark.parametrize("score_digits", [1, 12])
def test_equals_the_plain_implementation(ranking, score_digits):
    for seed in range(5):
        frames = random_frames(np.random.default_rng(seed), 20, score_digits)
        expected = [plain_ap(*frames, iou, ranking) for iou in (0.3, 0.5, 0.7)]
        assert score_frames(*frames, ranking) == pytest.approx(expected, abs=1e-12)


def test_the_order_of_frames_and_of_tied_boxes_does_not_matter():
    rng = np.random.default_rng(0)
    detections, truths = random_frames(rng, 30, score_digits=1)
    order = rng.permutation(30)
    shuffled = [(detections[i][0][::-1], detections[i][1][::-1]) for i in order]
    assert score_frames(shuffled, [truths[i] for i in order]) == score_frames(detections, truths)


def test_weights_equal_repeating_the_frames_and_uncounted_frames_drop_out():
    rng = np.random.default_rng(1)
    detections, truths = random_frames(rng, 24, score_digits=2)
    groups, weights = np.arange(24) // 4, rng.integers(0, 4, (6, 19), dtype=np.int32)
    truth = FrameTruth.of([None if index % 5 == 0 else boxes for index, boxes in enumerate(truths)])
    result = RankedDetections(FrameBoxes.of(detections), groups, Ranking.GLOBAL).average_precision(
        truth, weights
    )
    for column, ap in zip(weights.T, result.T, strict=True):
        drawn = np.repeat(np.arange(24), column[groups] * truth.counted)
        expected = score_frames([detections[i] for i in drawn], [truths[i] for i in drawn])
        assert ap == pytest.approx(expected, abs=1e-12)
