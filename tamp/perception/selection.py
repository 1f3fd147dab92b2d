"""Which cells each sensor sends: by threshold or by the paper's Split, and default thresholds."""

import math
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp.perception.extension import find, register
from tamp.perception.levels import CONFIDENCE, Level, Receiver
from tamp.perception.models.config import NetworkConfig

_FEWEST_CELLS = 2  # a sensor and frame, at the last default threshold: too few to help
_CLEARANCE = 1e-4  # relative distance that a threshold keeps from a flat background's value


class SelectionRule:
    """Ranks the cells; this class, by confidence. See `register_selection`.

    A threshold sends the cells whose priority is above it, and a volume those of the highest
    priority over all senders.
    """

    name: ClassVar[str] = CONFIDENCE

    def priority(self, confidence: Tensor, first_sender: int) -> Tensor:
        """Say how much each cell is worth sending.

        Args:
            confidence: (sensor, y, x), on the device. No bytes are charged for what one sensor
                learns of another's map here.
            first_sender: 1 if the first sensor is the receiver, whose own row is ignored; else 0.

        Returns:
            Finite numbers of 0 or more, in the same shape.
        """
        return confidence


SELECTIONS = {CONFIDENCE: SelectionRule}
_Rule = TypeVar("_Rule", bound=type[SelectionRule])


def register_selection(rule: _Rule) -> _Rule:
    """Make a rule of your own known to `--selection`. This also serves as a class decorator.

    Args:
        rule: A subclass of `SelectionRule` with a `name` of its own.

    Returns:
        The same class.
    """
    register(SELECTIONS, rule, SelectionRule)
    return rule


def find_selection(text: str) -> type[SelectionRule]:
    """The rule that `--selection` names."""
    return find(SELECTIONS, text, SelectionRule, "--selection")


def first_sender(receiver: Receiver) -> int:
    """The index of the first sensor that is masked and paid for."""
    return 1 if receiver == Receiver.EGO else 0


def rank_cells(priority: Tensor) -> tuple[Tensor, Tensor]:
    """The values of (sender, y, x) from the highest down, and each cell's place among them."""
    # Equal cells go by position, with the sensors taking turns.
    ranked, order = priority.permute(1, 2, 0).flatten().sort(descending=True, stable=True)
    return ranked, order.argsort().view(*priority.shape[1:], -1).permute(2, 0, 1)


def select_cells(
    confidence: Tensor,
    levels: Sequence[Level],
    receiver: Receiver,
    config: NetworkConfig,
    bytes_per_cell: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Masks (level, sensor, y, x) from (sensor, y, x), and the thresholds (level,) of Split.

    Split's is the confidence of the best cell that is not sent, or 0 if there is none. A cell
    costs its float32 features, unless `bytes_per_cell` is given.
    """
    masks = confidence.new_ones((len(levels), *confidence.shape), dtype=torch.bool)
    thresholds = confidence.new_zeros(len(levels))
    senders = confidence[first_sender(receiver) :]
    if config.fully or not len(senders):
        return masks, thresholds
    if any(level.volume_mb is not None for level in levels):
        ranked, rank = rank_cells(senders)
    for index, level in enumerate(levels):
        sent = masks[index, first_sender(receiver) :]
        if level.volume_mb is not None:
            cells = level.volume_bytes // (bytes_per_cell or config.bytes_per_cell)
            if cells < senders.numel():
                sent.copy_(rank < cells)
                thresholds[index] = ranked[cells]
        elif level.threshold:
            sent.copy_(senders > level.threshold)
    return masks, thresholds


def spread_thresholds(confidence: NDArray[np.float32], count: int) -> list[float]:
    """Up to `count` rising thresholds from 0, whose volumes on maps (map, y, x) are even in log.

    Empty road has one confidence, so volume jumps there; the remaining steps are spread below the
    jump. Each has four significant digits.
    """
    values = np.sort(confidence, axis=None).astype(np.float64)
    positive = values[values > 0]
    if not len(positive):
        return [0.0]
    decades = range(math.floor(math.log10(positive[0])), math.floor(math.log10(positive[-1])) + 1)
    candidates = np.array([float(f"{m}e{e - 3}") for e in decades for m in range(1000, 10000)])

    def cells_above(thresholds: NDArray[np.float64]) -> NDArray[np.int64]:
        return len(values) - np.searchsorted(values, thresholds, side="right")

    cells = cells_above(candidates)
    near = cells_above(candidates * (1 - _CLEARANCE)) - cells_above(candidates * (1 + _CLEARANCE))
    # Next to the background's value, another device's rounding would flip most of the map.
    steady = (cells > 0) & (near <= 0.02 * cells + len(confidence))
    candidates, log_cells = candidates[steady], np.log(cells[steady])
    last = math.log(_FEWEST_CELLS * len(confidence))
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
