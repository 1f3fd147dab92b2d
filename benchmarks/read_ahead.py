"""How long a GPU would wait for frames, by the number of reading processes.

    python benchmarks/read_ahead.py DATASET [--checkpoint PATH] [--frame-ms 40] [--readers 0,1,2]

A stand-in takes the GPU's place. For each frame it releases the GIL 400 times, as torch does once
an operation, and sleeps `--frame-ms` in all. Everything else is `infer`: frames are read, hashed,
made into pillars and stored. The dataset's first sequence is repeated to the length asked for.
"""

import argparse
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from tamp import TampWarning
from tamp.data import Frame, Sequence, open_dataset
from tamp.perception import Detections, Detector, InferenceSettings, infer
from tamp.perception.weights import bundled_checkpoint

OPERATIONS = 400
WARM_UP_FRAMES = 8


def occupy(frame_ms: float) -> None:
    for _ in range(OPERATIONS):
        time.sleep(frame_ms / 1000 / OPERATIONS)


def copy_of(sequence: Sequence, index: int, folder: Path) -> Frame:
    """With label files of its own, which no cache has seen."""
    frame = sequence.frames[index % len(sequence.frames)]
    paths = tuple(folder.joinpath(str(index), *path.parts[-3:]) for path in frame.label_paths)
    for source, path in zip(frame.label_paths, paths, strict=True):
        path.parent.mkdir(parents=True)
        path.write_bytes(source.read_bytes())
    return replace(frame, time_s=index / 3, label_paths=paths)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset")
    parser.add_argument("--checkpoint", default=bundled_checkpoint())
    parser.add_argument("--frames", type=int, default=60)
    parser.add_argument("--frame-ms", type=float, default=40)
    parser.add_argument("--readers", default="0,1,2")
    options = parser.parse_args()
    warnings.simplefilter("ignore", TampWarning)
    dataset = open_dataset(options.dataset)
    first = dataset.sequences[0]
    began_s = []

    def detect(self: Detector, prepared: object, levels: list[object]) -> list[Detections]:
        began_s.append(time.perf_counter())
        occupy(options.frame_ms)
        return [Detections(np.empty((0, 7)), np.empty(0), 0.0, (0,), np.empty((0, 0, 0), bool))]

    for _ in range(WARM_UP_FRAMES):
        detect(None, None, [])
    alone_ms = 1000 * np.diff(began_s).mean()
    print(f"{options.dataset}: frames of {len(first.sensors)} sensors")
    print(f"the stand-in alone: {alone_ms:.0f} ms a frame")
    for readers in map(int, options.readers.split(",")):
        began_s.clear()
        with tempfile.TemporaryDirectory() as folder, patch.object(Detector, "detect", detect):
            frames = tuple(copy_of(first, index, Path(folder)) for index in range(options.frames))
            long = replace(dataset, sequences=(replace(first, frames=frames),))
            settings = InferenceSettings(thresholds=(0,), device="cpu", readers=readers)
            infer(long, options.checkpoint, Path(folder, "run"), settings=settings)
        frame_ms = 1000 * np.diff(began_s[WARM_UP_FRAMES:]).mean()
        print(f"--readers {readers}: {frame_ms:.0f} ms a frame, {frame_ms / alone_ms:.2f}x alone")


if __name__ == "__main__":
    main()
