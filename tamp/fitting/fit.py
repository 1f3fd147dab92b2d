"""From an AP table to one fit per scenario, with all that its user should know."""

from collections.abc import Iterator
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
from tamp.fitting.candidates import Candidate, best_of, fit_formula, fit_monotone_table, resampled
from tamp.fitting.curves import AGE_CURVES, VOLUME_CURVES, flat_over_volume
from tamp.fitting.formulas import BEST, BUILT_IN, FORMULAS, MONOTONE_TABLE, asked_formula
from tamp.fitting.formulas.base import Points
from tamp.fitting.grid import fit_grid
from tamp.fitting.model import PenaltyModel
from tamp.fitting.results import Fit, Kind
from tamp.fitting.settings import FitSettings, ap_column
from tamp.fitting.table_file import ScenarioFacts, SideFiles, read_side_files, read_table, usable

_USUAL_SENSORS = {"corridor": 2, "intersection": 4}
_SAME_VOLUME_LOG2 = 0.05  # volumes within 3.5% of each other show no trend
_FEWEST_RESAMPLES = 40  # fewer have no 2.5th percentile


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

    Example:
        >>> fit = fit_table("ap_table.csv", model="sigmoid-hill")["corridor"]
        >>> fit.write("models")
    """
    fits = fit_scenarios(Path(path), FitSettings.of(settings, options), scenario, sensors)
    scenarios: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for message in fit.warnings:
            scenarios.setdefault(message, []).append(name)
    for message, names in scenarios.items():
        warn(f"{', '.join(names)}: {message}")
    return fits


def fit_scenarios(
    path: Path,
    settings: FitSettings,
    scenario: str | None = None,
    sensors: int | None = None,
    *,
    alternatives: bool = True,
) -> dict[str, Fit]:
    """`fit_table`, with the warnings left in each fit.

    Without `alternatives`, only the model that `settings` name is fitted, and not resampled.
    """
    if sensors is not None and sensors < 1:
        raise InputError(f"sensors: {sensors} must be 1 or more")
    side = read_side_files(path, ap_column(settings.iou))
    rows, assumed = read_table(path, settings.iou, scenario, measured=bool(side.protocol))
    about_table = [f"{path.name}: {message}" for message in assumed]
    about_table += filter(None, [side.warning])
    fits = {
        str(name): _fit_scenario(str(name), group, side, settings, sensors, alternatives)
        for name, group in rows.groupby("scenario", sort=False)
    }
    if all(fit.chosen is None for fit in fits.values()):
        first = next(iter(fits.values()))
        raise InputError(f"{path}: {', '.join(fits)}: {first.warnings[0]}")
    return {
        name: replace(fit, warnings=(*fit.warnings, *about_table)) for name, fit in fits.items()
    }


def _fit_scenario(
    name: str,
    rows: pd.DataFrame,
    side: SideFiles,
    settings: FitSettings,
    sensors: int | None,
    alternatives: bool,
) -> Fit:
    by_case = {key.casefold(): facts for key, facts in side.keys.scenarios.items()}
    facts = by_case.get(name.casefold(), ScenarioFacts())
    rows, notes, warnings = usable(rows)
    rows = rows.assign(volume_mb=rows["volume_bytes"] / BYTES_PER_MEGABIT)
    kind, shortfall = _what_is_determined(rows)
    fit = Fit(
        scenario=name,
        kind=kind,
        iou=settings.iou,
        synthetic=side.keys.synthetic if facts.synthetic is None else facts.synthetic,
        rows=rows[["aoi_s", "volume_mb", "ap"]],
        notes=tuple(notes),
        warnings=(*filter(None, [shortfall]), *warnings),
        provenance={
            "table": side.table_name,
            "table_sha256": side.table_sha256,
            "tamp": __version__,
            "lmfit": lmfit.__version__,
            "protocol": side.protocol or None,
        },
    )
    if kind == "nothing":
        return fit

    points = _points(rows)
    fitted, key, choice = _fit_and_choose(fit, points, settings.model, not shortfall, alternatives)
    if choice.startswith("chosen by") and (rival := best_of(fitted)[0]) != key:
        notes.append(f"{rival} predicts better still, but is taken only by name: --model {rival}")
    tables = _bootstrap_tables(rows, side.resamples, settings.iou) if alternatives else []
    chosen = fitted[key] = resampled(fitted[key], tables, facts.sequences)
    is_table = key == MONOTONE_TABLE
    fit = replace(
        fit,
        chosen=chosen,
        candidates=tuple(fitted.values()),
        choice=choice,
        interval_method=None if is_table else "sequences" if tables else "residuals",
        notes=(*notes, _about_intervals(chosen, len(tables), facts.sequences)),
        warnings=(*fit.warnings, *_about_fit(chosen, fitted, rows), *_about_levels(rows)),
    )
    if shortfall:
        return fit

    parameters = {name: found.value for name, found in chosen.estimates.items()}
    if kind == "age-curve" and key in AGE_CURVES:
        parameters = flat_over_volume(key, parameters)
    first = rows.iloc[0]  # the CSV repeats what the protocol says, since it may be parted from it
    interval_s = float(first["update_interval_s"])
    origin = "synthetic " if fit.synthetic else ""
    model = PenaltyModel(
        name=key,
        parameters=parameters,
        table=fit_grid(points) if is_table else None,
        volume_range_mb=(float(rows["volume_mb"].min()), float(rows["volume_mb"].max())),
        aoi_range_s=(float(rows["aoi_s"].min()), float(rows["aoi_s"].max())),
        sensors=sensors or facts.sensors or _USUAL_SENSORS.get(name, 2),
        compensated=side.keys.compensate != "none" or bool(rows["compensated"].any()),
        codec=facts.codec or first["codec"] or None,
        update_interval_s=interval_s if interval_s > 0 else side.keys.update_interval_s,
        synthetic=fit.synthetic,
        source=f"fitted to {origin}AP@{fit.iou:g} of {name} in {side.table_name}",
    )
    about_model = _about_model(model, kind, sensors or facts.sensors)
    return replace(fit, model=model, notes=(*fit.notes, *about_model))


def _points(rows: pd.DataFrame) -> Points:
    volume_bytes = rows["volume_bytes"].to_numpy(np.float64)
    log2_bytes = np.log2(np.where(volume_bytes > 0, volume_bytes, 1.0))  # age curves ignore it
    return Points(rows["aoi_s"].to_numpy(np.float64), log2_bytes, rows["ap"].to_numpy(np.float64))


def _has_volumes(rows: pd.DataFrame) -> bool:
    return bool(np.ptp(_points(rows).log2_bytes) > _SAME_VOLUME_LOG2)


def _bootstrap_tables(rows: pd.DataFrame, drawn: pd.DataFrame | None, iou: float) -> list[Points]:
    """These rows as each of the table's resamples has them; none if there are too few."""
    if drawn is None:
        return []
    drawn = drawn.rename(columns={ap_column(iou): "ap"}).merge(rows[["row", "aoi_s"]])
    drawn = drawn[drawn["ap"].notna() & ((drawn["volume_bytes"] > 0) | (not _has_volumes(rows)))]
    # A draw of short sequences may lack the oldest ages; with most rows gone it is no table.
    tables = [_points(own) for _, own in drawn.groupby("resample") if 2 * len(own) > len(rows)]
    return tables if len(tables) >= _FEWEST_RESAMPLES else []


