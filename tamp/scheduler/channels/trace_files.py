"""Recorded links on disk: Mahimahi's packet times, iperf3's reports, and tables of rates."""

import io
import json
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.documents import read_json, suggestion
from tamp._files.numbers import decimal_marks
from tamp._files.tables import MAX_TITLE_LINES, CsvHeader, find_header, folded, read_csv, row_reader
from tamp._files.text import read_utf8
from tamp._files.units import Conversion, Quantity
from tamp.scheduler.channels.base import RateTrace
from tamp.scheduler.settings import ChannelSettings, TraceReading

MAX_TRACE_BYTES = 2**31
_PACKET_KBIT = 12.0  # 1,500 bytes
_LONGEST_MS = 10**12
_REMARK = re.compile(rb"#[^\n]*")
_FIRST_LINE = re.compile(rb"^[ \t]*+([^#\n][^\n]*)", re.MULTILINE)
_ONE_NUMBER = re.compile(rb"[-+]?[\d.]+(e[-+]?\d+)?\s*(#.*)?", re.IGNORECASE)
_FOR_RATES = "If these are rates, give the time between rows as trace_step_s (--trace-step-s)"
_TIME = Quantity("s", "time", "timestamp", "t", "elapsed")
_RATE = Quantity("Mbit/s", "rate", "throughput", "bandwidth", "bitrate", "capacity")
_AMOUNT = Quantity("Mbit", "rate")
_RATE_NAME = re.compile(r"rate|th?r?o?u?g?h?put|goodput|bandwidth|capacity", re.IGNORECASE)
_UPLINK = re.compile(r"(?<![a-z])(ul|up|tx)", re.IGNORECASE)
_PHONE_COLUMN = re.compile(r"[ud]l[_ ]?bitrate", re.IGNORECASE)  # of G-NetTrack Pro, in kbit/s
_NUMERIC = re.compile(r"['=\"\s]*[-+−]?\.?\d[-+\d.,:_/ TZeE'’]*([AP]M|UTC)?[\"\s]*")
_YEAR_FIRST = r"^(?!\d{4}\.\d+$)((?:19|20)\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)"
_LONGEST_S, _LARGEST_MBPS = 1e13, 1e9
_GAP_STEPS = 10
_READINGS_DIFFER = 0.02  # of the mean rate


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
    return _table(content, path, keys, warnings)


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


def _table(
    content: bytes, path: Path, keys: ChannelSettings, warnings: dict[str, str]
) -> tuple[Floats, Floats]:
    """A log in columns, with or without a header. Adds to `warnings`, by their kind."""
    header = _header(content, path)
    names = [folded(cell).strip(" #") for cell in header.cells]
    first_line = re.compile(rb"^[^#\w\n]*\w.*", re.MULTILINE).search(content, header.end)
    if not first_line:
        raise InputError(f"{path}: the trace is empty: it has a header and no rows")
    sample = next(row_reader([folded(first_line[0].decode())], header.separator))
    sample = [cell.strip() for cell in sample] + [""] * len(names)
    rate_at, time_at = _columns(names, sample, path, keys)
    cells = [f"column {place + 1}" for place in range(len(names))]
    cells[rate_at] = "rate_mbps"
    is_clock = time_at is not None and re.search(rf"\d:\d|{_YEAR_FIRST}(?!\d)", sample[time_at])
    if time_at is not None:
        cells[time_at] = "clock" if is_clock else "time_s"
    if rate_at + 1 < len(names) and _unit(sample[rate_at + 1], _RATE):
        cells[rate_at + 1] = "unit"
    phone = {name[0].lower(): at for at, name in enumerate(names) if _PHONE_COLUMN.fullmatch(name)}
    if phone.get("u") == rate_at and "d" in phone:
        cells[phone["d"]] = "downlink"
    numeric = ["time_s", "rate_mbps", "downlink"]
    rows = read_csv(path, required=[], numeric=numeric, header=replace(header, cells=cells))
    if "downlink" in rows and rows["downlink"].mean() > 10 * rows["rate_mbps"].mean():
        warnings["idle"] = (
            f"{path}: the uplink carries under a tenth of the downlink's rate, so it was probably "
            f"not under test; trace_column = {names[phone['d']]} reads the downlink"
        )

    written = rows.filter(["time_s", "rate_mbps"])
    assumed: dict[str, str] = {}  # what was taken, by the key that would settle it
    if time_at is None:
        rows["time_s"] = np.arange(len(rows)) * (keys.trace_step_s or 0)
    elif is_clock:
        rows["time_s"] = _clock_seconds(rows["clock"])
    else:
        rows["time_s"] = _seconds(rows["time_s"], names[time_at], keys, assumed)
    per_row = _to_megabits(rows, names[rate_at], path, keys, assumed)
    if cell := _may_be_thousands(content, written[rows[written.columns] < written]):
        warnings["point"] = f"{path}: took the point in {cell} as a decimal mark, not for thousands"
    rows = _checked(rows, path, has_header=any(names))
    # Adjacent rows with one time are what a clock of whole seconds gives.
    runs = (rows["time_s"].diff() != 0).cumsum().rename(None)
    if not per_row and not is_clock and len(rows.drop_duplicates()) > runs.iloc[-1]:
        warnings["repeats"] = f"{path}: rows with the same time are averaged; is this one link?"
    merged = {"time_s": "first", "rate_mbps": "sum" if per_row else "mean", "line": "first"}
    rows = rows.reset_index().groupby(runs.to_numpy()).agg(merged).set_index("line")
    reading = keys.trace_reading or (TraceReading.BEFORE if per_row else None)
    times_ms, rates = _steps(rows, path, None if time_at is None else reading, warnings)
    rates = rates / np.diff(times_ms) * 1000 if per_row else rates
    if assumed:
        warnings["assumed"] = (
            f"{path}: took {' and '.join(assumed.values())}: {times_ms[-1] / 1000:.4g} s at a "
            f"mean of {np.average(rates, weights=np.diff(times_ms)):.4g} Mbit/s. Set "
            f"{' and '.join(assumed)} to confirm or correct that"
        )
    return times_ms, rates


