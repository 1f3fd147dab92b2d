"""The channels by name. A new one is a file here and a line in `CHANNELS`."""

from collections.abc import Mapping

from tamp._files.documents import suggestion, validate
from tamp.scheduler.channels.base import Channel
from tamp.scheduler.channels.markov import MarkovChannel
from tamp.scheduler.channels.uniform import UniformChannel

CHANNELS: dict[str, type[Channel]] = {
    "uniform": UniformChannel,
    "markov": MarkovChannel,
}


def channel_from_keys(keys: object) -> object:
    """Make the channel that a group's `channel` key names."""
    keys = {"name": keys} if isinstance(keys, str) else keys
    if not isinstance(keys, Mapping):
        return keys
    if (name := str(keys.get("name", ""))) not in CHANNELS:
        hint = suggestion(name, CHANNELS)
        raise ValueError(f"name: {name!r} is unknown{hint}; choose from {', '.join(CHANNELS)}")
    return validate(CHANNELS[name], keys, name)
