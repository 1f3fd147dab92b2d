"""How many times faster `tamp infer` regenerates a table than OpenCOOD, measured in one run.

    python benchmarks/infer.py DATASET --checkpoint CKPT --thresholds 0,0.02,... --opencood PATH

tamp is timed as a whole command, start-up, reading and the audit of --fast included, with numba's
cache filled. OpenCOOD is timed in its network and NMS alone, warmed up, with glibc's allocator
tuned for it. It does the same dense work for every frame and threshold, so it runs a few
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
from tamp.perception import export_run, load_checkpoint
from tamp.perception.models.rules import method_rules
from tamp.perception.verification.comparison import MATCHED_SHARE, matched_boxes
from tamp.perception.verification.opencood import run_opencood
from tamp.perception.verification.settings import VerificationSettings

TARGETS = {"exact": 20, "--fast": 40}
BOX = ["x", "y", "z", "l", "w", "h", "yaw"]


def with_turned_copies(dataset: Path, out: Path) -> Path:
    """Link a raw RCooper scene into `out`, each sensor also a quarter turn about their middle."""
    scene = min((dataset / "data").iterdir()).name
    sensors = scene.split("-")
    poses = [json.loads((dataset / f"calib/lidar2world/{one}.json").read_text()) for one in sensors]
    middle_m = np.mean([pose["translation"] for pose in poses], 0)
    turn = np.array([[0, -1, 0], [1, 0, 0], [0, 0, 1]])
    poses += [
        {
            "rotation": (turn @ pose["rotation"]).tolist(),
            "translation": (turn @ (pose["translation"] - middle_m) + middle_m).tolist(),
        }
        for pose in poses
    ]
    names = [*sensors, *(f"9{one}" for one in sensors)]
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
        max(len(one[1]), len(other[1])) for one, other in pairs
    )


def measure(options: argparse.Namespace, scratch: Path) -> bool:
    """Print the figures, and return whether all targets are met."""
    if options.double_sensors:
        options.dataset = with_turned_copies(options.dataset, scratch / "dataset")
    thresholds = [float(text) for text in options.thresholds.split(",")]
    sample = thresholds[:: -(-len(thresholds) // options.reference_thresholds)]
    names = "opencood", "opencood_python", "receiver", "device", "engine"
    settings = VerificationSettings(thresholds=sample, **{n: getattr(options, n) for n in names})
    checkpoint = load_checkpoint(options.checkpoint)
    dataset = open_dataset(options.dataset, max_frames=options.frames)
    rules = method_rules(checkpoint, dataset.benchmark, settings)
    frames = [frame for one in dataset.under(rules.benchmark).sequences for frame in one.frames]

    # Fills numba's cache.
    infer(options, scratch / "warm", "--max-frames=1", f"--thresholds={thresholds[-1]}")
    reference = run_opencood(checkpoint, rules, frames[:1], settings, False)
    reference_s = reference.frame_s / len(sample) * len(thresholds)
    kind = "synthetic " * (dataset.synthetic or options.double_sensors)
    print(
        f"{len(frames)} {kind}frames of {len(frames[0].cloud_paths)} sensors, "
        f"{len(thresholds)} thresholds, {options.receiver}\n"
        f"OpenCOOD {reference_s:7.2f} s a frame, from {len(sample)} threshold(s)",
        flush=True,
    )
    met, boxes = True, {}
    for mode, target in TARGETS.items():
        run, fast = scratch / mode.strip("-"), mode == "--fast"
        cost = infer(options, run, f"--max-frames={options.frames}", *[mode] * fast)
        boxes[mode], frame_s = stored_boxes(run), cost.wall_s / len(frames)
        if fast:
            share = agreeing_share(
                [boxes[mode][key] for key in boxes["exact"]], [*boxes["exact"].values()]
            )
            audit = json.loads((run / "run.json").read_text())["passes"][-1].get("audit")
            agreement = f"with the exact run; audit {audit}"
        else:
            first = next(iter(boxes[mode]))[:2]
            ours = [boxes[mode][*first, threshold] for threshold in sample]
            share = agreeing_share(ours, [one.found[0] for one in reference.outputs])
            agreement = "with OpenCOOD"
        print(
            f"{mode:8} {frame_s:7.2f} s a frame, {reference_s / frame_s:.1f} times "
            f"(target {target}); {cost}; {share:.2%} of boxes agree {agreement}",
            flush=True,
        )
        met &= reference_s / frame_s >= target and share >= MATCHED_SHARE
    return met


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset", type=Path)
    for name in ("--checkpoint", "--thresholds", "--opencood"):
        parser.add_argument(name, required=True)
    parser.add_argument("--opencood-python")
    parser.add_argument("--receiver", default="ego", help="or edge")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--frames", type=int, default=8)
    parser.add_argument("--reference-thresholds", type=int, default=2, help="how many to time")
    parser.add_argument(
        "--double-sensors", action="store_true", help="make four of two, by turned copies"
    )
    warnings.simplefilter("ignore", TampWarning)
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not measure(parser.parse_args(), Path(scratch)))


if __name__ == "__main__":
    main()
