"""What a simulated or replayed figure rests on, in one line."""

from tamp.scheduler.channels.base import UniformChannel
from tamp.scheduler.scenario import RegionGroup, Scenario


def assumptions_line(scenario: Scenario, **instead: str) -> str:
    """The words on `scans`, `compression`, `compensation` and `channel`, which keywords replace.

    Where groups differ, each variant is named with its groups.
    """
    groups = [(group.name or group.model.stem, _of(scenario, group)) for group in scenario.regions]
    parts = {}
    for topic in groups[0][1]:
        names: dict[str, dict[str, None]] = {}
        for name, words in groups:
            names.setdefault(words[topic], {})[name] = None
        variants = [f"{words} [{', '.join(own)}]" for words, own in names.items()]
        parts[topic] = ", ".join(variants[:3]) if len(names) > 1 else next(iter(names))
        if len(names) > 3:
            parts[topic] += f" and {len(names) - 3} more"
    return " ".join(f"Assumes: {'; '.join((parts | instead).values())}".split())


def _of(scenario: Scenario, group: RegionGroup) -> dict[str, str]:
    model, channel = group.penalty_model, group.channels[0]
    scan_rate_hz = group.scan_rate_hz or scenario.scan_rate_hz
    scans = f"scans at {scan_rate_hz:g} Hz" if scan_rate_hz else "scans at any moment"

    compression = f"{scenario.compression_of(group):g}-fold compression at no cost in AP"
    if model.codec:
        compression = f"no further compression of the {model.codec} codec's real bytes"
    elif scenario.compression_of(group) == 1:
        compression = "no compression"

    compensation = "the paper's latency compensation"
    if model.compensated:
        fed = f"{model.update_interval_s:g} s" if model.update_interval_s else "frame"
        compensation = f"compensation by a tracker fed every {fed}"
    elif not scenario.compensation:
        compensation = "no latency compensation"

    low, high = group.rate_mbps or scenario.rate_mbps
    rates = f"{low:g} to {high:g} Mbit/s" if low < high else f"{low:g} Mbit/s"
    link = f"a {channel.name} channel at {rates}"
    if group.rate_trace:
        link = "a recorded channel"
        if group.trace_mean_mbps:
            link += f" scaled to {group.trace_mean_mbps:g} Mbit/s"
    elif type(channel) is UniformChannel:
        link = f"a channel {'drawn anew each slot from' if low < high else 'constant at'} {rates}"
    return dict(scans=scans, compression=compression, compensation=compensation, channel=link)  # noqa: C408
