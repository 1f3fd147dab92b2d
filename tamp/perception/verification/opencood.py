"""Handing frames to the user's OpenCOOD checkout, which runs in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import yaml
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.perception.models.checkpoint import Checkpoint
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.pillars import make_pillars
from tamp.perception.selection import first_sender
from tamp.perception.verification.comparison import Outputs
from tamp.perception.verification.settings import VerificationSettings

_WORKER = Path(__file__).with_name("opencood_worker.py")
_MODEL_FILE = Path("opencood", "models", "point_pillar_where2comm.py")
_RESULT_MARK = "tamp-result "
# Without these, glibc's page faults nearly double OpenCOOD's time on a CPU: no fair comparison.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def run_opencood(
    checkpoint: Checkpoint,
    frames: Sequence[Sequence[NDArray[np.float32]]],
    settings: VerificationSettings,
    show_progress: bool,
) -> tuple[list[Outputs], float]:
    """Let OpenCOOD detect in some frames.

    Args:
        checkpoint: Its config and weights are handed over as data.
        frames: For each, an (N, 4) cloud a sensor, in the receiver's frame.
        settings: Names the checkout, its Python, the device and the thresholds.
        show_progress: Whether to show a bar on standard error.

    Returns:
        The outputs at each threshold, and the seconds spent in the network and NMS in all.
    """
    checkout, thresholds = Path(settings.opencood or ""), settings.thresholds or ()
    job = {
        "checkout": str(_package_root(checkout).resolve()),
        "frames": len(frames),
        "thresholds": [float(threshold) for threshold in thresholds],
        "first_sender": first_sender(settings.receiver),
        "device": settings.device,
        "result_mark": _RESULT_MARK,
    }
    python = os.fspath(settings.opencood_python or sys.executable)
    with tempfile.TemporaryDirectory(prefix="tamp-verify-") as name:
        folder = Path(name)
        # OpenCOOD's own loaders would run code from these files, so it gets plain data.
        (folder / "config.yaml").write_text(yaml.safe_dump(checkpoint.opencood_config))
        _save(folder / "weights.npz", {k: v.numpy() for k, v in checkpoint.weights.items()})
        for index, clouds in enumerate(frames):
            arrays = _frame_arrays(clouds, checkpoint.config, settings.keep_intensity)
            _save(folder / f"frame-{index}.npz", arrays)
        (folder / "job.json").write_text(json.dumps(job))
        shutil.copyfile(_WORKER, folder / "worker.py")  # here, `opencood.py` would shadow theirs
        runs = len(frames) * len(thresholds)
        lines = _work(python, folder, runs, show_progress, checkout)
    results = [json.loads(line) for line in lines]
    outputs = [Outputs([], []) for _ in thresholds]
    for index, result in enumerate(results):
        own = outputs[index % len(thresholds)]
        corners = np.array(result["corners"], np.float64).reshape(-1, 8, 3)
        own.found.append((_boxes(corners), np.array(result["scores"], np.float64)))
        own.volumes_bytes.append(result["cells"] * checkpoint.config.bytes_per_cell)
    if not results[0]["own_pillars"]:
        warn(f"{python} has no spconv, so OpenCOOD was given tamp's pillars; the rest is its own")
    return outputs, sum(result["seconds"] for result in results)


def _package_root(checkout: Path) -> Path:
    for root in (checkout, checkout / "codes" / "opencood_plugin", checkout / ".."):
        if (root / _MODEL_FILE).is_file():
            return root
    raise InputError(f"{checkout}: not an OpenCOOD checkout with Where2comm; no {_MODEL_FILE}")


def _save(path: Path, arrays: dict[str, NDArray[np.generic]]) -> None:
    np.savez(path, **arrays)  # type: ignore[arg-type]


def _frame_arrays(
    clouds: Sequence[NDArray[np.float32]], config: NetworkConfig, keep_intensity: bool
) -> dict[str, NDArray[np.generic]]:
    """Each sensor's points, and its pillars in OpenCOOD's form in case spconv is absent."""
    arrays: dict[str, NDArray[np.generic]] = {"sensors": np.array(len(clouds))}
    for sensor, cloud in enumerate(clouds):
        pillars = make_pillars([cloud], config, keep_intensity=keep_intensity)
        counts, pixels = pillars.point_counts.numpy(), pillars.pixels.numpy()
        slots = np.zeros((len(counts), config.max_points_per_pillar, 4), np.float32)
        by_pillar = np.argsort(pillars.pillar_of_point.numpy(), kind="stable")
        slots[np.arange(slots.shape[1]) < counts[:, None]] = pillars.features.numpy()[by_pillar, :4]
        arrays[f"{sensor}/points"] = np.where([True] * 3 + [keep_intensity], cloud, np.float32(1))
        arrays[f"{sensor}/voxel_features"] = slots
        arrays[f"{sensor}/voxel_num_points"] = counts
        arrays[f"{sensor}/voxel_coords"] = np.stack(np.unravel_index(pixels, (1, *config.grid)), 1)
    return arrays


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
    """From OpenCOOD's corners, of which the 4th, 2nd and 5th share an edge with the 1st."""
    edges = corners[:, :1] - corners[:, [3, 1, 4]]
    yaws = np.arctan2(edges[:, 0, 1], edges[:, 0, 0])
    return np.column_stack([corners.mean(1), np.linalg.norm(edges, axis=2), yaws])
