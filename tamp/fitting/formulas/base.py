"""What a parametric penalty model has to say about itself."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._units import BYTES_PER_MEGABIT


def log2_bytes_of(volume_mb: ArrayLike) -> Floats:
    """Convert volumes to the axis of the formulas.

    Args:
        volume_mb: Volumes in megabits, of any shape.

    Returns:
        log2 of each in bytes, which is the paper's b_log.
    """
    return np.asarray(np.log2(np.asarray(volume_mb, dtype=np.float64) * BYTES_PER_MEGABIT))


def rate_grid(span: float, largest: float, count: int) -> Floats:
    """Lay trial decay rates out geometrically.

    Args:
        span: The extent of the data along the axis that decays.
        largest: The fastest rate, per unit of that axis.
        count: How many rates.

    Returns:
        (count,) rates, from one that is nearly a straight line over `span`.
    """
    return np.geomspace(min(0.1 / span, largest / 2), largest, count)


def fastest_age_rate(aoi_s: Floats) -> float:
    """Find where a search for a decay rate can stop.

    Args:
        aoi_s: (N,) ages in seconds, at least two of them distinct.

    Returns:
        A rate per second beyond which all decay happens between the two youngest ages.
    """
    youngest, second = np.unique(aoi_s)[:2]
    return float(min(20 / (second - youngest), 200 / second))


def sigmoid(values: Floats) -> Floats:
    """Compute 1 / (1 + exp(-values)) without overflow.

    Args:
        values: Of any shape.

    Returns:
        Values in 0..1, of that shape.
    """
    return np.asarray(np.exp(-np.logaddexp(0.0, -values)))


def sigmoid_trials(log2_bytes: Floats) -> tuple[Floats, Floats]:
    """Lay out the search for a sigmoid over volume.

    Args:
        log2_bytes: (N,) the measured volumes.

    Returns:
        Trial slopes, and trial midpoints among and beyond the volumes.
    """
    low, high = float(log2_bytes.min()), float(log2_bytes.max())
    span = high - low
    among = np.quantile(np.unique(log2_bytes), np.linspace(0, 1, 12))
    outside = [low - span, low - span / 4, high + span / 4, high + span + 10]
    midpoints = np.unique(np.clip([*among, *outside], 0, None))
    return rate_grid(span / 5, max(20.0, 20 / span), 9), midpoints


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
    shares: tuple[str, ...] = ()  # shapes that lie in 0..1
    divisors: tuple[str, ...] = ()  # shapes that the equation divides by, so never 0
    rising_weights: bool = False  # whether each weight is at least the one before it
    # Groups of shapes to search in turn, where one grid over all of them would be too large
    searches: tuple[tuple[str, ...], ...] = ()
    # parameters -> what is wrong with them, beyond being negative
    fault: Callable[[Mapping[str, float]], str | None] | None = None
    # Taken only by name, so that the default and `best` keep their results
    on_request: bool = False

    def ap(self, parameters: Mapping[str, float], aoi_s: Floats, log2_bytes: Floats) -> Floats:
        """Evaluate the formula.

        Args:
            parameters: A value for each of `parameters`.
            aoi_s: Ages in seconds, of any shape.
            log2_bytes: log2 of volumes in bytes; broadcasts against the ages.

        Returns:
            AP, in the broadcast shape.
        """
        terms = self.terms([parameters[name] for name in self.shapes], aoi_s, log2_bytes)
        total = np.zeros(np.broadcast_shapes(aoi_s.shape, log2_bytes.shape))
        for name, term in zip(self.weights, terms, strict=True):
            total += parameters[name] * term
        return total
