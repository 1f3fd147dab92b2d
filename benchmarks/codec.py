"""What `--codec transform` costs on one core: its calibration's memory, and one message's time.

    python benchmarks/codec.py DATASET --checkpoint CKPT

A message is timed from the sender's features and cells to its payload, and from there to the
receiver's values. Choosing the cells for a volume takes several such encodings, and is timed apart.
Exits 1 if a target is missed. Needs Linux.
"""

import argparse
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable

import torch

from tamp import TampWarning
from tamp.data import open_dataset
from tamp.perception import Detector, DetectorSettings, Level, load_checkpoint, method_rules
from tamp.perception.detector import PreparedFrame

MESSAGE_MS, CALIBRATION_GB = 10, 4


def cpu_ms(work: Callable[[], object], repeats: int) -> float:
    times_s = []
    for _ in range(repeats):
        started_s = time.process_time()
        work()
        times_s.append(time.process_time() - started_s)
    return 1e3 * statistics.median(times_s)


@torch.inference_mode()
def message_ms(detector: Detector, frame: PreparedFrame, level: Level) -> float:
    """Time the last sender's message."""
    link = detector._link
    features, priority = detector._runner._features_and_priority(frame)
    search_ms = cpu_ms(lambda: link.send(features, priority, [level]), 3)
    [(messages, _)] = link.send(features, priority, [level])
    sensor, message = frame.sensors - 1, messages[-1]
    mask = link.decode(link.open([message], frame.sensors)[0][sensor])[0]
    pixels, step = features[sensor].permute(1, 2, 0).flatten(0, 1), link._codec.step

    def there_and_back() -> None:
        sent = link.seal({sensor: link.encode(pixels, mask, step)}, frame.sensors)
        assert sent == [message]
        link.decode(link.open(sent, frame.sensors)[0][sensor])

    both_ms = cpu_ms(there_and_back, 30)
    print(
        f"{len(message.payload)} bytes, {mask.sum()} cells, step {step:.2f}: coded and decoded in "
        f"{both_ms:.1f} ms (target {MESSAGE_MS}); cells and step chosen in {search_ms:.0f} ms"
    )
    return both_ms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset")
    parser.add_argument("--checkpoint", required=True)
    parser.add_argument("--frames", type=int, default=3)
    parser.add_argument("--volume-mb", type=float, default=0.096)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TampWarning)
    torch.set_num_threads(1)
    checkpoint, settings = load_checkpoint(options.checkpoint), DetectorSettings(codec="transform")
    dataset = open_dataset(options.dataset, max_frames=options.frames)
    rules = method_rules(checkpoint, dataset.benchmark, settings)
    detector = Detector(checkpoint, rules=rules, settings=settings, device="cpu")
    frames = list(map(detector.prepare_frame, dataset.under(rules.benchmark).sequences[0].frames))
    calibration_ms = cpu_ms(lambda: detector.calibrate(frames), 1)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(
        f"Calibration on {len(frames)} {'synthetic' if dataset.synthetic else 'real'} frames: "
        f"{calibration_ms / 1e3:.1f} s, {len(detector.calibration)} bytes, "
        f"{peak_gb:.2f} GB at the peak (limit {CALIBRATION_GB})"
    )
    times_ms = [message_ms(detector, frame, Level(volume_mb=options.volume_mb)) for frame in frames]
    sys.exit(max(times_ms) >= MESSAGE_MS or peak_gb >= CALIBRATION_GB)


if __name__ == "__main__":
    main()
