"""Handing frames to the user's OpenCOOD checkout, which runs in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import asdict
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._progress import progress
from tamp.data import Frame
from tamp.perception.models.checkpoint import Checkpoint
from tamp.perception.models.rules import MethodRules
from tamp.perception.selection import first_sender
from tamp.perception.verification.comparison import Outputs, Side
from tamp.perception.verification.settings import VerificationSettings

_WORKER = Path(__file__).with_name("opencood_worker.py")
_RESULT_MARK = "tamp-result "
# Without these, glibc's page faults nearly double OpenCOOD's time on a CPU: no fair comparison.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def run_opencood(
    checkpoint: Checkpoint,
    rules: MethodRules,
    frames: Sequence[Frame],
    settings: VerificationSettings,
    show_progress: bool,
) -> Side:
    """Let OpenCOOD detect in some frames."""
    checkout, thresholds = Path(settings.opencood or ""), settings.thresholds or ()
    config, benchmark, model = checkpoint.config, rules.benchmark, checkpoint.method.core_method
    job = {
        "checkout": str(_package_root(checkout, model, rules.plugin).resolve()),
        "model": model,
        "method": rules.method,
        "frames": len(frames),
        "thresholds": [float(threshold) for threshold in thresholds],
        "first_sender": 1 if rules.no_fusion else first_sender(settings.receiver),
        "device": settings.device,
        "range_m": config.range_m,
        "pillar_m": config.pillar_m,
        "max_points": config.max_points_per_pillar,
        "max_pillars": config.max_pillars,
        "score_threshold": config.score_threshold,
        "bytes_per_cell": rules.bytes_per_cell or 0,
        "point_bytes": 16 if benchmark.keep_intensity else 12,
        "limits": asdict(benchmark),
        "result_mark": _RESULT_MARK,
    }
    python = os.fspath(settings.opencood_python or sys.executable)
    with tempfile.TemporaryDirectory(prefix="tamp-verify-") as name:
        folder = Path(name)
        # OpenCOOD's own loaders would run code from these files, so it gets plain data.
        (folder / "config.yaml").write_text(yaml.safe_dump(checkpoint.opencood_config))
        weights: dict[str, Any] = {k: v.numpy() for k, v in checkpoint.weights.items()}
        np.savez(folder / "weights.npz", **weights)
        for index, frame in enumerate(frames):
            np.savez(folder / f"frame-{index}.npz", **_frame_arrays(frame, rules))
        (folder / "job.json").write_text(json.dumps(job))
        shutil.copyfile(_WORKER, folder / "worker.py")  # here, `opencood.py` would shadow theirs
        lines = _work(python, folder, len(frames) * len(thresholds), show_progress, checkout)
    results = [json.loads(line) for line in lines]
    outputs = [Outputs([], []) for _ in thresholds]
    for own, result in zip(cycle(outputs), results):
        corners = np.array(result["corners"], np.float64).reshape(-1, 8, 3)
        own.found.append((_boxes(corners), np.array(result["scores"], np.float64)))
        own.volumes_bytes.append(result["bytes"])
    notes = []
    if not results[0]["own_pillars"]:
        notes.append(f"{python} has no spconv, so pillars were compared with a stand-in for it")
    if not results[0]["own_limits"]:
        notes.append(
            f"{checkout} has another truth range than {benchmark.name} has here, so it was given "
            "tamp's limits on a box's size, height and place; those limits were not compared"
        )
    seconds = sum(result["seconds"] for result in results)
    return Side(f"OpenCOOD on {settings.device}", outputs, seconds / len(frames), tuple(notes))


def _package_root(checkout: Path, model: str, plugin: str) -> Path:
    """In DAIR-RCooper, the checkpoint's own plugin, whichever of its folders was named."""
    needed = Path("opencood", "models", f"{model}.py")
    above = checkout / "codes", checkout, checkout / "..", checkout / ".." / ".."
    plugins = plugin, "opencood"  # V2V4Real's code has no Where2comm
    for root in (
        *(place / f"{p}_plugin" for p in plugins for place in above),
        checkout,
        checkout / "..",
    ):
        if (root / needed).is_file():
            return root
    raise InputError(f"{checkout}: not an OpenCOOD checkout with this method; no {needed}")


def _frame_arrays(frame: Frame, rules: MethodRules) -> dict[str, Any]:
    """Each cloud in the frame where the method takes it, and the (S, 4, 4) poses."""
    clouds = frame.load_sensor_points() if rules.method == "late" else frame.load_points()
    clouds = clouds[:1] if rules.no_fusion else clouds
    kept = [True, True, True, rules.benchmark.keep_intensity]
    arrays = {f"cloud-{i}": np.where(kept, cloud, np.float32(1)) for i, cloud in enumerate(clouds)}
    return {"poses": frame.receiver_from_sensor()[: len(clouds)], **arrays}


def _work(python: str, folder: Path, runs: int, show_progress: bool, checkout: Path) -> list[str]:
    results, last_said = [], "it said nothing"
    with (
        subprocess.Popen(
            [python, "-B", str(folder / "worker.py"), str(folder)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_ALLOCATOR | dict(os.environ),
            text=True,
            errors="replace",
        ) as worker,
        progress("OpenCOOD", runs, show=show_progress) as advance,
    ):
        for line in worker.stdout or ():
            if _RESULT_MARK in line:
                results.append(line.partition(_RESULT_MARK)[2])
                advance(1)
            elif line.strip():
                last_said = line.strip()
    if worker.returncode or len(results) != runs:
        raise InputError(
            f"{checkout}: OpenCOOD does not run with {python} ({last_said}). "
            "Name the Python of its own environment with --opencood-python"
        )
    return results


def _boxes(corners: Floats) -> Floats:
    """Upright, from OpenCOOD corners, of which the 4th, 2nd and 5th share an edge with the 1st."""
    edges = corners[:, :1] - corners[:, [3, 1, 4]]
    yaws = np.arctan2(edges[:, 0, 1], edges[:, 0, 0])
    length_width = np.linalg.norm(edges[:, :2, :2], axis=2)
    return np.column_stack([corners.mean(1), length_width, np.abs(edges[:, 2, 2]), yaws])
