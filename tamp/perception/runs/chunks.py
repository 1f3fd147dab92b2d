"""A run's results: Parquet files that are written whole, and never changed or removed.

What is done is whatever these files hold, so there is no record that a kill could put out of step.
"""

import math
import secrets
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import ArrayLike, DTypeLike, NDArray

from tamp._errors import InputError
from tamp._files.atomic import PARTIAL_PREFIX, atomic_path, write_text
from tamp._files.names import safe_name
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation.recordings import FrameResult, LabelledFrame, LevelKey

RESULTS = "results"
TRUTH = LevelKey("truth", 0.0)
DROPPED = ("out_of_range", "zero_size", "repeated_ids")

_VOID = "fast-failed.txt"
_TEXTS = ("kind", "problem", "stamp", "digest")
_NUMBERS = ("time_s", "level", "threshold", "counted_bytes")
_LISTS: dict[str, DTypeLike] = {
    "boxes": np.float64,
    "scores": np.float64,
    "sensor_bytes": np.int64,
    "track_ids": np.int64,
    "dropped": np.int64,
    "taking_part": np.int64,
    "world_from_receiver": np.float64,
    "world_boxes": np.float64,
    "world_track_ids": np.int64,
}


class Entry(NamedTuple):
    """One row: a frame's ground truth, its detections at one level, or why it has none there."""

    time_s: float
    kind: str
    level: float
    boxes: ArrayLike = ()
    scores: ArrayLike = ()
    threshold: float = math.nan
    sensor_bytes: ArrayLike = ()
    track_ids: ArrayLike = ()
    dropped: ArrayLike = ()
    stamp: str = ""
    digest: str = ""
    problem: str = ""
    exact: bool = True
    taking_part: ArrayLike = ()
    world_from_receiver: ArrayLike = ()
    world_boxes: ArrayLike = ()
    world_track_ids: ArrayLike = ()
    counted_bytes: float | None = None  # with a codec: the same cells as float32


@dataclass
class StoredFrame:
    """All that is stored of one frame. Boxes are None unless they were asked for."""

    stamp: str = ""
    digest: str = ""  # empty for a frame that was never read
    truth: LabelledFrame | None = None
    truth_version: int = 0  # of the format that stored it; 1 has no poses and no world boxes
    taking_part: tuple[int, ...] = ()  # indices into the sequence's sensors; empty in version 1
    dropped: tuple[int, ...] = ()
    results: dict[LevelKey, FrameResult | None] = field(default_factory=dict)
    counted_bytes: dict[LevelKey, float] = field(default_factory=dict)  # NaN without a codec
    problems: dict[LevelKey, str] = field(default_factory=dict)

    def lacks(self, levels: Sequence[LevelKey]) -> list[LevelKey]:
        """What is left to compute."""
        return [level for level in levels if level not in self.results]

    def skipped_for(self, levels: Sequence[LevelKey]) -> str:
        """Why the frame was skipped."""
        reasons = [self.problems.get(level, "") for level in self.lacks(levels)]
        return reasons[0] if reasons and all(reasons) else ""


def write_chunk(run: Path, sequence: str, entries: Sequence[Entry]) -> None:
    """Add one file of results, atomically."""
    columns = dict(zip(Entry._fields, zip(*entries, strict=True), strict=True))
    arrays = {name: _text_array(columns[name]) for name in _TEXTS}
    arrays |= {name: _array(np.array(columns[name], dtype=np.float64)) for name in _NUMBERS}
    arrays["exact"] = _array(np.array(columns["exact"], dtype=np.bool_))
    for name, dtype in _LISTS.items():
        cells = [np.asarray(cell, dtype=dtype).ravel() for cell in columns[name]]
        arrays[name] = pa.ListArray.from_arrays(
            _array(_offsets(cells)), _array(np.concatenate(cells))
        )
    table = pa.Table.from_arrays([arrays[name] for name in Entry._fields], names=Entry._fields)
    content = pa.BufferOutputStream()
    pq.write_table(table, content, use_dictionary=False, write_page_checksum=True)
    # Two workers can never choose one name, whatever they believe they own.
    name = f"{entries[0].time_s:.3f}-{secrets.token_hex(6)}.parquet"
    with atomic_path(_folder(run, sequence) / name) as partial:
        partial.write_bytes(content.getvalue().to_pybytes())


def read_frames(run: Path, sequence: str, *, with_boxes: bool) -> dict[float, StoredFrame]:
    """Read one sequence's frames by time. Without boxes this only tells what is done."""
    frames: dict[float, StoredFrame] = {}
    only_exact = shortcut_is_void(run)
    for path in sorted(_chunks(_folder(run, sequence), "*.parquet")):
        try:
            _read_chunk(path, frames, with_boxes, only_exact)
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            if isinstance(error, OSError) and error.errno:
                raise
            raise InputError(
                f"{path}: damaged ({str(error).strip()[:100]}); delete this file, and "
                "`tamp infer` will redo its frames"
            ) from error
    return frames


