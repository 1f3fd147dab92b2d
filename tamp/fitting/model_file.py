"""The penalty model as a JSON file, short enough to type by hand."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from tamp._errors import InputError, warn
from tamp._files.atomic import write_json
from tamp._files.documents import check_format, read_json, validate
from tamp.fitting.formulas import BUILT_IN
from tamp.fitting.grid import ApGrid
from tamp.fitting.model import PenaltyModel

FORMAT = "tamp-penalty"
VERSION = 2  # adds codec and update_interval_s


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):  # pydantic would take true for 1
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


_Number = Annotated[float, BeforeValidator(_no_boolean)]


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
    sensors: Annotated[int, BeforeValidator(_no_boolean)]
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