def _header(content: bytes, path: Path) -> CsvHeader:
    """The row above the first that looks like the later ones; blank names if there is none."""
    units = {"time_s": _TIME, "rate_mbps": _RATE}
    with suppress(InputError):
        return find_header(content, [*units], [*units], units, path)
    lines = [line.decode() for line in islice(io.BytesIO(content), 2 * MAX_TITLE_LINES)]
    filled = [place for place, line in enumerate(lines) if re.search(r"\w", line)]
    data = [place for place in filled if not lines[place].lstrip().startswith("#")] or [0]
    late = folded(lines[data[len(data) * 3 // 4]]).strip()
    separator = next((mark for mark in "\t;|," if mark in late), " ")

    def numbers(line: str) -> list[bool]:
        cells: list[str] = next(row_reader([folded(line).lstrip("# ")], separator), [])
        return [bool(_NUMERIC.fullmatch(cell)) for cell in cells]

    shape = numbers(late)
    if not any(shape):
        raise InputError(f"{path}: holds no rows of numbers, as a throughput log does")
    column = shape.index(True)
    first = next(
        place
        for place in data
        if numbers(lines[place])[column : column + 1] == [True]
        and len(numbers(lines[place])) >= min(len(shape), 2)
    )
    cells = [""] * max(len(shape), len(numbers(lines[first])))
    for place in [place for place in filled if place < first][-1:]:
        above = numbers(lines[place])
        if len(above) >= len(shape) and not any(above):
            cells = next(row_reader([lines[place].lstrip("# ")], separator))
        elif len(above) == len(shape) and separator != " " and place in data:
            first = place  # a damaged first row, and no title
    if len(cells) > len(shape) and separator == " ":  # a title, or names with spaces in them
        cells = [""] * len(shape)
    return CsvHeader(first, len("".join(lines[:first]).encode()), separator, cells)


def _columns(
    names: list[str], sample: list[str], path: Path, keys: ChannelSettings
) -> tuple[int, int | None]:
    """The places of the rates, and of the times if there are any."""
    places, wanted = range(len(names)), str(keys.trace_column or "").casefold()
    numbers = [place for place in places if _NUMERIC.fullmatch(sample[place])]
    if wanted:
        rates = [place for place in places if wanted in (names[place].casefold(), str(place + 1))]
    else:
        rates = (
            [place for place in places if names[place] == "rate_mbps"]
            or [place for place in places if _named(names[place], _RATE)]
            or [place for place in places if _unit(names[place], _RATE)]
            or [place for place in places if _RATE_NAME.search(names[place])]
            or numbers[1:]
            or numbers
        )
        rates = [place for place in rates if _UPLINK.search(names[place])] or rates
    if len(rates) != 1:
        fault = f"no column {keys.trace_column!r}{suggestion(wanted, names)}; " if wanted else ""
        choices = ", ".join(names[place] or str(place + 1) for place in rates or places)[:200]
        raise InputError(
            f"{path}: {fault}name the column of rates with trace_column (--trace-column): {choices}"
        )
    others = [place for place in places if place != rates[0]]
    times = (
        [place for place in others if names[place] == "time_s"]
        or [place for place in others if _named(names[place], _TIME)]
        or [place for place in others if re.search("^t$|time|elapsed", names[place].lower())]
        or [place for place in numbers[:1] if place != rates[0] and not keys.trace_step_s]
        or [place for place in numbers[:1] if place != rates[0] and not names[place]]
    )
    if not times and not keys.trace_step_s:
        raise InputError(
            f"{path}: has rates but no times; give the time between rows as trace_step_s "
            "(--trace-step-s)"
        )
    return rates[0], times[0] if times else None


def _named(header: str, quantity: Quantity) -> Conversion | None:
    with suppress(ValueError):
        return quantity.conversion(header)
    return None


def _unit(text: str, quantity: Quantity) -> Conversion | None:
    """The unit with which a text ends, like that of `UL rate [kbps]`."""
    words = re.findall(r"[^\W_]+|/", re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text[:100]))
    stem = "time" if quantity is _TIME else "rate"
    found = (_named(f"{stem} {' '.join(words[cut:])}", quantity) for cut in range(len(words)))
    return next(filter(None, found), None)


def _seconds(times: Any, name: str, keys: ChannelSettings, assumed: dict[str, str]) -> Floats:
    """Numbers in the unit of their header, of the key, or that their size shows since 1970."""
    size = int(np.searchsorted([1e11, 1e14, 1e17], np.nan_to_num(times.median())))
    named = _unit(name, _TIME)
    step = (times.max() - times.min()) / max(times.nunique() - 1, 1)
    is_serial = 36_526 < times.min() < 73_050 and 0 < step < 8e-4  # 2000 to 2100, a minute at most
    unit = keys.trace_time_unit or ("days" if is_serial else ("s", "ms", "us", "ns")[size])
    if not named and not keys.trace_time_unit and not times.median() > 1e9:
        what = "Excel's dates, in days" if is_serial else "seconds"
        assumed["trace_time_unit"] = f"{repr(name) if name else 'the first column'} as {what}"
    if not (given := Conversion(86_400) if unit == "days" else _unit(unit, _TIME)):
        raise InputError(f"trace_time_unit: {unit!r} is no unit of time, like s or ms")
    return (named or given).apply(times.to_numpy())


def _clock_seconds(cells: "pd.Series[str]") -> Floats:
    """Seconds from the first row; NaN where a cell is no time."""
    if re.match(_YEAR_FIRST, cells.iloc[0]):
        iso = cells.str.replace(_YEAR_FIRST, r"\1-\2-\3T\4:\5:\6", regex=True)
        iso = iso.str.replace(",", ".").str.removesuffix("UTC")
        iso = iso.str.replace(r"(:\d\d:[\d.]+)\s*$", r"\1Z", regex=True)  # pandas 2 needs a zone
        moments = pd.to_datetime(iso, format="ISO8601", utc=True, errors="coerce")
        return np.asarray((moments - moments.iloc[0]).dt.total_seconds())
    # Any other date may be day or month first, so only the time of day counts, across midnight.
    parts = cells.str.extract(r"(?i)(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)\s*([AP]M)?")
    hours, minutes, seconds = (parts[at].str.replace(",", ".").astype(float) for at in range(3))
    hours = hours.where(parts[3].isna(), hours % 12 + 12 * parts[3].isin(["PM", "pm"]))
    return np.unwrap((3600 * hours + 60 * minutes + seconds).to_numpy(), period=86_400)


def _to_megabits(
    rows: pd.DataFrame, name: str, path: Path, keys: ChannelSettings, assumed: dict[str, str]
) -> bool:
    """Convert the rates to Mbit/s; or to Mbit, giving True, if each row counts what arrived."""
    given = keys.trace_unit and (_unit(keys.trace_unit, _RATE) or _unit(keys.trace_unit, _AMOUNT))
    if keys.trace_unit and not given:
        raise InputError(f"trace_unit: {keys.trace_unit!r} is no unit like kbit/s, MB/s or bytes")
    if "unit" in rows:
        units = {unit: _unit(unit, _RATE) for unit in rows["unit"].unique()}
        sizes = rows["unit"].map({unit: of.given / of.wanted for unit, of in units.items() if of})
        if sizes.isna().any():
            raise InputError(f"{path}: line {sizes.isna().idxmax()}: the rate has no known unit")
        rows["rate_mbps"] *= sizes
        return False
    conversion = given or _named(name, _RATE) or _unit(name, _RATE)
    if given and (named := _unit(name, _RATE)) and named.given != given.given:
        raise InputError(f"{path}: {name!r} names another unit than trace_unit, {keys.trace_unit}")
    if not conversion:
        if name and not _PHONE_COLUMN.fullmatch(name):
            raise InputError(f"{path}: give the unit of {name!r} as trace_unit (--trace-unit)")
        conversion = Conversion(1e3 if name else 1e6, 1e6)
        assumed["trace_unit"] = f"{name!r} as kbit/s" if name else "the rates as Mbit/s"
    elif conversion.warning and not given:
        assumed["trace_unit"] = f"{name!r} as bits, not bytes"
    rows["rate_mbps"] = conversion.apply(rows["rate_mbps"].to_numpy())
    return bool(keys.trace_unit and not _unit(keys.trace_unit, _RATE))


def _may_be_thousands(content: bytes, in_small_units: pd.DataFrame) -> str | None:
    """A cell like 8.000 in a unit like ms or kbit/s, if no number shows what the point means."""
    words = re.findall(r"\d[\d.]*", content[:100_000].rpartition(b"\n")[0].decode())
    cells = {f"{value:.3f}" for value in in_small_units[:1000].to_numpy().flat} & {*words}
    return min(cells) if cells and not decimal_marks(words) else None


def _checked(rows: pd.DataFrame, path: Path, *, has_header: bool) -> pd.DataFrame:
    time_s, rate = rows["time_s"], rows["rate_mbps"]
    falls = (time_s.diff() < 0) & (not has_header)
    for faulty, cause in (
        (~(time_s.abs() < _LONGEST_S), "the time is missing, unreadable, or out of all range"),
        (rate.isna(), "the rate is missing; write 0 for an outage, or drop the row"),
        (~rate.between(0, _LARGEST_MBPS), f"the rate should be from 0 to {_LARGEST_MBPS:g} Mbit/s"),
        (falls, "with no header, the first column is the time, and must not fall"),
    ):
        if faulty.any():
            raise InputError(f"{path}: line {faulty.idxmax()}: {cause}")
    return rows[["time_s", "rate_mbps"]]


def _steps(
    rows: pd.DataFrame, path: Path, reading: TraceReading | None, warnings: dict[str, str]
) -> tuple[Floats, Floats]:
    """The edges of the steps in ms, and the value of each."""
    rows = rows.drop_duplicates().sort_values("time_s", kind="stable")
    # To the microsecond, which also drops the noise of times since 1970.
    times_ms = (1000 * (rows["time_s"].to_numpy() - rows["time_s"].iloc[0])).round(3)
    steps_ms, lines, rates = np.diff(times_ms), rows.index, rows["rate_mbps"].to_numpy()
    if len(twice := np.flatnonzero(steps_ms == 0)):
        raise InputError(
            f"{path}: line {lines[twice[0] + 1]}: has the time of line {lines[twice[0]]}, but "
            "another rate; a file holds one link"
        )
    if not len(steps_ms):
        return np.array([0, 1000.0]), rates
    usual_ms, longest = float(np.median(steps_ms)), int(steps_ms.argmax())
    steady = np.mean(abs(steps_ms - usual_ms) < usual_ms / 2) >= 0.75
    if steady and steps_ms[longest] > _GAP_STEPS * usual_ms:
        warnings["gap"] = (
            f"{path}: line {lines[longest]}: its rate holds for {steps_ms[longest] / 1000:g} s, "
            f"where rows are usually {usual_ms / 1000:g} s apart; if the link was down, add a "
            "row with rate 0"
        )
    if reading is TraceReading.BEFORE:
        return times_ms, rates[1:]
    times_ms = np.append(times_ms, times_ms[-1] + steps_ms[-1])
    after = np.average(rates, weights=np.diff(times_ms))
    before = np.average(rates[1:], weights=steps_ms)
    # With even steps the two means differ only by the first row, which is no matter of reading.
    uneven = abs(np.diff(rates) @ (steps_ms / steps_ms.sum() - 1 / len(steps_ms)))
    differ = min(uneven, abs(after - before)) > _READINGS_DIFFER * after
    if differ and not reading and len(rates) >= 8:
        warnings["reading"] = (
            f"{path}: the mean is {after:.4g} Mbit/s with each rate holding after its time, as "
            f"taken here, but {before:.4g} if rows were logged as downloads ended. Set "
            "trace_reading (--trace-reading) to after or before"
        )
    return times_ms, rates
