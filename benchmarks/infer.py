"""How many times faster `tamp infer` regenerates a table than OpenCOOD, measured in one run.

    python benchmarks/infer.py DATASET --checkpoint CKPT --thresholds 0,0.02,... --opencood PATH

tamp is timed as a whole command, with numba's cache filled: start-up, reading, the audit of --fast
and the calibration of --codec are included. OpenCOOD is timed by `tamp verify`, in its network and
NMS alone, warmed up. It does the same dense work for every frame and threshold, so it runs a few
thresholds of the first frame, whose boxes must agree with tamp's. Exits 1 if a target is missed.
"""

import argparse
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from whole_command import Cost, whole_command

from tamp import TampWarning
from tamp.data import open_dataset
from tamp.perception import export_run, verify
from tamp.perception.verification import MATCHED_SHARE, matched_boxes

# Each way to run, and how many times OpenCOOD's speed it must reach.
MODES = {"exact": ([], 35), "transform": (["--codec=transform"], 20), "fast": (["--fast"], 40)}
BOX = ["x", "y", "z", "l", "w", "h", "yaw"]


def with_turned_copies(dataset: Path, out: Path) -> Path:
    """Link a raw RCooper scene into `out`, each sensor also a quarter turn about their middle."""
    scene = min((dataset / "data").iterdir()).name
    sensors = scene.split("-")
    poses = [
        json.loads((dataset / f"calib/lidar2world/{sensor}.json").read_text()) for sensor in sensors
    ]
    middle_m = np.mean([pose["translation"] for pose in poses], 0)
    turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    poses += [
        {
            "rotation": (turn @ pose["rotation"]).tolist(),
            "translation": (turn @ (pose["translation"] - middle_m) + middle_m).tolist(),
        }
        for pose in poses
    ]
    names = [*sensors, *(f"9{sensor}" for sensor in sensors)]
    (out / "calib/lidar2world").mkdir(parents=True)
    for name, source, pose in zip(names, 2 * sensors, poses, strict=True):
        (out / f"calib/lidar2world/{name}.json").write_text(json.dumps(pose))
        for kind in ("data", "label"):
            link = out / kind / "-".join(names) / name
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to((dataset / kind / scene / source).absolute())
    return out


def infer(options: argparse.Namespace, run: Path, *more: object) -> Cost:
    names = "checkpoint", "thresholds", "receiver", "device", "engine"
    settings = [f"--{name}={getattr(options, name)}" for name in names]
    return whole_command("infer", options.dataset, "--out", run, *settings, *more)


def stored_boxes(run: Path) -> dict[tuple, tuple]:
    """Boxes and scores by sequence, time and threshold, in the order of the frames."""
    export_run(run, run.with_suffix(".csv"))
    rows = pd.read_csv(run.with_suffix(".csv"))
    return {
        key: (own[BOX].dropna().to_numpy(), own.score.dropna().to_numpy())
        for key, own in rows.groupby(["sequence", "time_s", "threshold"], sort=False)
    }


def agreeing_share(first: list[tuple], second: list[tuple]) -> float:
    pairs = list(zip(first, second, strict=True))
    return sum(matched_boxes(*pair) for pair in pairs) / sum(
        max(len(ours[1]), len(theirs[1])) for ours, theirs in pairs
    )


def measure(options: argparse.Namespace, scratch: Path) -> bool:
    """Print the figures, and return whether all targets are met."""
    if options.double_sensors:
        options.dataset = with_turned_copies(options.dataset, scratch / "dataset")
    thresholds = [float(text) for text in options.thresholds.split(",")]
    sample = thresholds[:: -(-len(thresholds) // options.reference_thresholds)]
    names = "opencood", "opencood_python", "receiver", "device"
    dataset = open_dataset(options.dataset, max_frames=options.frames)
    frames = sum(len(sequence.frames) for sequence in dataset.sequences)
    limit = [f"--max-frames={options.frames}"] if options.frames else []

    # Fills numba's cache too.
    checked = verify(
        open_dataset(options.dataset, max_frames=1),
        options.checkpoint,
        thresholds=sample,
        engine="sparse",
        **{name: getattr(options, name) for name in names},
    )
    reference_s = checked.reference_frame_s / len(sample) * len(thresholds)
    kind = "synthetic" if dataset.synthetic or options.double_sensors else "real"
    print(
        f"{frames} {kind} frames of {len(dataset.sequences[0].sensors)} sensors, "
        f"{len(thresholds)} thresholds, {options.receiver}\n"
        f"OpenCOOD  {reference_s:7.2f} s a frame, from {len(sample)} threshold(s); "
        f"{checked.matched_share:.2%} of boxes agree",
        flush=True,
    )
    met = checked.matched_share >= MATCHED_SHARE
    for mode, (flags, target) in MODES.items():
        cost = infer(options, scratch / mode, *limit, *flags)
        ratio = reference_s / (cost.wall_s / frames)
        print(
            f"{mode:9} {cost.wall_s / frames:7.2f} s a frame, {ratio:.1f} times (target {target}); "
            f"{cost}",
            flush=True,
        )
        met &= ratio >= target
    exact, fast = (stored_boxes(scratch / mode) for mode in ("exact", "fast"))
    share = agreeing_share([fast[key] for key in exact], list(exact.values()))
    audit = json.loads((scratch / "fast" / "run.json").read_text())["passes"][-1].get("audit")
    print(f"--fast keeps {share:.2%} of the exact boxes; audit {audit}")
    return met and share >= MATCHED_SHARE


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset", type=Path)
    for name in ("--checkpoint", "--thresholds", "--opencood"):
        parser.add_argument(name, required=True)
    parser.add_argument("--opencood-python")
    parser.add_argument("--receiver", default="ego", help="or edge")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--frames", type=int, help="of each sequence; all by default")
    parser.add_argument("--reference-thresholds", type=int, default=2, help="how many to time")
    parser.add_argument(
        "--double-sensors", action="store_true", help="make four of two, by turned copies"
    )
    warnings.simplefilter("ignore", TampWarning)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not measure(parser.parse_args(), Path(scratch)))


if __name__ == "__main__":
    main()
