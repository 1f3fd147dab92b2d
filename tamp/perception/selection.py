"""Which cells each sensor sends: by threshold or by the paper's Split, and default thresholds."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._units import BYTES_PER_MEGABIT
from tamp.perception.levels import Detections, Level, Receiver
from tamp.perception.models.boxes import ScoredBoxes
from tamp.perception.models.config import NetworkConfig

_SMALLEST_SHARE = 1e-3  # of the cells, at the last default threshold
_FEWEST_CELLS = 2  # a sensor and frame, likewise
_CLEARANCE = 1e-4  # relative distance that a threshold keeps from a flat background's value


def first_sender(receiver: Receiver) -> int:
    """The index of the first sensor that is masked and paid for."""
    return 1 if receiver == Receiver.EGO else 0


def select_cells(
    confidence: Tensor, levels: Sequence[Level], receiver: Receiver, config: NetworkConfig
) -> tuple[Tensor, Tensor]:
    """Choose the cells that each sensor sends at each level.

    Args:
        confidence: Of each cell: (sensor, y, x).
        levels: How much to send.
        receiver: Where the features are fused.
        config: Gives the bytes of a cell.

    Returns:
        Boolean masks (level, sensor, y, x), and Split's thresholds (level,): the confidence of the
        best cell that is not sent, or 0 if there is none.
    """
    masks = confidence.new_ones((len(levels), *confidence.shape), dtype=torch.bool)
    thresholds = confidence.new_zeros(len(levels))
    senders = confidence[first_sender(receiver) :]
    if config.fully or not len(senders):
        return masks, thresholds
    if any(level.volume_mb is not None for level in levels):
        # Cells of equal confidence go by position, with the sensors taking turns.
        ranked, order = senders.permute(1, 2, 0).flatten().sort(descending=True, stable=True)
        rank = order.argsort().view(*senders.shape[1:], -1).permute(2, 0, 1)
    for index, level in enumerate(levels):
        sent = masks[index, first_sender(receiver) :]
        if level.volume_mb is not None:
            # The small addend keeps a volume of exactly n cells from rounding down to n - 1.
            cells = level.volume_mb * BYTES_PER_MEGABIT / config.bytes_per_cell + 1e-6
            if cells < senders.numel():
                sent.copy_(rank < int(cells))
                thresholds[index] = ranked[int(cells)]
        elif level.threshold:
            sent.copy_(senders > level.threshold)
    return masks, thresholds


def describe(
    found: Sequence[ScoredBoxes],
    levels: Sequence[Level],
    masks: Tensor,
    thresholds: Tensor,
    receiver: Receiver,
    config: NetworkConfig,
) -> list[Detections]:
    """Each level's boxes, together with what `select_cells` had it send.

    Args:
        found: The boxes and scores of each level.
        levels: As given to `select_cells`.
        masks: From `select_cells`: (level, sensor, y, x).
        thresholds: From `select_cells`: (level,).
        receiver: Where the features are fused.
        config: Gives the bytes of a cell.

    Returns:
        The detections at each level, on the host.
    """
    host_masks = masks.cpu().numpy()
    sent_bytes = host_masks.sum((2, 3)) * config.bytes_per_cell
    sent_bytes[:, : first_sender(receiver)] = 0
    return [
        Detections(*boxes, level.threshold or reached, tuple(sent), mask)
        for boxes, level, reached, sent, mask in zip(
            found, levels, thresholds.tolist(), sent_bytes.tolist(), host_masks, strict=True
        )
    ]


def spread_thresholds(confidence: NDArray[np.float32], count: int) -> list[float]:
    """Choose thresholds whose volumes are even in the logarithm.

    Empty road has one confidence, so volume jumps there; the remaining steps are spread below the
    jump.

    Args:
        confidence: A sample of transmitting sensors' maps: (map, y, x).
        count: The most thresholds to return.

    Returns:
        Ascending thresholds of four significant digits, starting with 0.
    """
    values = np.sort(confidence, axis=None).astype(np.float64)
    positive = values[values > 0]
    if not len(positive):
        return [0.0]
    candidates = _short_numbers(positive[0], positive[-1])

    def cells_above(thresholds: NDArray[np.float64]) -> NDArray[np.int64]:
        return len(values) - np.searchsorted(values, thresholds, side="right")

    cells = cells_above(candidates)
    near = cells_above(candidates * (1 - _CLEARANCE)) - cells_above(candidates * (1 + _CLEARANCE))
    # Next to the background's value, another device's rounding would flip most of the map.
    steady = (cells > 0) & (near <= 0.02 * cells + len(confidence))
    candidates, log_cells = candidates[steady], np.log(cells[steady])
    last = math.log(max(_SMALLEST_SHARE * len(values), _FEWEST_CELLS * len(confidence)))
    chosen, reached = [0.0], math.log(len(values))
    for steps_left in range(count - 1, 0, -1):
        step = (reached - last) / steps_left
        open_to_choice = np.flatnonzero(log_cells < reached - step / 2)
        if step <= 0 or not len(open_to_choice):
            break
        best = open_to_choice[np.abs(log_cells[open_to_choice] - (reached - step)).argmin()]
        chosen.append(float(candidates[best]))
        reached = log_cells[best]
    return chosen


def _short_numbers(low: float, high: float) -> NDArray[np.float64]:
    """The numbers of four significant digits in the decades from `low` to `high`."""
    decades = range(math.floor(math.log10(low)), math.floor(math.log10(high)) + 1)
    return np.array([float(f"{m}e{decade - 3}") for decade in decades for m in range(1000, 10000)])
