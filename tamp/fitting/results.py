"""What a fit found, and the files it is kept in."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tamp._arrays import Floats
from tamp._errors import warn
from tamp._files.atomic import write_text
from tamp._files.names import safe_name
from tamp._files.tables import write_csv
from tamp.fitting.formulas.base import log2_bytes_of
from tamp.fitting.model import PenaltyModel
from tamp.fitting.model_file import save_model
from tamp.fitting.quality import Quality, Surface
from tamp.fitting.summary import summarise
from tamp.fitting.uncertainty import Estimate

Kind = Literal["surface", "age-curve", "volume-curve", "nothing"]


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """One model, or one curve, fitted to a scenario's rows."""

    name: str
    equation: str
    estimates: Mapping[str, Estimate]
    quality: Quality
    _surface: Surface = field(repr=False, compare=False)

    def ap(self, aoi_s: ArrayLike, volume_mb: ArrayLike) -> Floats:
        """The fitted AP. The arguments broadcast; a curve ignores the one it does not cover."""
        with np.errstate(divide="ignore"):  # an age curve's volume may be 0
            log2_bytes = log2_bytes_of(volume_mb)
        return self._surface(np.asarray(aoi_s, dtype=np.float64), log2_bytes)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for JSON."""
        return {
            "name": self.name,
            "equation": self.equation,
            "estimates": {name: asdict(estimate) for name, estimate in self.estimates.items()},
            "quality": asdict(self.quality),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Everything fitted to one scenario.

    `model` is None unless `kind` is "surface". `chosen` is one of `candidates`, and None only
    if `kind` is "nothing". `rows` has the columns aoi_s, volume_mb (NaN if unknown) and ap.
    """

    scenario: str
    kind: Kind
    iou: float
    synthetic: bool
    rows: pd.DataFrame
    model: PenaltyModel | None = None
    chosen: Candidate | None = None
    candidates: tuple[Candidate, ...] = ()
    choice: str = ""  # why `chosen` was
    interval_method: Literal["sequences", "residuals"] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def summary(self) -> str:
        """The parameters, the models side by side, and every note and warning, as text."""
        return summarise(self)

    def to_dict(self) -> dict[str, Any]:
        """Plain data, for JSON. The model file holds this under `fit`."""
        chosen = self.chosen.to_dict() if self.chosen else {}
        return {
            "scenario": self.scenario,
            "kind": self.kind,
            "iou": self.iou,
            "synthetic": self.synthetic,
            "rows": len(self.rows),
            **chosen,
            "choice": self.choice,
            "interval_method": self.interval_method,
            "alternatives": [one.to_dict() for one in self.candidates if one is not self.chosen],
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def write(self, out: str | PathLike[str]) -> Path | None:
        """Write the account, the parameters and the model; return the model's path, if any."""
        folder, stem = Path(out), safe_name(self.scenario)
        write_text(folder / f"{stem}.fit.txt", self.summary() + "\n")
        write_csv(folder / f"{stem}.parameters.csv", self._parameter_rows())
        path = folder / f"{stem}.json"
        if self.model:
            save_model(self.model, path, fit=self.to_dict(), provenance=self.provenance)
            return path
        if path.exists():
            warn(f"{path} was there before and is left as it is; it is not from this table")
        return None

    def _parameter_rows(self) -> pd.DataFrame:
        estimates = self.chosen.estimates if self.chosen else {}
        name = self.chosen.name if self.chosen else ""
        return pd.DataFrame(
            [
                (
                    *(name, parameter, found.value, found.stderr),
                    *(found.interval or (None, None)),
                    *(self.interval_method, found.remark, self.synthetic),
                )
                for parameter, found in estimates.items()
            ],
            columns=[
                *("model", "parameter", "value", "stderr", "low_95", "high_95"),
                *("interval_method", "remark", "synthetic"),
            ],
        )
