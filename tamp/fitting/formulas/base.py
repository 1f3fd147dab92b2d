"""What a parametric penalty model declares, what it is fitted to, and parts of built-in ones."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from tamp._arrays import Bools, Floats
from tamp._errors import InputError
from tamp._units import BYTES_PER_MEGABIT

_AROUND_A_DEFAULT = np.array([0.1, 0.3, 0.7, 1.0, 1.4, 4.0, 1000.0])


@dataclass(frozen=True)
class Points:
    """Measured AP at ages and volumes, as three arrays of one length."""

    aoi_s: Floats
    log2_bytes: Floats
    ap: Floats

    def where(self, keep: Bools) -> "Points":
        """The points that the (N,) mask keeps."""
        return Points(self.aoi_s[keep], self.log2_bytes[keep], self.ap[keep])


def log2_bytes_of(volume_mb: ArrayLike) -> Floats:
    """Convert megabits to log2(bytes), which is the paper's b_log."""
    return np.asarray(np.log2(np.asarray(volume_mb, dtype=np.float64) * BYTES_PER_MEGABIT))


def rate_grid(span: float, largest: float, count: int) -> Floats:
    """(count,) trial decay rates, from one that is nearly a straight line over `span`."""
    return np.geomspace(min(0.1 / span, largest / 2), largest, count)


def age_rates(aoi_s: Floats, count: int) -> Floats:
    """(count,) trial rates per second, until all decay falls between the two youngest ages."""
    youngest, second = np.unique(aoi_s)[:2]
    return rate_grid(float(np.ptp(aoi_s)), min(20 / (second - youngest), 200 / second), count)


def sigmoid(values: Floats) -> Floats:
    """1 / (1 + exp(-values)), without overflow."""
    return np.asarray(np.exp(-np.logaddexp(0.0, -values)))


def sigmoid_trials(log2_bytes: Floats) -> tuple[Floats, Floats]:
    """Trial slopes of a sigmoid over volume, and trial midpoints among and beyond the volumes."""
    low, high = float(log2_bytes.min()), float(log2_bytes.max())
    span = high - low
    among = np.quantile(np.unique(log2_bytes), np.linspace(0, 1, 12))
    outside = [low - span, low - span / 4, high + span / 4, high + span + 10]
    midpoints = np.unique(np.clip([*among, *outside], 0, None))
    return rate_grid(span / 5, max(20.0, 20 / span), 9), midpoints


