"""Each of RCooper's other methods at published size, against the reference in the same run.

    python benchmarks/methods.py DATASET --opencood DAIR-RCooper

The configs are the checkout's, under codes/ckpts, and so are the weights where they have been
downloaded. Otherwise weights are seeded, with heads scaled to put out a few hundred boxes.
Both sides are timed in their network and NMS, warmed up, on the dataset's first frames.
Memory is the peak of a whole `tamp infer`. Exits 1 if a target is missed.
"""

import argparse
import math
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import torch
from whole_command import whole_command

from tamp import TampWarning
from tamp._files.safe_yaml import read_yaml
from tamp.data import Dataset, open_dataset
from tamp.perception import Detector, load_checkpoint, verify
from tamp.perception.models.registry import method_of, network_config
from tamp.perception.models.rules import method_rules

# The other published configs repeat the networks of these.
CONFIGS = (
    *("corridor_late", "intersection_late", "corridor_early", "corridor_attfuse"),
    *("corridor_fcooper", "intersection_fcooper", "corridor_cobevt"),
)
TARGET_RATIO, COBEVT_LIMIT_GB = 2, 4
CANDIDATES = 300


@torch.no_grad()
def seeded_checkpoint(config_path: Path, folder: Path, dataset: Dataset) -> Path:
    document, weights_path = read_yaml(config_path), folder / "latest.pth"
    shutil.copy(config_path, folder)
    torch.manual_seed(0)
    network = method_of(document, config_path)(network_config(document, config_path)).eval()
    for module in network.modules():
        if isinstance(module, torch.nn.Conv2d | torch.nn.Embedding):
            torch.nn.init.kaiming_normal_(module.weight)
    network.cls_head.bias.zero_()
    torch.save(network.state_dict(), weights_path)
    checkpoint = load_checkpoint(folder)
    detector = Detector(checkpoint, rules=method_rules(checkpoint, dataset.benchmark), device="cpu")
    frame = detector.prepare_frame(dataset.under(detector.rules.benchmark).sequences[0].frames[0])
    logits = detector._runner.predict(frame).score_logits
    best = logits.flatten().topk(CANDIDATES).values
    gain, threshold = 3 / float(best[0] - best[-1]), checkpoint.config.score_threshold
    network.cls_head.weight.mul_(gain)
    network.cls_head.bias.fill_(math.log(threshold / (1 - threshold)) - gain * best[-1] + 0.01)
    network.reg_head.weight.mul_(0.2 / best[0].abs())
    network.reg_head.bias.zero_()[2::7] = -2.2  # down from the anchors' height to the road
    torch.save(network.state_dict(), weights_path)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("dataset")
    parser.add_argument("--opencood", required=True, type=Path)
    parser.add_argument("--opencood-python")
    parser.add_argument("--configs", default=",".join(CONFIGS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--frames", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", TampWarning)
    dataset = open_dataset(options.dataset, max_frames=options.frames)
    kind, sensors = "synthetic " * dataset.synthetic, len(dataset.sequences[0].sensors)
    print(f"{options.frames} {kind}frame(s) of {sensors} sensors; target {TARGET_RATIO} times")
    missed = False
    for name in options.configs.split(","):
        with tempfile.TemporaryDirectory() as scratch:
            folder = options.opencood / "codes" / "ckpts" / name
            if seeded := not any(folder.glob("*.pth")):
                folder = seeded_checkpoint(folder / "config.yaml", Path(scratch), dataset)
            checked = verify(
                dataset,
                folder,
                opencood=options.opencood,
                opencood_python=options.opencood_python,
                device=options.device,
                engine="sparse" if options.device == "cpu" else "auto",  # as `infer` chooses
            )
            ratio, memory = checked.reference_frame_s / checked.frame_s, ""
            missed |= ratio < TARGET_RATIO or bool(checked.failures)
            if "cobevt" in name:
                places = options.dataset, "--checkpoint", folder, "--out", f"{scratch}/run"
                *_, peak_gb = whole_command(
                    "infer", *places, "--device", options.device, "--max-frames", options.frames
                )
                memory = f", {peak_gb:.1f} GB (limit {COBEVT_LIMIT_GB})"
                missed |= peak_gb >= COBEVT_LIMIT_GB
        print(
            f"{name:21} {'seeded' if seeded else 'trained'}: {checked.frame_s:6.2f} s a frame, "
            f"reference {checked.reference_frame_s:6.2f} s, {ratio:4.1f} times{memory}; "
            f"{checked.matched_share:.2%} of boxes agree. {' '.join(checked.failures)}",
            flush=True,
        )
    sys.exit(missed)


if __name__ == "__main__":
    main()
