"""The settings of a simulated system, and their TOML file."""

import os
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import tomli_w
from pydantic import BeforeValidator, Field, PrivateAttr, SerializeAsAny, model_validator

from tamp._errors import InputError
from tamp._files.atomic import write_text
from tamp._files.documents import check_format, read_toml, validate
from tamp.fitting import PenaltyModel, load_model
from tamp.scheduler.channels import channel_from_keys
from tamp.scheduler.channels.base import Channel
from tamp.scheduler.keys import NUMBER, Delay, Keys, Positive, Rates, Weight

FORMAT = "tamp-scenario"
VERSION = 1
MAX_SLOTS = 10_000_000
MAX_REGIONS = 100_000
MAX_VOLUMES = 256


class RegionGroup(Keys):
    """`count` regions that share a penalty model. A setting left at None is the scenario's."""

    model: Path
    count: Annotated[int, Field(ge=1, le=MAX_REGIONS), NUMBER] = 1
    name: str | None = None
    budget_mb: Positive | None = None
    v: Weight | None = None
    rate_mbps: Rates | None = None
    extraction_ms: Delay | None = None
    detection_ms: Delay | None = None
    channel: Annotated[SerializeAsAny[Channel] | None, BeforeValidator(channel_from_keys)] = None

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
        """Read the files that the group names.

        Args:
            context: pydantic's; unused.
        """
        if not os.path.isfile(self.model):  # noqa: PTH113 (Path raises on a name that is too long)
            raise ValueError(f"model: there is no model file {self.model}")
        self._loaded, self._model_file = load_model(self.model), self.model.resolve()

    @property
    def penalty_model(self) -> PenaltyModel:
        """The model as its file was when this group was made."""
        return self._loaded


class Scenario(Keys):
    """A base station and its regions. The defaults are the paper's; see docs/scheduler.md."""

    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS), NUMBER] = 5000
    slot_ms: Positive = 10.0
    capacity: Annotated[int, Field(ge=1, le=MAX_REGIONS), NUMBER] = 5
    budget_mb: Positive = 2.0
    v: Weight = 0.001
    compression: Positive = 32.0
    rate_mbps: Rates = (1.0, 20.0)
    extraction_ms: Delay = (2.0, 8.0)
    detection_ms: Delay = (2.0, 8.0)
    compensation: bool = True
    volumes: Annotated[int, Field(ge=2, le=MAX_VOLUMES), NUMBER] = 32
    floor_ap: Annotated[float, Field(ge=0, le=1), NUMBER] = 0.0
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

    @property
    def compensation_used(self) -> str:
        """What makes up for latency: "assumed", "tracked", "none", or two of these with "and"."""
        others = "assumed" if self.compensation else "none"
        tracked = {group.penalty_model.compensated for group in self.regions}
        return " and ".join("tracked" if one else others for one in sorted(tracked))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the scenario asks for and does not get."""
        if not (self.compensation and "compensation" in self.model_fields_set):
            return ()
        files = [group.model for group in self.regions if group.penalty_model.compensated]
        return tuple(
            f"compensation = true would compensate {file} twice, as it was fitted on tracked "
            "boxes; the assumed compensation is left out for it"
            for file in dict.fromkeys(files)
        )

    def replace(self, **changes: object) -> "Scenario":
        """A checked copy with some keys changed. What a group sets for itself stays.

        Args:
            **changes: New values by key.

        Returns:
            The copy.
        """
        given = {key: value for key, value in self if key in self.model_fields_set}
        return validate(Scenario, given | changes, "Scenario")

    def with_floor(self, floor_ap: float | None) -> "Scenario":
        """The scenario under an option that overrides its floor.

        Args:
            floor_ap: The least AP of a region, or None to keep the scenario's.

        Returns:
            A checked copy, or the scenario itself.
        """
        return self if floor_ap is None else self.replace(floor_ap=floor_ap)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the TOML file that `load_scenario` reads, with model paths relative to it.

        Args:
            path: The file; its folder is made if need be.
        """
        path = Path(path)
        keys = {"format": FORMAT, "version": VERSION, **self.model_dump(exclude_none=True)}
        if "tracked" in self.compensation_used and "compensation" not in self.model_fields_set:
            del keys["compensation"]  # written out, the default would ask for it twice
        for group, own in zip(self.regions, keys["regions"], strict=True):
            own["model"] = _relative(group._model_file, path.parent.resolve())
        # One by one, since short tables would be written inline, where they are hard to edit.
        groups = [f"\n[[regions]]\n{_toml(own)}" for own in keys.pop("regions")]
        write_text(path, _toml(keys) + "".join(groups))


def load_scenario(path: str | PathLike[str]) -> Scenario:
    """Read a scenario and its models, whose paths are relative to the file.

    Args:
        path: A TOML file; see docs/scheduler.md.

    Returns:
        The checked scenario.
    """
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


def _toml(keys: Mapping[str, Any]) -> str:
    text = tomli_w.dumps(keys).replace("[channel]\n", "[regions.channel]\n")
    if broken := re.search(".*[\ud800-\udfff].*", text):
        raise InputError(f"{broken[0]!r} is not valid Unicode, which TOML requires")
    return text
