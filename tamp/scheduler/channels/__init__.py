"""The channels by name, and the keys with which a group of regions chooses its links."""

from collections.abc import Mapping
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import BeforeValidator, SerializeAsAny

from tamp._errors import InputError
from tamp._files.documents import suggestion, validate
from tamp.scheduler.channels.base import Channel, MarkovChannel, RecordedChannel, UniformChannel
from tamp.scheduler.keys import Keys, Positive
from tamp.scheduler.settings import ChannelSettings, TraceReading

CHANNELS: dict[str, type[Channel]] = {"uniform": UniformChannel, "markov": MarkovChannel}

_Kind = TypeVar("_Kind", bound=type[Channel])


def register_channel(channel: _Kind) -> _Kind:
    """Let scenario files name a channel of your own. Use it as a decorator.

    Args:
        channel: A subclass of `Channel` whose field `name` has that name as its default.

    Returns:
        The class.
    """
    name = getattr(getattr(channel, "model_fields", {}).get("name"), "default", None)
    if not (isinstance(name, str) and issubclass(channel, Channel)):
        raise InputError(f'{channel!r} should be a Channel with a field like `name: str = "mine"`')
    if name in CHANNELS and CHANNELS[name].__module__.startswith("tamp."):
        raise InputError(f"{name!r} is a built-in channel; give {channel.__name__} another name")
    CHANNELS[name] = channel
    return channel


def channel_from_keys(keys: object) -> object:
    """Make the channel that a group's `channel` key names. A scenario file never runs code."""
    keys = {"name": keys} if isinstance(keys, str) else keys
    if not isinstance(keys, Mapping):
        return keys
    if (name := str(keys.get("name", ""))) not in CHANNELS:
        raise ValueError(
            f"name: {name!r} is unknown{suggestion(name, CHANNELS)}; choose from "
            f"{', '.join(CHANNELS)}, or --load the file that registers it"
        )
    return validate(CHANNELS[name], keys, name)


def _several(files: object) -> object:
    if files in ([], ()):
        raise ValueError("should be a file or a list of files, not an empty list")
    return [files] if isinstance(files, str | PathLike) else files


_Files = Annotated[tuple[Path, ...] | None, BeforeValidator(_several)]


class LinkKeys(Keys):
    """A group's link: `channel`, or the files of `rate_trace` in turn; see docs/channels.md."""

    trace_mean_mbps: Positive | None = None
    trace_column: str | int | None = None
    trace_unit: str | None = None
    trace_time_unit: str | None = None
    trace_step_s: Positive | None = None
    trace_reading: TraceReading | None = None
    channel: Annotated[SerializeAsAny[Channel] | None, BeforeValidator(channel_from_keys)] = None
    rate_trace: _Files = None
    planner_trace: _Files = None

    def read_channels(self) -> tuple[Channel, ...]:
        """Read the files, and give the links that the group's regions take in turn."""
        reading = {key: value for key, value in self if key.startswith("trace_")}
        if not self.rate_trace:
            for key in (*reading, "planner_trace"):
                if getattr(self, key):
                    raise ValueError(f"{key}: needs a rate_trace in the same group")
            return (self.channel or UniformChannel(),)
        for key in ("channel", "rate_mbps"):
            if getattr(self, key, None):
                raise ValueError(f"{key}: give this or rate_trace, which sets the rates too")
        learned = self.planner_trace or ()
        if len(learned) not in (0, 1, len(self.rate_trace)):
            raise ValueError("planner_trace: should be one file, or one for each rate_trace")
        from tamp.scheduler.channels.trace_files import read_traces  # pandas is slow to import

        traces = read_traces([*self.rate_trace, *learned], ChannelSettings(**reading))
        training = cycle([traces[path] for path in learned] or [None])
        return tuple(
            RecordedChannel(recording=traces[path], training=next(training))
            for path in self.rate_trace
        )
