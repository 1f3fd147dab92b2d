"""The one shortcut of `--fast`: a guess at the cells in which fusion could put a box."""

import math

from torch import Tensor, nn

from tamp.perception.models.config import NetworkConfig

_THRESHOLD_SHARE = 0.25
_BACKGROUND_FACTOR = 2.0
WORTHWHILE_MACS = 10**9  # in one dense 3x3 layer at the heads' size; RCooper's has 2.4 x 10^10


def is_worthwhile(config: NetworkConfig) -> bool:
    """Whether guessing would save real time. A small network is better left exact.

    Args:
        config: The network's sizes.

    Returns:
        False where `--fast` stays exact.
    """
    layer_macs = math.prod(config.cells) * 9 * config.head_width**2
    return config.multi_scale and layer_macs >= WORTHWHILE_MACS


def plausible_cells(score_logits: Tensor, config: NetworkConfig) -> Tensor:
    """The cells that stand out from empty road for some sensor.

    Args:
        score_logits: What each sensor scores alone: (sensor, anchor, y, x).
        config: Gives the score threshold.

    Returns:
        Booleans (1, y, x).
    """
    best = score_logits.amax((0, 1))[None].sigmoid()
    # Faint views can add up to a box, so anything that stands out from empty road counts.
    faint = (_BACKGROUND_FACTOR * best.median()).clamp(
        max=_THRESHOLD_SHARE * config.score_threshold
    )
    # And a mask can move a box's peak by a cell.
    beside = nn.functional.max_pool2d(best, 3, stride=1, padding=1)
    return (best > faint) | (beside > config.score_threshold)
