"""Read everything that a run would read, and count what is there, dropped or damaged."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._progress import progress
from tamp.data.benchmarks import RCOOPER, V2V4REAL, Benchmark
from tamp.data.dataset import Sequence, check_sequences, read_cloud
from tamp.data.geometry import footprints
from tamp.data.labels import SensorLabels, read_labels
from tamp.data.layouts import converted, frame_files, vehicle
from tamp.data.layouts.base import child_folder, folders
from tamp.data.layouts.raw import LABEL_FOLDERS, NOT_SENSORS
from tamp.data.opening import NotADataset, survey
from tamp.data.pcd import read_pcd_with_header
from tamp.data.settings import DatasetSettings
from tamp.data.truth import dropped_note, in_truth_range

_DROPPED = ("out_of_range", "zero_size", "repeated_ids")
_LABEL_DEPTH = 4  # label/<scene>/<sensor>/seq-<n>


def inspect(
    path: str | Path,
    *,
    settings: DatasetSettings | None = None,
    read_clouds: bool = True,
    show_progress: bool = False,
    **options: Any,
) -> dict[str, Any]:
    """Check a dataset, a folder of labels, one label file or one `.pcd` file.

    Args:
        path: What to check.
        settings: Which of a dataset's frames are checked.
        read_clouds: False checks only labels and poses, which is much quicker.
        show_progress: Show a progress bar on standard error.
        **options: Fields of `DatasetSettings`, which win over `settings`.

    Returns:
        What `tamp inspect --json` prints. Its `kind` is "dataset", "labels" or "cloud". A damaged
        file in a folder does not stop the check: its message is listed under `problems`.
    """
    settings = DatasetSettings.of(settings, options)
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_dir():
        if path.suffix.lower() == ".json":
            return _labels_report(path, [read_labels(path)], [], settings)
        if path.suffix.lower() in (".yaml", ".yml"):
            kind = frame_files.benchmark_of(path) or RCOOPER
            if kind != RCOOPER:
                labels = vehicle.read_frame_file(path, v2v4real=kind == V2V4REAL)[1]
            else:
                labels = converted.read_frame_file(path)[1]
            return _labels_report(path, [labels], [], settings, kind)
        return _cloud_report(path)
    try:
        dataset, findings = survey(path, settings)
    except NotADataset:
        if report := _label_folder_report(path, settings, show_progress):
            return report
        raise

    by_scene: dict[str, list[Sequence]] = {}
    for sequence in dataset.sequences:
        by_scene.setdefault(sequence.scene, []).append(sequence)
    frames = sum(len(sequence.frames) for sequence in dataset.sequences)
    scenes, problems = {}, list[str]()
    notes = list(dataset.notes)
    notes += check_sequences(dataset.sequences, dataset.benchmark, read_clouds=read_clouds)
    with progress("Checking frames", frames, show=show_progress) as advance:
        for name, sequences in by_scene.items():
            scenes[name] = scene = _scene_report(sequences, read_clouds, problems, advance)
            kept, dropped = scene["truth"].get("boxes", 0), scene["truth"].get("out_of_range", 0)
            if dropped > kept:
                notes.append(f"scene {name}: {dropped_note(kept, dropped, dataset.benchmark)}")
            if scene["empty_clouds"]:
                notes.append(f"scene {name}: {scene['empty_clouds']} cloud(s) hold no point")
    return {
        "kind": "dataset",
        "path": str(path),
        "layout": dataset.layout,
        "benchmark": asdict(dataset.benchmark),
        "synthetic": dataset.synthetic,
        "sequences": len(dataset.sequences),
        "frames": frames,
        "scenes": scenes,
        "notes": notes,
        "facts": findings.facts,
        "left_out": findings.left_out,
        "problems": list(dict.fromkeys(problems)),
    }


@contextmanager
def _noting(problems: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        problems.append(str(error))


def _scene_report(
    sequences: list[Sequence],
    read_clouds: bool,
    problems: list[str],
    advance: Callable[[int], None],
) -> dict[str, Any]:
    counts: Counter[str] = Counter()
    sensors, points = [], []  # how many in each frame, and in each cloud
    farthest_m, untracked, non_finite = 0.0, 0, 0
    for frame in (frame for sequence in sequences for frame in sequence.frames):
        if not read_clouds:
            frame = replace(frame, benchmark=replace(frame.benchmark, drops_empty_sensors=False))
        with _noting(problems):
            truth = frame.load_truth()
            counts.update(boxes=len(truth.boxes))
            counts.update({name: getattr(truth, name) for name in _DROPPED})
            counts.update(_size_counts(truth.boxes))
            untracked += truth.untracked
            distances_m = np.hypot(*frame.receiver_from_sensor()[:, :2, 3].T)
            sensors.append(len(distances_m))
            farthest_m = max(farthest_m, float(distances_m.max()))
        for sensor in range(len(frame.cloud_paths)) if read_clouds else ():
            with _noting(problems):
                finite = np.isfinite(read_cloud(frame, sensor)[:, :3]).all(axis=1)
                points.append(len(finite))
                non_finite += int((~finite).sum())
        advance(1)
    gaps_s = [round(b.time_s - a.time_s, 6) for s in sequences for a, b in pairwise(s.frames)]
    return {
        "scenario": sequences[0].scenario,
        "sensors": list(sequences[0].sensors),
        "sequences": len(sequences),
        "frames": sum(len(sequence.frames) for sequence in sequences),
        "sensors_per_frame": _spread(sensors),
        "untracked_labels": untracked,
        "frame_gap_s": _spread(gaps_s),
        "points_per_cloud": _spread(points),
        "empty_clouds": points.count(0),
        "non_finite_points": non_finite,
        "farthest_sensor_m": farthest_m,
        "truth": dict(counts),
    }


def _size_counts(boxes: Floats) -> dict[str, int]:
    limit_m = RCOOPER.max_extent_m or 0.0  # the same in every benchmark that has one
    return {
        "longer_than_6_m": int((boxes[:, 3] > limit_m).sum()),
        "spanning_over_6_m": int((2 * footprints(boxes)[:, 6:] > limit_m).any(axis=1).sum()),
    }


def _spread(values: list[float] | list[int]) -> dict[str, float] | None:
    if not values:
        return None
    return {"min": min(values), "median": median(values), "max": max(values)}


def _cloud_report(path: Path) -> dict[str, Any]:
    points, header = read_pcd_with_header(path, np.float64)
    with np.errstate(over="ignore"):
        xyz = points[np.isfinite(points[:, :3].astype(np.float32)).all(axis=1), :3]
    return {
        "kind": "cloud",
        "path": str(path),
        "points": len(points),
        "non_finite_points": len(points) - len(xyz),
        "centroid": xyz.mean(axis=0).tolist() if len(xyz) else None,
        "min": xyz.min(axis=0).tolist() if len(xyz) else None,
        "max": xyz.max(axis=0).tolist() if len(xyz) else None,
        "encoding": header.encoding,
        "fields": [entry.name for entry in header.fields],
        "problems": [],
    }


def _label_folder_report(
    root: Path, settings: DatasetSettings, show_progress: bool
) -> dict[str, Any] | None:
    paths = list(_label_files(child_folder(root, *LABEL_FOLDERS) or root, _LABEL_DEPTH))
    files, problems = [], list[str]()
    with progress("Checking labels", len(paths), show=show_progress) as advance:
        for path in paths:
            with _noting(problems):
                files.append(read_labels(path))
            advance(1)
    return _labels_report(root, files, problems, settings) if paths else None


def _label_files(folder: Path, depth: int) -> Iterable[Path]:
    yield from sorted(folder.glob("[0-9]*.[jJ][sS][oO][nN]")) if "seq-" in str(folder) else ()
    for child in folders(folder) if depth else ():
        if child.name not in NOT_SENSORS:
            yield from _label_files(child, depth - 1)


def _labels_report(
    path: Path,
    files: list[SensorLabels],
    problems: list[str],
    settings: DatasetSettings,
    benchmark: Benchmark = RCOOPER,
) -> dict[str, Any]:
    if settings.truth_range_m is not None:
        benchmark = benchmark.with_truth_range(settings.truth_range_m)
    boxes = np.concatenate([np.empty((0, 7)), *(labels.boxes for labels in files)])
    repeated = sum(labels.repeated_ids for labels in files)
    zero_size = sum(labels.zero_size for labels in files)
    categories = Counter(name for labels in files for name in labels.categories)
    return {
        "kind": "labels",
        "path": str(path),
        "files": len(files),
        "labels": len(boxes) + repeated + zero_size,
        "repeated_ids": repeated,
        "zero_size": zero_size,
        "boxes": len(boxes),
        "out_of_range": int((~in_truth_range(boxes, benchmark)).sum()),
        **_size_counts(boxes),
        "categories": dict(categories.most_common()),
        "problems": problems,
    }