def _what_is_determined(rows: pd.DataFrame) -> tuple[Kind, str | None]:
    """What can be fitted; and why that is no model for the simulator, if it is none."""
    if rows.empty:
        return "nothing", "no row has an AP"
    if not rows["ap"].any():
        return "nothing", (
            "AP is 0 in every row, so there is nothing to fit. That points to a checkpoint that "
            "does not suit the data, or to detections and labels in different coordinate frames"
        )
    if rows["aoi_s"].nunique() == 1 and not _has_volumes(rows):
        return "nothing", "the table has one age and one volume, which fixes no curve"
    if rows["aoi_s"].nunique() == 1:
        return "volume-curve", (
            "the table has one age, so only AP against volume is fitted and no model is written. "
            "Make the table with several ages (--aoi)"
        )
    if (rows["volume_bytes"] > 0).all():
        return "surface" if _has_volumes(rows) else "age-curve", None
    if rows["volume_bytes"].notna().any():
        return "age-curve", (
            "this method sends nothing, so there is nothing to schedule: AP against age is "
            "fitted, and no model is written"
        )
    return "age-curve", (
        "the volume is unknown, so only AP against age is fitted and no model is written. "
        "Give the detections or the table a column volume_bytes"
    )


def _fit_and_choose(
    fit: Fit, points: Points, asked: str | None, is_model: bool, alternatives: bool
) -> tuple[dict[str, Candidate], str, str]:
    """Every model worth fitting, the key of the one to take, and why."""
    curves = AGE_CURVES if fit.kind == "age-curve" else VOLUME_CURVES
    formulas = dict(FORMULAS if fit.kind == "surface" else curves)
    if asked is not None and asked not in (*BUILT_IN, BEST):
        if not (fit.rows["volume_mb"] > 0).all():
            raise InputError(f"{fit.scenario}: model {asked} needs volumes, and the table has none")
        own = asked_formula(asked)
        asked, formulas[own.name] = own.name, own
    if not alternatives and asked in formulas:
        return {asked: fit_formula(formulas[asked], points)}, asked, "as asked"
    if not alternatives and asked == MONOTONE_TABLE and is_model:
        return {asked: fit_monotone_table(points, cross_validate=False)}, asked, "as asked"

    def fit_those(*, on_request: bool) -> dict[str, Candidate]:
        keys = [key for key, formula in formulas.items() if formula.on_request == on_request]
        return {key: fit_formula(formulas[key], points) for key in keys}

    fitted = fit_those(on_request=False)
    if is_model:
        fitted[MONOTONE_TABLE] = fit_monotone_table(points)
    key, choice = best_of(fitted)
    for formula in formulas.values():
        if asked is None and formula.default_for == fit.scenario:
            key, choice = formula.name, "the paper's model for this scenario"
    none_fits = all(found.quality.poor for found in fitted.values() if found.estimates)
    if asked or none_fits or fitted[key].quality.poor:  # otherwise they are not worth their time
        fitted |= fit_those(on_request=True)
    return (fitted, asked, "as asked") if asked in fitted else (fitted, key, choice)


