"""From an AP table to one fit per scenario, with all that its user should know."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import lmfit
import numpy as np
import pandas as pd

from tamp import __version__
from tamp._errors import InputError, warn
from tamp._units import BYTES_PER_MEGABIT
from tamp.fitting.candidates import Fitted, best_of, fit_formula, fit_monotone_table
from tamp.fitting.curves import AGE_CURVES, FLAT_OVER_VOLUME, VOLUME_CURVES
from tamp.fitting.formulas import FORMULAS
from tamp.fitting.grid import MONOTONE_TABLE, ApGrid
from tamp.fitting.measurements import Measurements, usable
from tamp.fitting.model import PenaltyModel
from tamp.fitting.results import Fit, Kind
from tamp.fitting.settings import FitSettings, ap_column
from tamp.fitting.side_files import ScenarioFacts, SideFiles, read_side_files
from tamp.fitting.table_file import read_table

_USUAL_SENSORS = {"corridor": 2, "intersection": 4}
_SENDS_NOTHING = (
    "this method sends nothing, so there is nothing to schedule: AP against age is fitted, and no "
    "model is written"
)
_ALL_ZERO = (
    "AP is 0 in every row, so there is nothing to fit. That points to a checkpoint that does not "
    "suit the data, or to detections and labels in different coordinate frames"
)


def fit_table(
    path: str | PathLike[str],
    *,
    settings: FitSettings | None = None,
    scenario: str | None = None,
    sensors: int | None = None,
    **options: Any,
) -> dict[str, Fit]:
    """Fit each scenario of an AP table.

    Args:
        path: The table's CSV. Its protocol and resamples are used if they lie beside it.
        settings: The model and the IoU. By default a corridor and an intersection get the paper's
            model for them, and any other scenario the best by cross-validation.
        scenario: Fit only this one; or its name, if the table names none.
        sensors: Sensors per region, stored in the model. By default the protocol's.
        **options: Fields of `FitSettings`, which win over `settings`.

    Returns:
        The fit of each scenario, by name. `Fit.write` saves one.

    Raises:
        InputError: If the table is unreadable, or holds nothing that can be fitted.
    """
    path, settings = Path(path), FitSettings.of(settings, options)
    if sensors is not None and sensors < 1:
        raise InputError(f"sensors: {sensors} must be 1 or more")
    side = read_side_files(path, ap_column(settings.iou))
    rows, assumed = read_table(path, settings.iou, scenario, measured=bool(side.protocol))
    about_table = (*assumed, *filter(None, [side.warning]))
    fits = {
        str(name): _fit_scenario(str(name), usable(group), side, path, settings, sensors)
        for name, group in rows.groupby("scenario", sort=False)
    }
    if all(fit.chosen is None for fit in fits.values()):
        first = next(iter(fits.values()))
        raise InputError(f"{path}: {', '.join(fits)}: {first.warnings[0]}")
    for message in about_table:
        warn(f"{path}: {message}")
    for fit in fits.values():
        for message in fit.warnings:
            warn(f"{fit.scenario}: {message}")
    return {name: replace(fit, warnings=fit.warnings + about_table) for name, fit in fits.items()}


def _fit_scenario(
    name: str,
    measured: Measurements,
    side: SideFiles,
    path: Path,
    settings: FitSettings,
    sensors: int | None,
) -> Fit:
    by_case = {key.casefold(): facts for key, facts in side.scenarios.items()}
    facts = by_case.get(name.casefold(), ScenarioFacts())
    kind, shortfall = _what_is_determined(measured)
    # A method with no levels has nothing to learn about volume, so its curve is a whole model.
    whole = kind == "surface" or (
        kind == "age-curve" and facts.one_volume and bool((measured.rows["volume_bytes"] > 0).all())
    )
    if facts.one_volume and kind == "age-curve":
        shortfall = None if whole else _SENDS_NOTHING
    rows = measured.rows.assign(volume_mb=measured.rows["volume_bytes"] / BYTES_PER_MEGABIT)
    fit = Fit(
        scenario=name,
        kind=kind,
        iou=settings.iou,
        synthetic=side.synthetic if facts.synthetic is None else facts.synthetic,
        rows=rows[["aoi_s", "volume_mb", "ap"]],
        notes=measured.notes,
        warnings=(*filter(None, [shortfall]), *measured.warnings),
        provenance={
            "table": path.name,
            "table_sha256": side.table_sha256,
            "tamp": __version__,
            "lmfit": lmfit.__version__,
            "protocol": side.protocol or None,
        },
    )
    if kind == "nothing":
        return fit

    points = measured.points
    formulas = {"surface": FORMULAS, "age-curve": AGE_CURVES, "volume-curve": VOLUME_CURVES}[kind]
    fitted = {key: fit_formula(one, points) for key, one in formulas.items() if not one.on_request}
    if whole:
        fitted[MONOTONE_TABLE] = fit_monotone_table(points)
    key, choice = _choose(fitted, settings.model, name if kind == "surface" else None)
    if settings.model or fitted[key].candidate.quality.poor:  # else they are not worth their time
        fitted |= {k: fit_formula(one, points) for k, one in formulas.items() if one.on_request}
    if settings.model in fitted:
        key, choice = _choose(fitted, settings.model, None)
    if choice.startswith("chosen by") and (rival := best_of(fitted)[0]) != key:
        note = f"{rival} predicts better still, but is taken only by name: --model {rival}"
        fit = replace(fit, notes=(*fit.notes, note))
    tables = measured.resampled(side.resamples, ap_column(settings.iou))
    if tables:
        fitted[key] = fitted[key].resampled(tables, facts.sequences)
    chosen = fitted[key]
    fit = replace(
        fit,
        chosen=chosen.candidate,
        candidates=tuple(one.candidate for one in fitted.values()),
        choice=choice,
        interval_method=None if chosen.grid else "sequences" if tables else "residuals",
        notes=(*fit.notes, _about_intervals(chosen, len(tables), facts.sequences)),
        warnings=(*fit.warnings, *_doubts(chosen, fitted, fit.rows)),
    )
    if not whole:
        return fit
    # The CSV repeats these in columns, since it may be parted from its protocol.
    first = measured.rows.iloc[0]
    interval_s = first["update_interval_s"]
    marks = {
        "compensated": side.compensated or bool(measured.rows["compensated"].any()),
        "codec": facts.codec or first["codec"] or None,
        "update_interval_s": float(interval_s) if interval_s > 0 else side.update_interval_s,
    }
    return _with_model(fit, key, chosen.grid, sensors or facts.sensors, marks, path)


def _what_is_determined(measured: Measurements) -> tuple[Kind, str | None]:
    rows = measured.rows
    if rows.empty:
        return "nothing", "no row has an AP"
    if not rows["ap"].any():
        return "nothing", _ALL_ZERO
    if measured.has_ages and measured.has_volumes:
        return "surface", None
    if measured.has_volumes:
        return "volume-curve", (
            "the table has one age, so only AP against volume is fitted and no model is written. "
            "How AP falls with age is unknown: make the table with several ages (--aoi)"
        )
    if measured.has_ages:
        lack = "one volume" if rows["volume_bytes"].notna().any() else "no volume (it is unknown)"
        return "age-curve", (
            f"the table has {lack}, so only AP against age is fitted and no model is written. "
            "How AP depends on volume is unknown: measure several thresholds, with volume_bytes"
        )
    return "nothing", "the table has one age and one volume, which is a point and fixes no curve"


def _choose(fitted: dict[str, Fitted], asked: str | None, scenario: str | None) -> tuple[str, str]:
    if asked is not None and asked in fitted:
        return asked, "as asked"
    if asked is None and scenario is not None:
        for formula in FORMULAS.values():
            if formula.default_for == scenario:
                return formula.name, "the paper's model for this scenario"
    return best_of(fitted)


def _about_intervals(chosen: Fitted, resamples: int, sequences: int | None) -> str:
    if chosen.grid:
        return f"{MONOTONE_TABLE} has no parameters, so it has no standard errors"
    if resamples:
        drawn = f"{sequences} sequences" if sequences else "sequences"
        return f"errors and intervals come from {resamples} resamples of the {drawn}"
    few = f" (it has only {sequences})" if sequences and sequences < 5 else ""
    return (
        "errors and intervals come from the residuals. Rows share their frames, so these "
        f"understate the truth; the table came with no resamples of its sequences{few}"
    )


def _doubts(chosen: Fitted, fitted: dict[str, Fitted], rows: pd.DataFrame) -> list[str]:
    doubts = []
    candidate, quality = chosen.candidate, chosen.candidate.quality
    predicted = candidate.ap(rows["aoi_s"], rows["volume_mb"])
    if quality.poor:
        worst = rows.iloc[int(np.argmax(np.abs(predicted - rows["ap"])))]
        volume = f" and {worst['volume_mb']:.3g} Mb" if worst["volume_mb"] > 0 else ""
        better = [
            key for key, one in fitted.items() if one.candidate.quality.rmse < 0.8 * quality.rmse
        ]
        better.sort(key=lambda key: fitted[key].candidate.quality.rmse)
        doubts.append(
            f"poor fit: {candidate.name} is off by {quality.rmse:.3f} AP (RMSE), and by "
            f"{quality.largest_error:.3f} at {worst['aoi_s']:g} s{volume}"
            + f"; --model {' or '.join(better[:2])} follows the table more closely"
            * bool(better)
        )
    if (highest := predicted.max()) > 1.01:
        doubts.append(f"the fitted AP rises to {highest:.2f}, which the simulator clips to 1")
    if names := [name for name, found in candidate.estimates.items() if not found.determined]:
        doubts.append(f"not determined by the data, so not to be quoted: {', '.join(names)}")
    if names := [name for name, found in candidate.estimates.items() if found.at_bound]:
        doubts.append(f"at a bound: {', '.join(names)}")
    if chosen.optimum and not chosen.optimum.converged:
        doubts.append("the optimiser stopped at its limit of steps; this is its best point")
    for column, levels in (("aoi_s", "ages"), ("volume_mb", "volumes")):
        if rows[column].nunique() == 2:
            doubts.append(
                f"with only two {levels}, the shape between them is assumed, not measured"
            )
    if rows["aoi_s"].nunique() > 1 and (youngest_s := rows["aoi_s"].min()) > 0.02:
        doubts.append(f"the youngest age is {youngest_s:g} s, so fresh AP is an extrapolation")
    return doubts


def _with_model(
    fit: Fit, name: str, grid: ApGrid | None, sensors: int | None, marks: dict[str, Any], path: Path
) -> Fit:
    assert fit.chosen
    parameters = {key: found.value for key, found in fit.chosen.estimates.items()}
    notes = fit.notes
    if not sensors:
        sensors = _USUAL_SENSORS.get(fit.scenario, 2)
        notes += (f"the number of sensors is not known; {sensors} are assumed (--sensors)",)
    if fit.kind == "age-curve":
        notes += ("this method has one volume, so its model is this curve, at that volume alone",)
        if not grid:
            flat = FLAT_OVER_VOLUME[name](parameters)
            parameters = {key: flat.get(key, 0.0) for key in FORMULAS[name].parameters}
    if marks["codec"]:
        notes += (
            f"volumes are real bytes of the codec {marks['codec']}, so no compression is assumed",
        )
    if marks["compensated"]:
        notes += ("the table was scored with a tracker, so the simulator assumes no compensation",)
    volumes_mb, ages_s = fit.rows["volume_mb"], fit.rows["aoi_s"]
    model = PenaltyModel(
        name=name,
        parameters=parameters,
        table=grid,
        **marks,
        volume_range_mb=(float(volumes_mb.min()), float(volumes_mb.max())),
        aoi_range_s=(float(ages_s.min()), float(ages_s.max())),
        sensors=sensors,
        synthetic=fit.synthetic,
        source=f"fitted to {'synthetic ' * fit.synthetic}AP@{fit.iou:g} of {fit.scenario} "
        f"in {path.name}",
    )
    return replace(fit, model=model, notes=notes)
