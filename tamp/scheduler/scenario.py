"""The settings of a simulated system, and their TOML file."""

import os
import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import tomli_w
from pydantic import Field, PrivateAttr, model_validator
from typing_extensions import override

from tamp._errors import InputError
from tamp._files.atomic import write_text
from tamp._files.documents import NUMBER, check_format, read_toml, validate
from tamp._files.names import on_disk
from tamp.fitting import PenaltyModel, load_model
from tamp.scheduler.channels import LinkKeys
from tamp.scheduler.channels.base import Channel
from tamp.scheduler.keys import Delay, Keys, Positive, Rates, Weight
from tamp.scheduler.settings import ChannelSettings, SimulationSettings

FORMAT = "tamp-scenario"
VERSION = 3  # a scenario is written in the lowest version that has its keys
MAX_SLOTS = 10_000_000
MAX_REGIONS = 100_000
MAX_VOLUMES = 256

_TRACE_KEYS = ("rate_trace", "planner_trace")
_FIRST_VERSION = {
    **dict.fromkeys(("model", "count", "name", "budget_mb", "v", "rate_mbps"), 1),
    **dict.fromkeys(("extraction_ms", "detection_ms"), 1),
    **dict.fromkeys(("channel", "trace_mean_mbps", *_TRACE_KEYS), 2),
}


class RegionGroup(LinkKeys):
    """`count` regions that share a penalty model. A setting left at None is the scenario's.

    Their link is `channel`, or the files of `rate_trace` in turn; see docs/channels.md.
    """

    model: Path
    count: Annotated[int, Field(ge=1, le=MAX_REGIONS), NUMBER] = 1
    name: str | None = None
    budget_mb: Positive | None = None
    v: Weight | None = None
    rate_mbps: Rates | None = None
    extraction_ms: Delay | None = None
    detection_ms: Delay | None = None
    compression: Positive | None = None
    scan_rate_hz: Positive | None = None

    _loaded: PenaltyModel = PrivateAttr()
    _channels: tuple[Channel, ...] = PrivateAttr()
    _files: tuple[tuple[str, tuple[Path, ...]], ...] = PrivateAttr()  # resolved, by key

    @model_validator(mode="before")
    @classmethod
    def _refuse_keys_of_the_system(cls, keys: Any) -> Any:
        for key in keys if isinstance(keys, Mapping) else ():
            if key not in cls.model_fields and key in Scenario.model_fields:
                raise ValueError(f"{key!r} holds for all regions: put it above any [[regions]]")
        return keys

    @override
    def model_post_init(self, context: Any, /) -> None:
        """Read the files that the group names."""
        files = {"model": (self.model,)} | {key: getattr(self, key) or () for key in _TRACE_KEYS}
        for key, paths in files.items():
            for path in paths:
                if not os.path.isfile(path):  # noqa: PTH113 (Path raises on a name that is too long)
                    raise ValueError(f"{key}: there is no {key.split('_')[-1]} file {path}")
        self._files = tuple((key, (*map(Path.resolve, own),)) for key, own in files.items() if own)
        self._loaded, self._channels = load_model(self.model), self.read_channels()

    def replace(self, **changes: object) -> "RegionGroup":
        """A checked copy with some keys changed, for which the files are read again.

        Args:
            **changes: New values by key.

        Returns:
            The copy.
        """
        files = dict[str, Any](self._files)
        return RegionGroup(**dict(self) | files | {"model": files["model"][0]} | changes)

    @property
    def channels(self) -> tuple[Channel, ...]:
        """The links that the group's regions take in turn."""
        return self._channels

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
    scan_rate_hz: Positive | None = None
    regions: tuple[RegionGroup, ...]

    @model_validator(mode="before")
    @classmethod
    def _refuse_keys_of_a_group(cls, keys: Any) -> Any:
        for key in LinkKeys.model_fields:
            if isinstance(keys, Mapping) and key in keys:
                raise ValueError(f"{key!r} belongs to a group: put it below a [[regions]]")
        return keys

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
        """Latency compensation is "assumed", "tracked", "none", or two of these with "and"."""
        others = "assumed" if self.compensation else "none"
        tracked = {group.penalty_model.compensated for group in self.regions}
        return " and ".join("tracked" if flag else others for flag in sorted(tracked))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the scenario asks for and does not get."""
        found = []
        tracked = [group for group in self.regions if group.penalty_model.compensated]
        if tracked and self.compensation and "compensation" in self.model_fields_set:
            found.append(
                f"compensation = true would compensate {_models(tracked)} twice, as it was fitted "
                "on tracked boxes; the assumed compensation is left out for it"
            )
        coded = [group for group in self.regions if group.penalty_model.codec]
        if twice := [group for group in coded if group.compression not in (None, 1)]:
            found.append(
                f"compression is not applied to {_models(twice)}, whose volumes are a codec's real "
                "bytes; remove the key from that group"
            )
        return tuple(found)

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

    def with_channel(self, settings: ChannelSettings) -> "Scenario":
        """The scenario on recorded links, in place of each group's own rates.

        Args:
            settings: The files, which the regions take in turn, and how to read them. With no
                files, the other options apply to the scenario's own.

        Returns:
            A checked copy, or the scenario itself if no option is set.
        """
        files, keys, groups, first = settings.rate_trace or (), settings.trace_keys, [], 0
        given = {key: value for key, value in keys.items() if value is not None}
        if not (files or given):
            return self
        if not (files or any(group.rate_trace for group in self.regions)):
            raise InputError(f"{next(iter(given))}: needs a rate_trace, and the scenario has none")
        keys |= dict.fromkeys(("channel", "rate_mbps", "planner_trace"))
        for group in self.regions:
            if files:
                groups.append(group.replace(**keys, rate_trace=files[first:] + files[:first]))
                first = (first + group.count) % len(files)
            else:
                groups.append(group.replace(**given) if group.rate_trace else group)
        return self.replace(regions=groups)

    def write(self, path: str | PathLike[str]) -> None:
        """Write the TOML file that `load_scenario` reads, with paths relative to it.

        Args:
            path: The file; its folder is made if need be.
        """
        path = Path(path)
        keys = {"format": FORMAT, "version": 1, **self.model_dump(exclude_none=True)}
        if "tracked" in self.compensation_used and "compensation" not in self.model_fields_set:
            del keys["compensation"]  # written out, the default would ask for it twice
        for group, own in zip(self.regions, keys["regions"], strict=True):
            for key, files in group._files:
                names = [_relative(file, path.parent.resolve()) for file in files]
                own[key] = names if len(names) > 1 else names[0]
        used = {key for own in keys["regions"] for key in own} | (keys.keys() & {"scan_rate_hz"})
        keys["version"] = max(_FIRST_VERSION.get(key, VERSION) for key in used)
        # One by one, since short tables would be written inline, where they are hard to edit.
        tables = [{"model": own["model"]} | own for own in keys.pop("regions")]
        groups = [f"\n[[regions]]\n{_toml(own)}" for own in tables]
        write_text(path, _toml(keys) + "".join(groups))


def load_scenario(path: str | PathLike[str]) -> Scenario:
    """Read a scenario with its models and traces, whose paths are relative to the file.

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
        for key in {"model", *_TRACE_KEYS} & set(group if isinstance(group, dict) else ()):
            group[key] = _beside(path, group[key])
    return validate(Scenario, keys, path)


