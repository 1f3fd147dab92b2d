"""A run's results: Parquet files that are written whole, and never changed or removed.

What is done is whatever these files hold, so there is no record that a kill could put out of step.
"""

import math
import secrets
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._files.atomic import PARTIAL_PREFIX, atomic_path, write_text
from tamp._files.names import name_as_text, safe_name
from tamp.data.truth import WorldTruth
from tamp.perception.evaluation.recordings import FrameResult, LabelledFrame, LevelKey

RESULTS = "results"
TRUTH = LevelKey("truth", 0.0)
DROPPED = ("out_of_range", "zero_size", "repeated_ids")

_VOID = "fast-failed.txt"
_NO_FLOATS, _NO_INTS = np.empty(0), np.empty(0, np.int64)


class Entry(NamedTuple):
    """One row: a frame's ground truth, its detections at one level, or why it has none there.

    The fields are the files' columns, and arrays are read back flat.
    """

    time_s: float
    kind: str
    level: float
    boxes: Floats = _NO_FLOATS
    scores: Floats = _NO_FLOATS
    threshold: float = math.nan
    sensor_bytes: Sequence[int] = ()  # empty if the volume is unknown
    track_ids: Ints = _NO_INTS
    dropped: Sequence[int] = ()
    stamp: str = ""
    digest: str = ""  # empty for ground truth that was read again alone
    problem: str = ""
    exact: bool = False  # version 1 has no column from here on
    taking_part: Sequence[int] = ()  # indices into the sequence's sensors
    world_from_receiver: Floats = _NO_FLOATS
    world_boxes: Floats = _NO_FLOATS
    world_track_ids: Ints = _NO_INTS
    counted_bytes: float = math.nan  # since version 3; with a codec, the same cells as float32

    def labelled(self) -> LabelledFrame:
        """A row of ground truth, with its arrays in shape."""
        pose, boxes = self.world_from_receiver, self.world_boxes.reshape(-1, 9)
        world = WorldTruth(pose.reshape(4, 4), boxes, self.world_track_ids) if len(pose) else None
        return LabelledFrame(self.time_s, self.boxes.reshape(-1, 7), self.track_ids, world)


_COLUMNS = get_type_hints(Entry)


@dataclass
class StoredFrame:
    """All that is stored of one frame."""

    stamp: str = ""
    digest: str = ""  # empty for a frame that was never read
    truth: Entry | None = None
    results: dict[LevelKey, FrameResult] = field(default_factory=dict)
    counted_bytes: dict[LevelKey, float] = field(default_factory=dict)  # NaN without a codec
    problems: dict[LevelKey, str] = field(default_factory=dict)

    @property
    def has_version_1_truth(self) -> bool:
        """Whether its ground truth is of that version, which stored no poses."""
        return self.truth is not None and not len(self.truth.world_from_receiver)

    def add(self, entry: Entry) -> None:
        """Take in a row of this frame. A level keeps its first result."""
        level = LevelKey(entry.kind, entry.level)
        if entry.digest:
            self.stamp, self.digest = entry.stamp, entry.digest
        if entry.problem:
            self.problems.setdefault(level, entry.problem)
        elif level == TRUTH:
            if self.truth is None or len(entry.world_from_receiver):
                self.truth = entry
        elif level not in self.results:
            boxes, sent = entry.boxes.reshape(-1, 7), tuple(entry.sensor_bytes)
            total = sum(sent) if sent else math.nan
            self.results[level] = FrameResult(boxes, entry.scores, entry.threshold, total, sent)
            self.counted_bytes[level] = entry.counted_bytes

    def lacks(self, levels: Sequence[LevelKey]) -> list[LevelKey]:
        return [level for level in levels if level not in self.results]

    def skipped_for(self, levels: Sequence[LevelKey]) -> str:
        """Why the frame was skipped at all the levels it lacks; empty if it was not."""
        reasons = [self.problems.get(level, "") for level in self.lacks(levels)]
        return reasons[0] if reasons and all(reasons) else ""


def write_chunk(run: Path, sequence: str, entries: Sequence[Entry]) -> None:
    """Add one file of results, atomically."""
    columns = map(_column, _COLUMNS.values(), zip(*entries, strict=True))
    table, content = pa.table(list(columns), names=Entry._fields), pa.BufferOutputStream()
    pq.write_table(table, content, use_dictionary=False, write_page_checksum=True)
    # Two workers can never choose one name, whatever they believe they own.
    name = f"{entries[0].time_s:.3f}-{secrets.token_hex(6)}.parquet"
    with atomic_path(run / RESULTS / safe_name(sequence) / name) as partial:
        partial.write_bytes(content.getvalue().to_pybytes())


def read_entries(run: Path, sequence: str) -> Iterator[Entry]:
    """Read the rows of one sequence that count."""
    only_exact = shortcut_is_void(run)
    for path in sorted(_chunks(run / RESULTS / safe_name(sequence), "*.parquet")):
        for entry in _read_chunk(path):
            if entry.exact or entry.problem or entry.kind == TRUTH.kind or not only_exact:
                yield entry


def read_frames(run: Path, sequence: str) -> dict[float, StoredFrame]:
    """Read one sequence's frames by time. Any other time gives an empty frame."""
    frames: dict[float, StoredFrame] = defaultdict(StoredFrame)
    for entry in read_entries(run, sequence):
        frames[entry.time_s].add(entry)
    return frames


def has_results(run: Path) -> bool:
    return any(_chunks(run / RESULTS, "*/*.parquet"))


def void_shortcut(run: Path) -> None:
    """Make every result that the shortcut of `--fast` gave count as missing, in one atomic step."""
    if not shortcut_is_void(run):
        reason = "--fast lost boxes in this run, so only exact results count. Keep this file.\n"
        write_text(run / RESULTS / _VOID, reason)


def shortcut_is_void(run: Path) -> bool:
    return (run / RESULTS / _VOID).exists()


def remove_partial_files(run: Path) -> None:
    """Clear what killed writers left."""
    places = (f"{PARTIAL_PREFIX}*.[jb]*", f"{RESULTS}/**/{PARTIAL_PREFIX}*")  # .json and .bin
    for path in [path for place in places for path in run.glob(place)]:
        path.unlink(missing_ok=True)


def _chunks(folder: Path, pattern: str) -> Iterator[Path]:
    return (path for path in folder.glob(pattern) if not path.name.startswith("."))


def _read_chunk(path: Path) -> list[Entry]:
    content = pa.BufferReader(path.read_bytes())
    try:
        table = pq.ParquetFile(content, page_checksum_verification=True).read(use_threads=False)
        names = Entry._fields[: max(table.num_columns, Entry._fields.index("exact"))]
        columns = [
            table[name].to_numpy() if _COLUMNS[name] in (Floats, Ints) else table[name].to_pylist()
            for name in names
        ]
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise InputError(
            f"{path}: damaged ({str(error).strip()[:100]}); delete this file, and "
            "`tamp infer` will redo its frames"
        ) from error
    return [Entry(*row) for row in zip(*columns, strict=True)]


def _column(kind: Any, cells: Sequence[Any]) -> Any:
    if kind is str:
        return pa.array(map(name_as_text, cells))
    if kind in (float, bool):
        return pa.array(np.array(cells, kind))
    dtype = np.float64 if kind == Floats else np.int64
    return pa.array([np.asarray(cell, dtype).ravel() for cell in cells])