@dataclass(frozen=True)
class Formula:
    """AP as a sum of weights, each times a term that depends on the shapes. None is negative.

    The split lets the fit solve the weights exactly and search over the shapes alone.
    `register_formula` also takes a plain function, which needs no split.

    Attributes:
        name: As `--model` and model files give it.
        equation: For people, in h (seconds) and x = log2(bytes).
        parameters: The weights and shapes, in the order in which they are shown.
        weights: With none, the only term is AP itself.
        shapes: The other parameters.
        terms: From (shape values, aoi_s, log2_bytes), one term a weight.
        trials: From the table's (aoi_s, log2_bytes), rising trial values for each shape. The last
            is the limit of the search.
        decay: From (parameters, fresh AP), a and c per second of TAMP's closed form, if any.
        default_for: The scenario that gets this formula unless another is asked for.
        logarithmic: Parameters that span decades, whose intervals are taken on the logarithm.
        shares: Shapes that are at most 1.
        divisors: Shapes that must not be 0.
        rising_weights: Whether each weight is at least the one before it.
        searches: Groups of shapes to search in turn, where one grid would be too large.
        fault: From the parameters, what else is wrong with them, or None.
        on_request: Whether it is taken only by name, and never by `best`.
    """

    name: str
    equation: str
    parameters: tuple[str, ...]
    weights: tuple[str, ...]
    shapes: tuple[str, ...]
    terms: Callable[[Sequence[float], Floats, Floats], Sequence[Floats]]
    trials: Callable[[Floats, Floats], Sequence[Floats]]
    decay: Callable[[Mapping[str, float], Floats], tuple[ArrayLike, ArrayLike]] | None = None
    default_for: str | None = None
    logarithmic: tuple[str, ...] = ()
    shares: tuple[str, ...] = ()
    divisors: tuple[str, ...] = ()
    rising_weights: bool = False
    searches: tuple[tuple[str, ...], ...] = ()
    fault: Callable[[Mapping[str, float]], str | None] | None = None
    on_request: bool = False

    def __post_init__(self) -> None:
        if sorted(self.parameters) != sorted((*self.weights, *self.shapes)):
            raise InputError(f"formula {self.name}: each parameter must be a weight or a shape")

    def __getstate__(self) -> dict[str, Any]:
        from joblib import wrap_non_picklable_objects  # lambdas are pickled by their code

        wrap = partial(wrap_non_picklable_objects, keep_wrapper=False)
        return {key: wrap(value) if callable(value) else value for key, value in vars(self).items()}

    def ap(self, parameters: Mapping[str, float], aoi_s: Floats, log2_bytes: Floats) -> Floats:
        """Evaluate the formula.

        Args:
            parameters: A value for each parameter, by name.
            aoi_s: Ages in seconds, of any shape.
            log2_bytes: log2 of volumes in bytes; broadcasts against the ages.

        Returns:
            AP, in the broadcast shape.
        """
        terms = self.terms([parameters[name] for name in self.shapes], aoi_s, log2_bytes)
        weights = [parameters[name] for name in self.weights] or [1.0]
        total = np.zeros(np.broadcast_shapes(aoi_s.shape, log2_bytes.shape))
        for weight, term in zip(weights, terms, strict=True):
            total += weight * term
        return total


def limits_of(formula: Formula, name: str) -> tuple[float, float]:
    """The smallest and the largest value that a parameter may have."""
    return 1e-300 if name in formula.divisors else 0.0, 1.0 if name in formula.shares else math.inf


def check_limits(formula: Formula, parameters: Mapping[str, float]) -> None:
    """Refuse values that the formula does not allow."""
    for name, value in parameters.items():
        low, high = limits_of(formula, name)
        if not low <= value <= high or math.isinf(value):
            least = "above 0" if low else "0 or more"
            most = f"at most {high:g}" if high < math.inf else "finite"
            raise InputError(f"parameters.{name}: {value} must be {most} and {least}")
    for lower, name in pairwise(formula.weights if formula.rising_weights else ()):
        if parameters[name] < parameters[lower]:
            raise InputError(f"parameters.{name}: {parameters[name]} must not be below {lower}")
    if formula.fault and (fault := formula.fault(parameters)):
        raise InputError(f"parameters.{fault}")


def as_formula(given: Formula | Callable[..., Floats]) -> Formula:
    """Make a formula of `function(aoi_s, log2_bytes, a=1.0, ...)`, searched around its defaults."""
    if isinstance(given, Formula):
        return given
    arguments = inspect.signature(given).parameters if inspect.isfunction(given) else {}
    defaults = {name: arguments[name].default for name in list(arguments)[2:]}
    usable = [isinstance(value, int | float) and value >= 0 for value in defaults.values()]
    if list(arguments)[:2] != ["aoi_s", "log2_bytes"] or not usable or not all(usable):
        raise InputError(
            f"formula {getattr(given, '__name__', given)}: write a function of aoi_s, log2_bytes "
            "and its parameters, each with a typical value of 0 or more as its default"
        )
    names = tuple(defaults)
    return Formula(
        name=given.__name__,
        equation=(inspect.getdoc(given) or f"{given.__name__}(h, x)").splitlines()[0],
        parameters=names,
        weights=(),
        shapes=names,
        terms=lambda shapes, h, x: (given(h, x, **dict(zip(names, shapes, strict=True))),),
        trials=lambda h, x: [(value or 1.0) * _AROUND_A_DEFAULT for value in defaults.values()],
        searches=tuple(names[first : first + 4] for first in range(0, len(names), 4)),
    )
