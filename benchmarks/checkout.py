"""What `infer --opencood` adds to the time of a checkout's own model.

    python benchmarks/checkout.py DATASET --checkpoint CKPT --opencood CHECKOUT

The model's own time is that of its forward pass and post-processor, taken inside the checkout's
process. Everything else between two frames counts as overhead: reading and hashing files, the pipe,
the checkout's own pre-processor, and storing results. The first frame warms up. The target is 1.10.
"""

import argparse
import tempfile
import time
import warnings
from unittest.mock import patch

from tamp import TampWarning
from tamp.data import open_dataset
from tamp.perception import Detections, infer
from tamp.perception.checkout.bridge import CheckoutDetector


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset")
    parser.add_argument("--checkpoint", required=True)
    parser.add_argument("--opencood", required=True)
    parser.add_argument("--opencood-python")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--frames", type=int, default=9)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TampWarning)
    ended_s, model_s, detect = [], [], CheckoutDetector.detect

    def timed(detector: CheckoutDetector, *arguments: object) -> list[Detections]:
        found = detect(detector, *arguments)
        ended_s.append(time.perf_counter())
        model_s.append(detector.seconds)
        return found

    with tempfile.TemporaryDirectory() as folder, patch.object(CheckoutDetector, "detect", timed):
        started_s = time.perf_counter()
        run = infer(
            open_dataset(options.dataset, max_frames=options.frames),
            options.checkpoint,
            folder,
            thresholds=[0],
            device=options.device,
            opencood=options.opencood,
            opencood_python=options.opencood_python,
        )
    frames = len(ended_s) - 1
    whole_s, own_s = (ended_s[-1] - ended_s[0]) / frames, sum(model_s[1:]) / frames
    print(f"{run.method}, {frames} frames after {ended_s[0] - started_s:.1f} s for the first")
    print(f"the model alone {own_s:.3f} s a frame, infer {whole_s:.3f} s: {whole_s / own_s:.3f}x")


if __name__ == "__main__":
    main()
