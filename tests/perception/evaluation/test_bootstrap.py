"""Intervals cover the AP of a synthetic population of sequences about 95% of the time."""

import numpy as np
import pytest
from scipy.special import expit

from tamp.perception.evaluation.ap import FrameBoxes, FrameTruth, RankedDetections, score_frames
from tamp.perception.evaluation.rows import draw_weights, interval
from tamp.perception.evaluation.settings import Ranking

TRIALS = 300


def population(rng, size_spread, quality, quality_spread):
    """Sequences that differ in their number of vehicles and in how many of them are found."""
    detections, truths = [], []
    for _ in range(1500):
        count = max(3, int(40 * rng.lognormal(0, size_spread)))
        truth = np.tile([0, 0, 0, 4, 2, 1.5, 0], (count, 1))
        truth[:, 0] = 10 * np.arange(count)
        hit = rng.random(count) < expit(rng.normal(quality, quality_spread))
        found = truth + np.outer(~hit, [0, 5, 0, 0, 0, 0, 0])
        detections.append((found, rng.random(count) + 0.4 * hit))
        truths.append(truth)
    return detections, truths


@pytest.mark.parametrize("sequences", [5, 9, pytest.param(30, marks=pytest.mark.exhaustive)])
@pytest.mark.parametrize(
    "kind",
    [
        (0.2, 0.8, 0.6),
        (0.9, -1.5, 1.2),
        pytest.param((0.9, 0.8, 0.6), marks=pytest.mark.exhaustive),
        pytest.param((0.5, 2.0, 1.0), marks=pytest.mark.exhaustive),
    ],
    ids=["alike", "unequal-and-poor", "unequal", "good"],
)
def test_coverage(kind, sequences):
    rng = np.random.default_rng(7)
    detections, truths = population(rng, *kind)
    true_ap, covered = score_frames(detections, truths)[1], 0
    for trial in range(TRIALS):
        drawn = rng.integers(0, len(truths), sequences)
        ranked = RankedDetections(
            FrameBoxes.of([detections[i] for i in drawn]), range(sequences), Ranking.GLOBAL
        )
        truth = FrameTruth.of([truths[i] for i in drawn])
        ap = ranked.average_precision(truth, draw_weights(sequences, 200, str(trial)))
        low, high = interval(ap, np.diff(truth.starts).astype(float))
        covered += low[1] <= true_ap <= high[1]
    print(f"coverage {covered / TRIALS:.3f}")
    assert 0.9 <= covered / TRIALS <= 0.99


def test_sequences_without_truth_do_not_count_toward_the_fewest():
    ap = np.array([[0.5, 0.4, 0.6, np.nan]])
    assert np.isnan(interval(ap, np.array([9.0, 9, 9, 9, 0]))).all()
    low, high = interval(ap, np.full(5, 9.0))
    assert 0 < low[0] < 0.4
    assert high[0] == pytest.approx(1 - low[0])