def _about_intervals(chosen: Candidate, resamples: int, sequences: int | None) -> str:
    if chosen.name == MONOTONE_TABLE:
        return f"{MONOTONE_TABLE} has no parameters, so it has no standard errors"
    if resamples:
        drawn = f"{sequences} sequences" if sequences else "sequences"
        return f"errors and intervals come from {resamples} resamples of the {drawn}"
    few = f" (it has only {sequences})" if sequences and sequences < 5 else ""
    return (
        "errors and intervals come from the residuals. Rows share their frames, so these "
        f"understate the truth; the table came with no resamples of its sequences{few}"
    )


def _about_fit(
    chosen: Candidate, fitted: dict[str, Candidate], rows: pd.DataFrame
) -> Iterator[str]:
    quality = chosen.quality
    predicted = chosen.ap(rows["aoi_s"], rows["volume_mb"])
    if quality.poor:
        worst = rows.iloc[int(np.argmax(np.abs(predicted - rows["ap"])))]
        volume = f" and {worst['volume_mb']:.3g} Mb" if worst["volume_mb"] > 0 else ""
        ranked = sorted(fitted, key=lambda key: fitted[key].quality.rmse)
        better = [key for key in ranked if fitted[key].quality.rmse < 0.8 * quality.rmse]
        advice = f"; --model {' or '.join(better[:2])} follows the table more closely"
        yield (
            f"poor fit: {chosen.name} is off by {quality.rmse:.3f} AP (RMSE), and by "
            f"{quality.largest_error:.3f} at {worst['aoi_s']:g} s{volume}{advice if better else ''}"
        )
    if (highest := predicted.max()) > 1.01:
        yield f"the fitted AP rises to {highest:.2f}, which the simulator clips to 1"
    if names := [name for name, found in chosen.estimates.items() if not found.determined]:
        yield f"not determined by the data, so not to be quoted: {', '.join(names)}"
    if names := [name for name, found in chosen.estimates.items() if found.at_bound]:
        yield f"at a bound: {', '.join(names)}"
    if not chosen.converged:
        yield "the optimiser stopped at its limit of steps; this is its best point"


def _about_levels(rows: pd.DataFrame) -> Iterator[str]:
    """Where the ages or volumes are too few to show the shape, however well a formula fits them."""
    for column, levels, unit, other, flag in (
        ("aoi_s", "ages", "s", "volume_mb", "table --aoi"),
        ("volume_mb", "volumes", "Mb", "aoi_s", "infer --volumes-mb"),
    ):
        # The curve that reaches the highest AP has the most to lose.
        across = rows[other].fillna(0)
        curve = rows[across == across.iloc[int(rows["ap"].argmax())]].groupby(column)["ap"].mean()
        if rows[column].nunique() == 2:
            yield f"with only two {levels}, the shape between them is assumed, not measured"
        elif len(curve) > 2:
            steps = np.abs(np.diff(curve))
            ends = curve.iloc[steps.argmax() : steps.argmax() + 2]
            (low, high), (before, after) = ends.index, ends
            close = high - low < 0.051 if column == "aoi_s" else high < 2.1 * low
            allowed = max(0.2, np.ptp(curve.to_numpy()) * (2 / 3 if close else 1 / 2))
            if steps.max() > allowed:
                yield (
                    f"the table does not resolve the fall: AP is {before:.2f} at {low:.3g} {unit} "
                    f"and {after:.2f} at {high:.3g} {unit}, and the model guesses in between. "
                    f"Add {levels} there ({flag})"
                )
    if rows["aoi_s"].nunique() > 1 and (youngest_s := rows["aoi_s"].min()) > 0.02:
        yield f"the youngest age is {youngest_s:g} s, so fresh AP is an extrapolation"


def _about_model(model: PenaltyModel, kind: Kind, known_sensors: int | None) -> Iterator[str]:
    smallest_mb, largest_mb = model.volume_range_mb
    if not known_sensors:
        yield f"the number of sensors is not known; {model.sensors} are assumed (--sensors)"
    if kind == "age-curve":
        yield f"the table has one volume, so the model holds at {largest_mb:.3g} Mb alone"
    elif (ap := model.ap(0, smallest_mb)) > 0.75 * model.ap(0, largest_mb):
        yield f"AP is still {ap:.2f} at {smallest_mb:.3g} Mb; no schedule will try a smaller volume"
    if model.codec:
        yield f"volumes are real bytes of the codec {model.codec}, so no compression is assumed"
    if model.compensated:
        yield "the table was scored with a tracker, so the simulator assumes no compensation"