def under_settings(given: Scenario | str | Path, settings: SimulationSettings) -> Scenario:
    """Apply the options that override keys: floor, scan rate, and the links of a replay's."""
    scenario = given if isinstance(given, Scenario) else load_scenario(given)
    if isinstance(settings, ChannelSettings):
        scenario = scenario.with_channel(settings)
    if settings.scan_rate_hz:
        groups = [group.model_copy(update={"scan_rate_hz": None}) for group in scenario.regions]
        scenario = scenario.replace(scan_rate_hz=settings.scan_rate_hz, regions=groups)
    return scenario.with_floor(settings.floor_ap)


def compression_of(scenario: Scenario, group: RegionGroup) -> float:
    """By how much a group's volumes shrink on the air. A codec's are real bytes already."""
    return 1.0 if group.penalty_model.codec else group.compression or scenario.compression


def _models(groups: list[RegionGroup]) -> str:
    return ", ".join(dict.fromkeys(str(group.model) for group in groups))


def _beside(scenario: Path, names: object) -> object:
    if isinstance(names, list):
        return [_beside(scenario, name) for name in names]
    if not isinstance(names, str):
        return names
    name = names.strip().replace("\\", "/")
    return scenario.parent / os.path.expanduser(on_disk(name))  # noqa: PTH111 (never raises)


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
