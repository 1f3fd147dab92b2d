"""What a parametric penalty model has to say about itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._units import BYTES_PER_MEGABIT


def log2_bytes_of(volume_mb: ArrayLike) -> Floats:
    """The paper's b_log for a volume in Mb."""
    return np.asarray(np.log2(np.asarray(volume_mb, dtype=np.float64) * BYTES_PER_MEGABIT))


def rate_grid(span: float, largest: float, count: int) -> Floats:
    """Decay rates from one that is nearly a straight line over `span` up to `largest`."""
    return np.geomspace(min(0.1 / span, largest / 2), largest, count)


def fastest_age_rate(aoi_s: Floats) -> float:
    """A rate per second beyond which all decay happens between the two youngest ages."""
    youngest, second = np.unique(aoi_s)[:2]
    return float(min(20 / (second - youngest), 200 / second))


@dataclass(frozen=True)
class Formula:
    """AP as a sum of `weights`, each times a term that depends on the `shapes`; all are >= 0.

    The split lets the fit solve the weights exactly and search over the shapes alone.
    """

    name: str
    equation: str  # in h (seconds) and x = log2(bytes)
    parameters: tuple[str, ...]  # in the paper's order
    weights: tuple[str, ...]
    shapes: tuple[str, ...]
    # (shape values, aoi_s, log2_bytes) -> one term per weight
    terms: Callable[[Sequence[float], Floats, Floats], Sequence[Floats]]
    # (aoi_s, log2_bytes) of the data -> rising trial values per shape; the last is its upper limit
    trials: Callable[[Floats, Floats], Sequence[Floats]]
    # (parameters, AP at age 0) -> a and c (per second) of TAMP's closed form, if there is one
    decay: Callable[[Mapping[str, float], Floats], tuple[ArrayLike, ArrayLike]] | None = None
    default_for: str | None = None  # a scenario name
    logarithmic: tuple[str, ...] = ()  # parameters that span decades: intervals are on their log

    def ap(self, parameters: Mapping[str, float], aoi_s: Floats, log2_bytes: Floats) -> Floats:
        """The formula's value; the arrays broadcast."""
        terms = self.terms([parameters[name] for name in self.shapes], aoi_s, log2_bytes)
        total = np.zeros(np.broadcast_shapes(aoi_s.shape, log2_bytes.shape))
        for name, term in zip(self.weights, terms, strict=True):
            total += parameters[name] * term
        return total