def has_results(run: Path) -> bool:
    """Look for any file of results."""
    return any(_chunks(run / RESULTS, "*/*.parquet"))


def void_shortcut(run: Path) -> None:
    """Make every result that the shortcut of `--fast` gave count as missing, in one atomic step."""
    if not shortcut_is_void(run):
        reason = "--fast lost boxes in this run, so only exact results count. Keep this file.\n"
        write_text(run / RESULTS / _VOID, reason)


def shortcut_is_void(run: Path) -> bool:
    """Look for the mark of `void_shortcut`."""
    return (run / RESULTS / _VOID).exists()


def remove_partial_files(run: Path) -> None:
    """Clear what killed writers left."""
    places = (f"{PARTIAL_PREFIX}*.[jb]*", f"{RESULTS}/**/{PARTIAL_PREFIX}*")  # .json and .bin
    for path in [path for place in places for path in run.glob(place)]:
        path.unlink(missing_ok=True)


def _folder(run: Path, sequence: str) -> Path:
    return run / RESULTS / safe_name(sequence)


def _chunks(folder: Path, pattern: str) -> Iterator[Path]:
    return (path for path in folder.glob(pattern) if not path.name.startswith("."))


def _read_chunk(
    path: Path, frames: dict[float, StoredFrame], with_boxes: bool, only_exact: bool
) -> None:
    names = [*_TEXTS, *_NUMBERS, "exact", *(_LISTS if with_boxes else ())]
    source = pa.BufferReader(path.read_bytes()) if with_boxes else path
    with pq.ParquetFile(source, page_checksum_verification=True) as file:
        version = 2 if "exact" in file.schema_arrow.names else 1
        present = set(file.schema_arrow.names)
        later = Entry._fields[Entry._fields.index("exact" if version == 1 else "counted_bytes") :]
        names = [name for name in names if name in present or name not in later]
        table = file.read(names, use_threads=False)
    columns = {
        name: _cells(table[name], _LISTS[name]) if name in _LISTS else table[name].to_pylist()
        for name in names
    }
    for values in zip(*columns.values(), strict=True):
        row = dict(zip(names, values, strict=True))
        time_s, level = row["time_s"], LevelKey(row["kind"], row["level"])
        if time_s not in frames:
            frames[time_s] = StoredFrame()
        frame = frames[time_s]
        if row["problem"]:
            frame.problems[level] = row["problem"]
        elif level == TRUTH:
            if row["digest"]:  # ground truth that was read again alone has none
                frame.stamp, frame.digest = row["stamp"], row["digest"]
            if version >= frame.truth_version:
                frame.truth_version = version
                if with_boxes:
                    _take_truth(row, frame)
        elif row.get("exact") or not only_exact:
            frame.results[level] = _result(row) if with_boxes else None
            frame.counted_bytes[level] = row.get("counted_bytes", math.nan)


def _take_truth(row: dict[str, Any], frame: StoredFrame) -> None:
    world = None
    if len(pose := row.get("world_from_receiver", ())):
        boxes = row["world_boxes"].reshape(-1, 9)
        world = WorldTruth(pose.reshape(4, 4), boxes, row["world_track_ids"])
    frame.truth = LabelledFrame(row["time_s"], row["boxes"].reshape(-1, 7), row["track_ids"], world)
    frame.dropped = tuple(row["dropped"].tolist())
    frame.taking_part = tuple(map(int, row.get("taking_part", ())))


def _result(row: dict[str, Any]) -> FrameResult:
    sent = tuple(row["sensor_bytes"].tolist())  # empty if the volume is unknown
    boxes, volume_bytes = row["boxes"].reshape(-1, 7), sum(sent) if sent else math.nan
    return FrameResult(boxes, row["scores"], row["threshold"], volume_bytes, sent)


def _cells(column: Any, dtype: DTypeLike) -> list[NDArray[Any]]:
    lists = column.combine_chunks()
    values = np.asarray(lists.values.to_numpy(), dtype=dtype)
    return [values[start:end] for start, end in pairwise(lists.offsets.to_pylist())]


# Not `pa.array`: it imports pandas, which `infer` has no other use for, at 0.5 s and 46 MB.
def _array(values: NDArray[Any]) -> Any:
    kind = pa.from_numpy_dtype(values.dtype)
    content = np.packbits(values, bitorder="little") if values.dtype == np.bool_ else values
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(content)])


def _text_array(texts: Sequence[str]) -> Any:
    encoded = [text.encode(errors="backslashreplace") for text in texts]
    buffers = [None, pa.py_buffer(_offsets(encoded)), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def _offsets(cells: Sequence[Any]) -> NDArray[np.int32]:
    return np.cumsum([0, *map(len, cells)], dtype=np.int32)
