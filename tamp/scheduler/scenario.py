"""The settings of a simulated system, and their TOML file."""

import os
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    model_validator,
)

from tamp._errors import InputError
from tamp._files.atomic import write_text
from tamp._files.documents import check_format, read_toml, validate
from tamp.fitting import PenaltyModel, load_model

FORMAT = "tamp-scenario"
VERSION = 1
MAX_SLOTS = 10_000_000
MAX_REGIONS = 100_000
MAX_VOLUMES = 256
_SMALLEST, _LARGEST = 1e-9, 1e9  # keeps every product and quotient of settings finite


def _no_boolean(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError(f"should be above 0, not {value:g}")
    if not _SMALLEST <= value <= _LARGEST:
        raise ValueError(f"{value:g} is outside the limits of {_SMALLEST:g} to {_LARGEST:g}")
    return value


def _pair(meaning: str, *, second: float | None) -> BeforeValidator:
    """One number stands for a constant: itself twice, or itself and `second`."""

    def widen(value: object) -> object:
        if isinstance(value, int | float | str):
            return (value, value if second is None else second)
        if isinstance(value, Mapping) or (isinstance(value, list | tuple) and len(value) != 2):
            raise ValueError(f"should be [{meaning}] or one number")
        return value

    return BeforeValidator(widen)


def _rising(rates: tuple[float, float]) -> tuple[float, float]:
    if rates[0] > rates[1]:
        raise ValueError(f"should be [lowest, highest], not [{rates[0]:g}, {rates[1]:g}]")
    return rates


_NUMBER = BeforeValidator(_no_boolean)
_Positive = Annotated[float, _NUMBER, AfterValidator(_positive)]
_Milliseconds = Annotated[float, Field(ge=0, le=_LARGEST), _NUMBER]
_Weight = Annotated[float, Field(ge=0, le=1e18), _NUMBER]
_Rates = Annotated[
    tuple[_Positive, _Positive], _pair("lowest, highest", second=None), AfterValidator(_rising)
]
_Delay = Annotated[tuple[_Milliseconds, _Milliseconds], _pair("shift, scale", second=0.0)]


class _Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    if not TYPE_CHECKING:

        def __init__(self, **keys):
            """Bad values raise `InputError` in Python too, with the same words as in a file."""
            self.__setstate__(validate(type(self), keys, type(self).__name__).__getstate__())

        __init__.__pydantic_base_init__ = True  # validation itself must not come through here


class RegionGroup(_Settings):
    """`count` regions that share a penalty model. A setting left at None is the scenario's."""

    model: Path
    count: Annotated[int, Field(ge=1, le=MAX_REGIONS), _NUMBER] = 1
    name: str | None = None
    budget_mb: _Positive | None = None
    v: _Weight | None = None
    rate_mbps: _Rates | None = None
    extraction_ms: _Delay | None = None
    detection_ms: _Delay | None = None

    _loaded: PenaltyModel = PrivateAttr()
    _model_file: Path = PrivateAttr()

    @model_validator(mode="before")
    @classmethod
    def _refuse_keys_of_the_system(cls, keys: Any) -> Any:
        for key in keys if isinstance(keys, Mapping) else ():
            if key not in cls.model_fields and key in Scenario.model_fields:
                raise ValueError(f"{key!r} holds for all regions: put it above any [[regions]]")
        return keys

    def model_post_init(self, context: Any, /) -> None:
        if not os.path.isfile(self.model):  # noqa: PTH113 (Path raises on a name that is too long)
            raise ValueError(f"model: there is no model file {self.model}")
        self._loaded, self._model_file = load_model(self.model), self.model.resolve()

    @property
    def penalty_model(self) -> PenaltyModel:
        """The model as its file was when this group was made."""
        return self._loaded


class Scenario(_Settings):
    """A base station and its regions. The defaults are the paper's; see docs/scheduler.md."""

    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS), _NUMBER] = 5000
    slot_ms: _Positive = 10.0
    capacity: Annotated[int, Field(ge=1, le=MAX_REGIONS), _NUMBER] = 5
    budget_mb: _Positive = 2.0
    v: _Weight = 0.001
    compression: _Positive = 32.0
    rate_mbps: _Rates = (1.0, 20.0)
    extraction_ms: _Delay = (2.0, 8.0)
    detection_ms: _Delay = (2.0, 8.0)
    compensation: bool = True
    volumes: Annotated[int, Field(ge=2, le=MAX_VOLUMES), _NUMBER] = 32
    floor_ap: Annotated[float, Field(ge=0, le=1), _NUMBER] = 0.0
    regions: tuple[RegionGroup, ...]

    @model_validator(mode="after")
    def _count_regions(self) -> Self:
        if not self.regions:
            raise ValueError("regions: there is none; add a [[regions]] with a model")
        if self.region_count > MAX_REGIONS:
            raise ValueError(f"regions: {self.region_count} are over the limit of {MAX_REGIONS}")
        return self

    @property
    def region_count(self) -> int:
        """The paper's A."""
        return sum(group.count for group in self.regions)

    def replace(self, **changes: object) -> "Scenario":
        """A checked copy with some keys changed. What a group sets for itself stays."""
        return validate(Scenario, {**dict(self), **changes}, "Scenario")

    def write(self, path: str | PathLike[str]) -> None:
        """Write the TOML file that `load_scenario` reads, with model paths relative to it."""
        path = Path(path)
        keys = {"format": FORMAT, "version": VERSION, **self.model_dump(exclude={"regions"})}
        lines = [f"{key} = {_toml(value)}" for key, value in keys.items()]
        for group in self.regions:
            keys = group.model_dump(exclude_none=True)
            keys["model"] = _relative(group._model_file, path.parent.resolve())
            lines += ["", "[[regions]]", *(f"{key} = {_toml(item)}" for key, item in keys.items())]
        write_text(path, "\n".join(lines) + "\n")


def load_scenario(path: str | PathLike[str]) -> Scenario:
    """Read a scenario and its models, whose paths are relative to the file."""
    path = Path(path)
    keys = read_toml(path)
    header = {"format": keys.pop("format", FORMAT), "version": keys.pop("version", 1)}
    check_format(header, path, FORMAT, VERSION)
    if isinstance(keys.get("regions"), dict):  # [regions] for [[regions]]
        keys["regions"] = [keys["regions"]]
    for group in keys["regions"] if isinstance(keys.get("regions"), list) else ():
        if isinstance(group, dict) and isinstance(group.get("model"), str):
            name = group["model"].strip().replace("\\", "/")
            group["model"] = path.parent / os.path.expanduser(name)  # noqa: PTH111 (never raises)
    return validate(Scenario, keys, path)


def _relative(target: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(target, folder)).as_posix()
    except ValueError:  # another drive
        return target.as_posix()


def _toml(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        if any("\ud800" <= letter <= "\udfff" for letter in value):
            raise InputError(f"{value!r} is not valid Unicode, which TOML requires")
        letters = (
            letter if letter.isprintable() and letter not in '"\\' else f"\\U{ord(letter):08X}"
            for letter in value
        )
        return f'"{"".join(letters)}"'
    return repr(value)
