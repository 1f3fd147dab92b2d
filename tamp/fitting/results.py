"""What a fit found, and the files it is kept in."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import lmfit
import pandas as pd

from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_paths, write_text
from tamp._files.names import safe_name
from tamp._files.tables import write_csv
from tamp._text import text_table
from tamp.fitting.candidates import Candidate
from tamp.fitting.curves import AGE_CURVES, flat_over_volume
from tamp.fitting.lmfit_model import FormulaModel, ap_left_to_move
from tamp.fitting.model import PenaltyModel, save_model

Kind = Literal["surface", "age-curve", "volume-curve", "nothing"]
_MODEL_OF_CURVE = {curve.name: name for name, curve in AGE_CURVES.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Everything fitted to one scenario.

    `model` is None unless `kind` is "surface", or an "age-curve" at one known volume. `chosen` is
    one of `candidates`, and None only if `kind` is "nothing". `rows` has the columns aoi_s,
    volume_mb (NaN if unknown) and ap.
    """

    scenario: str
    kind: Kind
    iou: float
    synthetic: bool
    rows: pd.DataFrame
    model: PenaltyModel | None = None
    chosen: Candidate | None = None
    candidates: tuple[Candidate, ...] = ()
    choice: str = ""  # why `chosen` was taken
    interval_method: Literal["sequences", "residuals"] | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def model_result(self) -> lmfit.model.ModelResult:
        """Give the chosen formula's fit as lmfit's; see `Candidate.model_result`."""
        if self.chosen is None:
            raise InputError(f"{self.scenario}: nothing was fitted")
        return self.chosen.model_result()

    def model_from(self, result: lmfit.model.ModelResult) -> PenaltyModel:
        """Make a model for the simulator from one's own lmfit fit of these rows.

        Args:
            result: The fit of a `FormulaModel`. One that stopped short of its optimum warns.

        Returns:
            Its formula and values, with the ranges, sensors and marks of `model`.
        """
        if self.model is None:
            raise InputError(f"{self.scenario}: the table determines no model")
        if not isinstance(result.model, FormulaModel):
            raise InputError(f"result: {result.model.name} is no FormulaModel")
        values, name = result.model.named_values(result.params), result.model.formula.name
        if name in _MODEL_OF_CURVE:
            name = _MODEL_OF_CURVE[name]
            values = flat_over_volume(name, values)
        if (distance := ap_left_to_move(result)) > 0.001:
            warn(
                f"{self.scenario}: lmfit never moved from its start, or stopped early: going on "
                f"changes AP by up to {distance:.3f}. Fit again with method='least_squares'"
            )
        source = f"{self.model.source}, with lmfit"
        return replace(self.model, name=name, parameters=values, table=None, source=source)

    def summary(self, *, with_warnings: bool = True) -> str:
        """Give an account of the fit.

        Args:
            with_warnings: Whether the warnings follow the notes.

        Returns:
            The parameters, the models side by side, and the notes, as text.
        """
        scenario = "".join(letter if letter.isprintable() else " " for letter in self.scenario)
        title = f"{scenario} (synthetic data)" if self.synthetic else scenario
        lines = [f"{title}: nothing fitted"]
        if chosen := self.chosen:
            only = "" if self.kind == "surface" else f"{self.kind.replace('-', ' ')} only, "
            ages, volumes = _span(self.rows["aoi_s"], "s"), _span(self.rows["volume_mb"], "Mb")
            covered = f"{len(self.rows)} rows, age {ages}, volume {volumes}"
            tables = parameter_table(chosen), _quality_table(self.candidates, chosen)
            lines = [
                f"{title}: {only}{chosen.name}, {self.choice}",
                f"  AP@{self.iou:g} = {chosen.equation}",
                f"  with h the age in seconds and x = log2(bytes); {covered}",
                *(f"\n{text_table(rows)}" for rows in tables if rows),
                "",
            ]
        lines += [f"  note: {note}" for note in self.notes]
        lines += [f"  warning: {warning}" for warning in self.warnings if with_warnings]
        return "\n".join(lines).rstrip()

    def to_dict(self) -> dict[str, Any]:
        """Give what the model file holds under `fit`, as plain data."""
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
            "alternatives": [
                other.to_dict() for other in self.candidates if other is not self.chosen
            ],
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }

    def write(self, out: str | PathLike[str]) -> Path | None:
        """Write the account, the parameters and the model.

        Args:
            out: The folder; the files are named after the scenario.

        Returns:
            The model's path; None if the table determines no model.
        """
        folder, stem = Path(out), safe_name(self.scenario)
        path = folder / f"{stem}.json"
        paths = [folder / f"{stem}.fit.txt", folder / f"{stem}.parameters.csv", path]
        with atomic_paths(*paths[: 3 if self.model else 2]) as new:
            write_text(new[0], self.summary() + "\n")
            write_csv(new[1], self._parameter_rows())
            if self.model:
                save_model(self.model, new[2], fit=self.to_dict(), provenance=self.provenance)
        if not self.model and path.exists():
            warn(f"{path} was there before and is left as it is; it is not from this table")
        return path if self.model else None

    def _parameter_rows(self) -> pd.DataFrame:
        model = self.chosen.name if self.chosen else ""
        rows = []
        for name, found in self.chosen.estimates.items() if self.chosen else ():
            numbers = found.value, found.stderr, *(found.interval or (None, None))
            rows.append((model, name, *numbers, self.interval_method, found.remark, self.synthetic))
        heads = ["model", "parameter", "value", "stderr", "low_95", "high_95", "interval_method"]
        return pd.DataFrame(rows, columns=[*heads, "remark", "synthetic"])


def parameter_table(chosen: Candidate | None) -> list[list[str]]:
    """A model's parameters as text, under a row of headings; no rows if it has none."""
    rows = []
    for name, found in chosen.estimates.items() if chosen else ():
        interval = "{:.4g} to {:.4g}".format(*found.interval) if found.interval else "none"
        stderr = _shown(found.stderr, ".2g")
        rows.append([name, f"{found.value:.5g}", stderr, interval, found.remark])
    return [["parameter", "value", "std. error", "95% interval", "remark"], *rows] if rows else []


def _quality_table(candidates: tuple[Candidate, ...], chosen: Candidate) -> list[list[str]]:
    rows = [["model", "RMSE", "R²", "largest error", "level left out"]]
    for candidate in candidates:
        name = f"{candidate.name} (chosen)" if candidate is chosen else candidate.name
        rows.append([name, *(_shown(error, ".4f") for error in astuple(candidate.quality))])
    return rows


def _span(values: "pd.Series[float]", unit: str) -> str:
    if values.isna().all():
        return "unknown"
    low, high = values.min(), values.max()
    return f"{low:.4g} {unit}" if low == high else f"{low:.4g} to {high:.4g} {unit}"


def _shown(value: float | None, style: str) -> str:
    return "none" if value is None else format(value, style)
