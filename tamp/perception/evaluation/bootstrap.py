"""Intervals by a bootstrap of whole sequences, whose frames are far from independent."""

import zlib

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats

CONFIDENCE = 0.95
FEWEST_SEQUENCES = 5


def draw_weights(sequences: int, resamples: int, scenario: str) -> NDArray[np.int32]:
    """(sequences, 1 + resamples) how often each is drawn, seeded by the scenario's name.

    Column 0 takes every sequence once.
    """
    rng = np.random.default_rng(zlib.crc32(scenario.encode(errors="replace")))
    drawn = rng.multinomial(sequences, np.full(sequences, 1 / sequences), resamples)
    return np.ascontiguousarray(np.vstack([np.ones(sequences), drawn]).T, dtype=np.int32)


def interval(ap: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """(K,) lower and upper ends of (K, 1 + resamples) AP; NaN with too few sequences or draws.

    Bootstrap percentiles are too narrow for the ten or so sequences that datasets have, so this
    takes the draws' spread on the logit scale and Student's t, counting fewer sequences the more
    unequal their `sizes`, in true boxes, are.
    """
    if np.count_nonzero(sizes) < FEWEST_SEQUENCES or np.isfinite(ap[0, 1:]).sum() < 2:
        return np.full(len(ap), np.nan), np.full(len(ap), np.nan)
    from scipy.special import expit, logit, stdtrit

    boxes = sizes.sum()
    logits = logit((ap * boxes + 0.5) / (boxes + 1))  # half a box keeps 0 and 1 finite
    effective = max(boxes**2 / np.square(sizes).sum(), 2.0)
    error = np.nanstd(logits[:, 1:], axis=1, ddof=1) * np.sqrt(effective / (effective - 1))
    half_width = stdtrit(effective - 1, (1 + CONFIDENCE) / 2) * error
    low, high = (
        (expit(logits[:, 0] + side * half_width) * (boxes + 1) - 0.5) / boxes for side in (-1, 1)
    )
    return np.clip(low, 0.0, ap[:, 0]), np.clip(high, ap[:, 0], 1.0)
