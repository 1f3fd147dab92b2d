"""Recorded links on disk: Mahimahi's packet times, iperf3's reports, and tables of rates."""

import json
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.documents import read_json
from tamp._files.text import read_utf8
from tamp.scheduler.channels.traces import RateTrace
from tamp.scheduler.settings import ChannelSettings

MAX_TRACE_BYTES = 2**31
_PACKET_KBIT = 12.0  # 1,500 bytes
_LONGEST_MS = 10**12
_REMARK = re.compile(rb"#[^\n]*")
_FIRST_LINE = re.compile(rb"^[ \t]*+([^#\n][^\n]*)", re.MULTILINE)
_ONE_NUMBER = re.compile(rb"[-+]?[\d.]+(e[-+]?\d+)?\s*(#.*)?", re.IGNORECASE)
_FOR_RATES = "If these are rates, give the time between rows as trace_step_s (--trace-step-s)"


def read_traces(paths: Iterable[Path], keys: ChannelSettings) -> dict[Path, RateTrace]:
    """Read recorded links, and warn once of each kind of fault that any of them has."""
    traces, by_kind = {}, dict[str, list[str]]()
    for path in sorted(set(paths)):
        warnings: dict[str, str] = {}
        times_ms, rates_mbps = _read(path, keys, warnings)
        if not rates_mbps.any():
            raise InputError(f"{path}: every rate is 0, so no task could ever end")
        traces[path] = RateTrace.of(times_ms, rates_mbps, keys.trace_mean_mbps)
        for kind, message in warnings.items():
            by_kind.setdefault(kind, []).append(message)
    for first, *others in by_kind.values():
        warn(f"{first} (likewise {len(others)} more of the logs)" if others else first)
    return traces


def _read(path: Path, keys: ChannelSettings, warnings: dict[str, str]) -> tuple[Floats, Floats]:
    """(K + 1,) times in ms and (K,) rates in Mbit/s. The content tells the format, not the name."""
    content = read_utf8(path, max_bytes=MAX_TRACE_BYTES)
    if not (first := _FIRST_LINE.search(content)):
        raise InputError(f"{path}: the file is empty but for comments")
    if first[1].startswith(b"{"):
        return _iperf3(content, path, warnings)
    if _ONE_NUMBER.fullmatch(first[1]) and not (keys.trace_step_s and _could_be_rates(content)):
        return _mahimahi(content, path, warnings)
    from tamp.scheduler.channels.trace_tables import read_table  # pandas is slow to import

    return read_table(content, path, keys, warnings)


def _could_be_rates(content: bytes) -> bool:
    """No log of rates rises in whole numbers for a hundred rows, as packet times do."""
    words = _REMARK.sub(b"", content[:100_000]).split()[:-1]
    numbers = [int(word) for word in words if word.isdigit()]
    rising = len(numbers) == len(words) >= 100 and numbers == sorted(numbers)
    return not (rising and numbers[0] < numbers[-1])


def _iperf3(content: bytes, path: Path, warnings: dict[str, str]) -> tuple[Floats, Floats]:
    """The intervals of `--json` or `--json-stream`; as the server received them, if it reported."""
    try:
        if re.match(rb'\s*{"event"', content):
            events = [json.loads(line) for line in content.splitlines() if line.strip()]
            report = {event["event"]: event["data"] for event in events}
            report["intervals"] = [each["data"] for each in events if each["event"] == "interval"]
        else:
            report = read_json(path)
        reverse = report.get("start", {}).get("test_start", {}).get("reverse")
        measured = report if reverse else report.get("server_output_json", report)
        sums = [interval["sum"] for interval in measured["intervals"]]
        rows = [(s["end"] - s["start"], s["bits_per_second"]) for s in sums if not s.get("omitted")]
        seconds, bits_per_s = np.array(rows, np.float64).reshape(-1, 2).T
    except InputError:
        raise
    except (KeyError, TypeError, AttributeError, ValueError):
        raise InputError(f"{path}: is no whole report of iperf3, with its `intervals`") from None
    if not (np.isfinite([seconds, bits_per_s]).all() and seconds.any() and bits_per_s.min() >= 0):
        raise InputError(f"{path}: iperf3 gave no rates: {report.get('error', 'one is missing')}")
    if reverse:
        warnings["reverse"] = f"{path}: iperf3 ran with --reverse, so this is the downlink"
    elif "packets" in sums[0] and "jitter_ms" not in sums[0]:
        warnings["udp"] = (
            f"{path}: these are the rates that a UDP sender offered, not those that arrived; "
            "use the server's report"
        )
    return 1000 * np.append(0, seconds[seconds > 0].cumsum()), bits_per_s[seconds > 0] / 1e6


def _mahimahi(content: bytes, path: Path, warnings: dict[str, str]) -> tuple[Floats, Floats]:
    """Times and rates in which each packet takes up its millisecond."""
    lines = _REMARK.sub(b"", content).split(b"\n")

    def place(packet: int) -> str:
        return f"{path}: line {[at for at, line in enumerate(lines, 1) if line.strip()][packet]}"

    words = [line for line in lines if line.strip()]
    try:
        packet_ms = np.fromiter(map(int, words), np.int64)
    except (ValueError, OverflowError):
        for packet, word in enumerate(words):
            if not re.fullmatch(rb"\s*[-+]?\d{1,15}(\.0*)?\s*", word):
                raise InputError(
                    f"{place(packet)}: {word.decode().strip()[:40]!r} is not a whole millisecond, "
                    "as a Mahimahi trace has on each line. " + _FOR_RATES
                ) from None
        packet_ms = np.fromiter(map(float, words), np.int64)
    if len(back := np.flatnonzero(packet_ms[1:] < packet_ms[:-1])):
        raise InputError(
            f"{place(back[0] + 1)}: {packet_ms[back[0] + 1]} ms comes after {packet_ms[back[0]]} "
            "ms, but the times of a Mahimahi trace never fall; is a line cut off? " + _FOR_RATES
        )
    first_ms, period_ms = int(packet_ms[0]), int(packet_ms[-1])
    if first_ms < 0 or period_ms >= _LONGEST_MS:
        at = 0 if first_ms < 0 else int(np.searchsorted(packet_ms, _LONGEST_MS))
        raise InputError(f"{place(at)}: {packet_ms[at]} is not a time in ms since the trace began")
    if period_ms == 0:
        raise InputError(
            f"{place(len(packet_ms) - 1)}: every time is 0, so the trace has no length"
        )
    if first_ms > max(1000, period_ms / 10):
        warnings["late"] = (
            f"{place(0)}: the link is silent for the first {first_ms / 1000:g} s of "
            f"{period_ms / 1000:g} s; if this was cut from a longer trace, count from its start"
        )
    starts = np.append(0, np.flatnonzero(packet_ms[1:] != packet_ms[:-1]) + 1)
    busy_ms, packets = packet_ms[starts] % period_ms, np.diff(starts, append=len(packet_ms))
    edges_ms = np.sort(np.concatenate([[0, period_ms], busy_ms, busy_ms + 1]), kind="stable")
    edges_ms = edges_ms[np.diff(edges_ms, prepend=-1) > 0]
    rates = np.bincount(np.searchsorted(edges_ms, busy_ms), packets, len(edges_ms) - 1)
    return edges_ms.astype(np.float64), rates.astype(np.float64) * _PACKET_KBIT
