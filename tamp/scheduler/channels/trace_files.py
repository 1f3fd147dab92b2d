"""Recorded links on disk: Mahimahi's packet times, or a CSV of rates."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._errors import InputError, warn
from tamp._files.text import read_utf8
from tamp.scheduler.channels.settings import TraceReading
from tamp.scheduler.channels.traces import RateTrace
from tamp.scheduler.keys import Keys, Positive

MAX_TRACE_BYTES = 2**31
_PACKET_KBIT = 12.0  # 1,500 bytes
_LONGEST_MS = 10**12
_LARGEST_MBPS = 1e9
_GAP_STEPS = 10
_REMARK = re.compile(rb"#[^\n]*")
_FIRST_LINE = re.compile(rb"^[ \t]*+([^#\n][^\n]*)", re.MULTILINE)
_ONE_NUMBER = re.compile(rb"[-+]?[\d.]+(e[-+]?\d+)?\s*(#.*)?", re.IGNORECASE)


class TraceKeys(Keys):
    """How a group's logs are read. `ChannelSettings` has the same as options, with their help."""

    trace_mean_mbps: Positive | None = None
    trace_column: str | int | None = None
    trace_unit: str | None = None
    trace_time_unit: str | None = None
    trace_step_s: Positive | None = None
    trace_reading: TraceReading | None = None


def read_traces(paths: Iterable[Path], keys: TraceKeys) -> dict[Path, RateTrace]:
    """Read recorded links."""
    return {path: read_trace(path, keys.trace_mean_mbps) for path in set(paths)}


def read_trace(path: Path, mean_mbps: float | None = None) -> RateTrace:
    """Read a recorded link. Its content, and not its name, tells the format."""
    content = read_utf8(path, max_bytes=MAX_TRACE_BYTES)
    if not (first := _FIRST_LINE.search(content)):
        raise InputError(f"{path}: the file is empty but for comments")
    if _ONE_NUMBER.fullmatch(first[1]):
        return RateTrace.of(*_mahimahi(content, path), mean_mbps)
    return RateTrace.of(*_table(path), mean_mbps)


def _mahimahi(content: bytes, path: Path) -> tuple[Floats, Floats]:
    """Times and rates in which each packet takes up its millisecond."""
    content = _REMARK.sub(b"", content) if b"#" in content else content
    packet_ms = _whole_numbers(content, path)

    def place(packet: int) -> str:
        lines = re.finditer(rb"\S[^\n]*", content)
        start = next(line for number, line in enumerate(lines) if number == packet).start()
        return _place(path, content, start)

    if len(back := np.flatnonzero(packet_ms[1:] < packet_ms[:-1])):
        raise InputError(
            f"{place(back[0] + 1)}: {packet_ms[back[0] + 1]} ms comes after {packet_ms[back[0]]} "
            "ms, but the times of a Mahimahi trace never fall; is a line cut off? For rates, "
            "write a CSV with time_s and rate_mbps"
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
        warn(
            f"{place(0)}: the link is silent for the first {first_ms / 1000:g} s of "
            f"{period_ms / 1000:g} s; if this was cut from a longer trace, count from its start"
        )
    starts = np.append(0, np.flatnonzero(packet_ms[1:] != packet_ms[:-1]) + 1)
    busy_ms, packets = packet_ms[starts] % period_ms, np.diff(starts, append=len(packet_ms))
    edges_ms = np.sort(np.concatenate([[0, period_ms], busy_ms, busy_ms + 1]), kind="stable")
    edges_ms = edges_ms[np.diff(edges_ms, prepend=-1) > 0]
    rates = np.bincount(np.searchsorted(edges_ms, busy_ms), packets, len(edges_ms) - 1)
    return edges_ms.astype(np.float64), rates.astype(np.float64) * _PACKET_KBIT


def _place(path: Path, content: bytes, offset: int) -> str:
    line = content.count(b"\n", 0, offset) + 1
    return f"{path}: line {line}"


def _whole_numbers(content: bytes, path: Path) -> Ints:
    """The number on each line that is not blank."""
    import pyarrow as pa
    import pyarrow.csv as arrow_csv

    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=["ms"]),
            convert_options=arrow_csv.ConvertOptions(column_types={"ms": "int64"}, null_values=[]),
        )
        return np.asarray(table.column(0).to_numpy())
    except pa.ArrowInvalid:
        pass  # line by line then, which forgives more and finds the fault
    numbers = []
    for line in re.finditer(rb"\S[^\n]*", content):
        if not (whole := re.fullmatch(rb"([-+]?\d{1,18})(\.0*)?\s*", line[0])):
            raise InputError(
                f"{_place(path, content, line.start())}: "
                f"{line[0].decode().strip()[:40]!r} is not a whole millisecond, as a Mahimahi "
                "trace has on each line. For rates, write a CSV with time_s and rate_mbps"
            )
        numbers.append(int(whole[1]))
    return np.array(numbers, np.int64)


