"""The paper's setting, for any models."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from tamp._errors import InputError
from tamp.fitting import load_model
from tamp.scheduler.scenario import RegionGroup, Scenario

PAPER_REGIONS = 20
PRESETS_MB = (8.0, 14.0)


def paper_scenario(model_paths: Sequence[str | PathLike[str]], *, scale: float = 1.0) -> Scenario:
    """The paper's 20 regions, split evenly among the models, with all volumes times `scale`.

    Rates and budget grow by `scale` and V by 1 / scale², which leaves every delay and decision as
    it would be for models with volumes `scale` times smaller.

    Args:
        model_paths: Model files.
        scale: The factor on volumes; see `fitting_scale`.

    Returns:
        The scenario.
    """
    if not model_paths:
        raise InputError("a scenario needs at least one model")
    if not 0 < scale < math.inf:
        raise InputError(f"scale: {scale:g} should be above 0")
    each, left_over = divmod(max(PAPER_REGIONS, len(model_paths)), len(model_paths))
    paper = Scenario(
        regions=tuple(
            RegionGroup(model=Path(path), count=each + (index < left_over))
            for index, path in enumerate(model_paths)
        )
    )
    return paper.replace(
        rate_mbps=[scaled(rate, scale) for rate in paper.rate_mbps],
        budget_mb=scaled(paper.budget_mb, scale),
        v=scaled(paper.v, 1 / scale / scale),
    )


def fitting_scale(model_paths: Sequence[str | PathLike[str]]) -> float:
    """1 if the models cover the paper's fixed volumes of 8 and 14 Mb.

    Otherwise the factor, to two digits, that puts those in the middle of the models' range.

    Args:
        model_paths: Model files.

    Returns:
        The `scale` for `paper_scenario`.
    """
    if not model_paths:
        raise InputError("a scenario needs at least one model")
    lows, highs = zip(*(load_model(path).volume_range_mb for path in model_paths), strict=True)
    if max(lows) <= PRESETS_MB[0] and PRESETS_MB[1] <= min(highs):
        return 1.0
    return float(f"{math.sqrt(max(lows) * min(highs) / math.prod(PRESETS_MB)):.2g}")


def scaled(value: float, factor: float) -> float:
    """The product without the digits that only rounding put there."""
    return float(f"{value * factor:.12g}")
