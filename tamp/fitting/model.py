"""A penalty model: AP as a function of age and volume, and the JSON file that holds it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, ConfigDict

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import NUMBER, check_format, read_json, validate
from tamp.fitting.formulas import BUILT_IN, MONOTONE_TABLE, find_formula
from tamp.fitting.formulas.base import Formula, age_rates, check_limits, log2_bytes_of
from tamp.fitting.grid import ApGrid

FORMAT = "tamp-penalty"
VERSION = 2  # adds codec and update_interval_s


@dataclass(frozen=True, kw_only=True)
class PenaltyModel:
    """AP against age and volume for one kind of region.

    `parameters` are the paper's, by name; a `monotone-table` has none and holds a `table`.
    `volume_range_mb` and `aoi_range_s` are what the model was fitted on. `compensated` says that
    its table was scored with a tracker, so that the simulator assumes no compensation on top.
    `update_interval_s` is how often that tracker was fed; None for every frame. With a `codec`,
    volumes are the bytes of real messages, which the simulator does not compress again.

    Example:
        >>> model = load_model("models/corridor.json")
        >>> model.ap(aoi_s=0.2, volume_mb=[0.5, 1.0])
    """

    name: str
    parameters: Mapping[str, float] = field(default_factory=dict, hash=False)
    volume_range_mb: tuple[float, float]
    sensors: int
    aoi_range_s: tuple[float, float] | None = None
    synthetic: bool = False
    source: str = ""
    table: ApGrid | None = None
    compensated: bool = False
    codec: str | None = None
    update_interval_s: float | None = None

    def __post_init__(self) -> None:
        self._check_parameters()
        low, high = self.volume_range_mb
        if not 0 < low <= high < math.inf:
            raise InputError(f"volume_range_mb: [{low}, {high}] must be above 0, smallest first")
        if self.aoi_range_s and not 0 <= self.aoi_range_s[0] <= self.aoi_range_s[1] < math.inf:
            raise InputError(f"aoi_range_s: {[*self.aoi_range_s]} must be >= 0, youngest first")
        if self.sensors < 1:
            raise InputError(f"sensors: {self.sensors} must be 1 or more")
        if self.update_interval_s is not None and not 0 < self.update_interval_s < math.inf:
            raise InputError(f"update_interval_s: {self.update_interval_s} must be above 0")
        if self.codec is not None and self.codec.lower() in ("", "none"):
            raise InputError("codec: name one, or leave the key out")
        if (self.table is not None) != (self.name == MONOTONE_TABLE):
            raise InputError(f"table: {MONOTONE_TABLE} needs one, and no other model takes one")
        # A fit may overshoot 1 a little; several times that is a slip of units.
        youngest_s = self.aoi_range_s[0] if self.aoi_range_s else 0.0
        if not np.isfinite(self.ap([[0.0], [1.0]], self.volume_range_mb)).all():
            raise InputError(f"model: {self.name} must give a finite AP at every age, 0 included")
        if (best := float(self.ap(youngest_s, high))) > 3:
            raise InputError(f"parameters: give AP {best:.3g} at best; AP is 0..1, not percent")

    @cached_property
    def _formula(self) -> Formula | None:
        """Kept, so that a user's formula is pickled with the model."""
        return None if self.name == MONOTONE_TABLE else find_formula(self.name)

    def _check_parameters(self) -> None:
        wanted = self._formula.parameters if self._formula else ()
        takes = f"{self.name} takes {', '.join(wanted) or 'none'}"
        if unknown := [name for name in self.parameters if name not in wanted]:
            raise InputError(f"parameters.{unknown[0]}: unknown; {takes}")
        if missing := [name for name in wanted if name not in self.parameters]:
            raise InputError(f"parameters.{missing[0]}: missing; {takes}")
        if self._formula:
            check_limits(self._formula, self.parameters)

    def ap(self, aoi_s: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """Evaluate the model, with no assumed compensation and no clipping to 0..1.

        Args:
            aoi_s: Ages in seconds, of any shape.
            volume_mb: Volumes in megabits; broadcasts against the ages.

        Returns:
            AP, in the broadcast shape.
        """
        ages_s, log2_bytes = np.asarray(aoi_s, dtype=np.float64), log2_bytes_of(volume_mb)
        if self._formula:
            return self._formula.ap(self.parameters, ages_s, log2_bytes)
        assert self.table
        return self.table.interpolate(ages_s, log2_bytes)

    def penalty(self, aoi_s: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """Evaluate the paper's f.

        Args:
            aoi_s: Ages in seconds, of any shape.
            volume_mb: Volumes in megabits; broadcasts against the ages.

        Returns:
            The AP lost against a fresh result at the largest volume, in the broadcast shape.
        """
        return self.ap(0.0, self.volume_range_mb[1]) - self.ap(aoi_s, volume_mb)

    def decay(self, volume_mb: ArrayLike) -> tuple[Floats, Floats]:
        """Give the exponential that TAMP's closed form needs.

        A model with no closed form answers with its best a·exp(-c·h) + floor at that volume.

        Args:
            volume_mb: Volumes in megabits, of any shape.

        Returns:
            The amplitude a and the rate c per second, each shaped like the volumes.
        """
        volumes_mb = np.asarray(volume_mb, dtype=np.float64)
        amplitude, rate_per_s = np.empty(volumes_mb.shape), np.empty(volumes_mb.shape)
        if self._formula and (closed_form := self._formula.decay):
            amplitude[...], rate_per_s[...] = closed_form(self.parameters, self.ap(0.0, volumes_mb))
            return amplitude, rate_per_s
        oldest_s = (self.aoi_range_s and self.aoi_range_s[1]) or 1.0
        ages_s = np.array(self.table.aoi_s) if self.table else np.linspace(0, oldest_s, 21)
        if len(ages_s) < 3:  # two points leave an exponential with a floor open
            ages_s = np.linspace(ages_s[0], ages_s[-1], 5)
        for index in np.ndindex(volumes_mb.shape):
            curve = self.ap(ages_s, volumes_mb[index])
            amplitude[index], rate_per_s[index] = _best_exponential(ages_s, curve)
        return amplitude, rate_per_s


def _best_exponential(aoi_s: Floats, ap: Floats) -> tuple[float, float]:
    """a and c per second of the least-squares a·exp(-c·h) + floor, with all three >= 0.

    Plain numpy, so that the simulator does not wait for an optimiser to be imported.
    """
    rates = age_rates(aoi_s, 33)
    for _ in range(6):  # each pass narrows the rate 16 times
        terms = np.exp(-rates[:, None] * aoi_s)
        centred = terms - terms.mean(axis=1, keepdims=True)
        amplitudes = np.maximum(centred @ ap / (centred**2).sum(axis=1), 0)
        floors = ap.mean() - amplitudes * terms.mean(axis=1)
        amplitudes = np.where(floors < 0, terms @ ap / (terms**2).sum(axis=1), amplitudes)
        fitted = amplitudes[:, None] * terms + np.maximum(floors, 0)[:, None]
        best = int(((fitted - ap) ** 2).sum(axis=1).argmin())
        found = float(amplitudes[best]), float(rates[best])
        rates = np.geomspace(rates[max(best - 1, 0)], rates[min(best + 1, 32)], 33)
    return found


_Number = Annotated[float, NUMBER]


class _Keys(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class _Table(_Keys):
    aoi_s: tuple[_Number, ...]
    volume_mb: tuple[_Number, ...]
    ap: tuple[tuple[_Number, ...], ...]


class _ModelFile(_Keys):
    format: str
    version: int
    model: str
    parameters: dict[str, _Number] = {}
    table: _Table | None = None
    volume_range_mb: tuple[_Number, _Number]
    aoi_range_s: tuple[_Number, _Number] | None = None
    sensors: Annotated[int, NUMBER]
    synthetic: bool = False
    compensated: bool = False
    codec: str | None = None
    update_interval_s: _Number | None = None
    source: str | None = None
    fit: dict[str, Any] = {}  # neither this nor the next changes the model
    provenance: dict[str, Any] = {}


def load_model(path: str | PathLike[str]) -> PenaltyModel:
    """Read a model file, written by `tamp fit` or by hand.

    Args:
        path: The JSON file.

    Returns:
        The model.
    """
    path = Path(path)
    data = read_json(path)
    check_format(data, path, FORMAT, VERSION)
    keys = validate(_ModelFile, data, path)
    try:
        same = keys.model_dump(include={spec.name for spec in fields(PenaltyModel)})
        table = ApGrid(**dict(keys.table)) if keys.table else None
        same.update(name=keys.model, table=table, source=keys.source or "")
        model = PenaltyModel(**same)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if keys.provenance.get("formula_ap") not in (None, _sample(model)):
        warn(
            f"{path}: gives another AP than when it was written, so the formula {model.name} "
            "or its parameters have changed; fit it again"
        )
    return model


def save_model(
    model: PenaltyModel,
    path: str | PathLike[str],
    *,
    fit: Mapping[str, object] | None = None,
    provenance: Mapping[str, object] | None = None,
) -> None:
    """Write a model file.

    Args:
        model: What to store.
        path: The JSON file, replaced atomically.
        fit: An account of the fit, stored as it is.
        provenance: Where the model came from, stored as it is.
    """
    keys = asdict(replace(model, parameters=dict(model.parameters)))
    if model.name not in BUILT_IN:  # the file names the formula, whose code may change later
        provenance = {**(provenance or {}), "formula_ap": _sample(model)}
    # A model takes the oldest version and the fewest keys that hold it, so older releases read it.
    version = VERSION if model.codec or model.update_interval_s else 1
    document = {"format": FORMAT, "version": version, "model": keys.pop("name"), **keys}
    document |= {"compensated": model.compensated or None, "fit": fit, "provenance": provenance}
    write_json(Path(path), {key: value for key, value in document.items() if value is not None})


def _sample(model: PenaltyModel) -> str:
    """AP at three ages and both ends of the volumes, by which a changed formula shows."""
    return " ".join(
        f"{ap:.5f}" for ap in model.ap([[0.0], [0.1], [0.7]], model.volume_range_mb).flat
    )
