"""The paper's setting, for any models."""

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from tamp._errors import InputError
from tamp.scheduler.scenario import RegionGroup, Scenario

PAPER_REGIONS = 20
PRESETS_MB = (8.0, 14.0)


def paper_scenario(model_paths: Sequence[str | PathLike[str]], *, scale: float = 1.0) -> Scenario:
    """The paper's 20 regions, split evenly among the models, with all volumes times `scale`.

    Rates and budget grow by `scale` and V by 1 / scale², which leaves every delay and decision as
    it would be for models with volumes `scale` times smaller. The volumes of a codec's models are
    real bits, so for them the paper's are first divided by its compression of 32.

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
    counts = [each + (index < left_over) for index in range(len(model_paths))]
    pairs = zip(map(Path, model_paths), counts, strict=True)
    paper = Scenario(regions=tuple(RegionGroup(model=path, count=count) for path, count in pairs))
    volume_scale = scale / codec_compression(paper)
    return paper.replace(
        rate_mbps=[scaled(rate, scale) for rate in paper.rate_mbps],
        budget_mb=scaled(paper.budget_mb, volume_scale),
        v=scaled(paper.v, 1 / volume_scale / volume_scale),
    )


def fitting_scale(model_paths: Sequence[str | PathLike[str]]) -> float:
    """1 if the models cover the paper's fixed volumes of 8 and 14 Mb.

    Otherwise the factor, to two digits, that puts those in the middle of the models' range.

    Args:
        model_paths: Model files.

    Returns:
        The `scale` for `paper_scenario`.
    """
    paper = paper_scenario(model_paths)
    ranges = [group.penalty_model.volume_range_mb for group in paper.regions]
    lows, highs = zip(*ranges, strict=True)
    low, high = (volume_mb * codec_compression(paper) for volume_mb in (max(lows), min(highs)))
    if low <= PRESETS_MB[0] and PRESETS_MB[1] <= high:
        return 1.0
    return float(f"{math.sqrt(low * high / math.prod(PRESETS_MB)):.2g}")


def codec_compression(scenario: Scenario) -> float:
    """By how much the paper's volumes exceed the models': its compression, if all have a codec."""
    return scenario.compression if all(g.penalty_model.codec for g in scenario.regions) else 1.0


def scaled(value: float, factor: float) -> float:
    """The product without the digits that only rounding put there."""
    return float(f"{value * factor:.12g}")
