"""How many times faster `tamp infer` regenerates a table than OpenCOOD, measured in one run.

    python benchmarks/infer.py DATASET --checkpoint CKPT --thresholds 0,0.02,... --opencood PATH

tamp is timed as a whole command, start-up and reading included, with numba's cache filled.
OpenCOOD is timed in its network and NMS alone, warmed up, with glibc's allocator tuned for it.
It does the same dense work on every frame, so it runs on fewer frames.
Exits 1 if a target is missed.
"""

import argparse
import sys
import tempfile
import time
import warnings

import torch
from torch.utils.flop_counter import FlopCounterMode
from whole_command import Cost, whole_command

from tamp import TampWarning
from tamp.data import open_dataset
from tamp.perception import Detector, Level, load_checkpoint, verify

TARGETS = {"default": 10, "--fast": 20}


def infer(options: argparse.Namespace, *more: object) -> Cost:
    names = "checkpoint", "thresholds", "receiver", "device"
    settings = [f"--{name}={getattr(options, name)}" for name in names]
    with tempfile.TemporaryDirectory() as folder:
        return whole_command("infer", options.dataset, "--out", f"{folder}/run", *settings, *more)


def peak_macs_per_s(device: torch.device) -> float:
    """The best float32 rate that the device shows on a large convolution or matrix product."""
    maps = torch.randn(1, 256, 128, 128, device=device).to(memory_format=torch.channels_last)
    kernel = torch.randn(256, 256, 3, 3, device=device).to(memory_format=torch.channels_last)
    matrix = torch.randn(3072, 3072, device=device)
    torch.backends.cudnn.allow_tf32 = False
    rates = []
    for work, macs in 5 * [
        (lambda: torch.conv2d(maps, kernel, padding=1), kernel.numel() * 128**2),
        (lambda: matrix @ matrix, 3072**3),
    ]:
        started_s = time.perf_counter()
        work().flatten()[0].item()
        rates.append(macs / (time.perf_counter() - started_s))
    return max(rates)


def macs_per_frame(detector: Detector, frames: list, levels: list[Level]) -> float:
    """The multiply-adds that the engine really performs."""
    with FlopCounterMode(display=False) as counter:
        for frame in frames:
            detector.detect(detector.prepare(frame.load_points()), levels)
    return counter.get_total_flops() / 2 / len(frames)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset")
    for name in ("--checkpoint", "--thresholds", "--opencood"):
        parser.add_argument(name, required=True)
    parser.add_argument("--opencood-python")
    parser.add_argument("--receiver", default="ego")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--frames", type=int, default=8)
    parser.add_argument("--reference-frames", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TampWarning)
    thresholds = [float(text) for text in options.thresholds.split(",")]
    settings = {"receiver": options.receiver, "device": options.device}
    dataset = open_dataset(options.dataset, max_frames=options.frames)
    frames = [frame for sequence in dataset.sequences for frame in sequence.frames]

    infer(options, "--max-frames", "1", "--fast")  # fills numba's cache
    limit = "--max-frames", str(options.frames)
    timed = {"default": infer(options, *limit)}
    timed["--fast"] = infer(options, *limit, "--fast")
    checkpoint = load_checkpoint(options.checkpoint)
    checked = verify(
        open_dataset(options.dataset, max_frames=options.reference_frames),
        checkpoint,
        opencood=options.opencood,
        opencood_python=options.opencood_python,
        thresholds=thresholds,
        **settings,
    )
    kind = "synthetic " * dataset.synthetic
    print(f"{len(frames)} {kind}frames, {len(thresholds)} thresholds, {options.receiver}")
    print(
        f"OpenCOOD  {checked.reference_frame_s:7.2f} s a frame; on its {checked.frames} frame(s) "
        f"{checked.matched_share:.2%} of boxes agree. {' '.join(checked.failures)}"
    )
    missed = bool(checked.failures)
    for mode, (elapsed_s, _, peak_gb) in timed.items():
        frame_s = elapsed_s / len(frames)
        ratio = checked.reference_frame_s / frame_s
        detector = Detector(checkpoint, fast=mode == "--fast", **settings)
        macs = macs_per_frame(detector, frames, [Level(threshold) for threshold in thresholds])
        peak = peak_macs_per_s(detector.device)
        print(
            f"{mode:9} {frame_s:7.2f} s a frame, {ratio:.1f} times (target {TARGETS[mode]}), "
            f"{peak_gb:.1f} GB; {macs / 1e9:.0f} GMAC a frame, "
            f"{macs / frame_s / peak:.0%} of the peak {peak / 1e9:.0f} GMAC/s"
        )
        missed |= ratio < TARGETS[mode]
    sys.exit(missed)


if __name__ == "__main__":
    main()