def _table(path: Path) -> tuple[Floats, Floats]:
    """Times and rates in which each row holds until the next, and the last like the one before."""
    from tamp._files.tables import read_csv
    from tamp._files.units import Quantity

    units = {
        "time_s": Quantity("s", "time", "timestamp", "t", "elapsed"),
        "rate_mbps": Quantity("Mbit/s", "rate", "throughput", "bandwidth", "bitrate", "capacity"),
    }
    rows = read_csv(path, required=[*units], numeric=[*units], units=units)[[*units]]
    if rows.empty:
        raise InputError(f"{path}: the trace is empty: it has a header and no rows")
    time_s, rate = rows["time_s"], rows["rate_mbps"]
    for faulty, cause in (
        (~(time_s.abs() < _LONGEST_MS * 10), "the time is missing, or out of all range"),
        (
            rate.isna(),
            "the rate is missing; write 0 for an outage, or drop the row to hold the last",
        ),
        (~rate.between(0, _LARGEST_MBPS), f"the rate should be from 0 to {_LARGEST_MBPS:g} Mbit/s"),
    ):
        if faulty.any():
            raise InputError(f"{path}: line {faulty.idxmax()}: {cause}")
    if not rate.any():
        raise InputError(f"{path}: every rate is 0, so no task could ever end")
    rows = rows.drop_duplicates().sort_values("time_s", kind="stable")
    # To the microsecond, which also drops the noise of times since 1970.
    times_ms = (1000 * (rows["time_s"].to_numpy() - rows["time_s"].iloc[0])).round(3)
    steps_ms, lines = np.diff(times_ms), rows.index.to_numpy()
    if len(twice := np.flatnonzero(steps_ms == 0)):
        raise InputError(
            f"{path}: line {lines[twice[0] + 1]}: has the time of line {lines[twice[0]]}, but "
            "another rate; a file holds one link"
        )
    if len(steps_ms):
        _warn_of_gaps(steps_ms, lines, path)
    last_ms = steps_ms[-1] if len(steps_ms) else 1000.0
    return np.append(times_ms, times_ms[-1] + last_ms), rows["rate_mbps"].to_numpy()


def _warn_of_gaps(steps_ms: Floats, lines: Ints, path: Path) -> None:
    """In a log with a steady step, a gap may be an outage that the logger left out."""
    usual_ms, longest = float(np.median(steps_ms)), int(steps_ms.argmax())
    steady = np.mean(abs(steps_ms - usual_ms) < usual_ms / 2) >= 0.75
    if steady and steps_ms[longest] > _GAP_STEPS * usual_ms:
        warn(
            f"{path}: line {lines[longest]}: its rate holds for {steps_ms[longest] / 1000:g} s, "
            f"where rows are usually {usual_ms / 1000:g} s apart; if the link was down, add a "
            "row with rate 0"
        )
