"""Make a small seeded checkpoint with a real checkout, and detect with that checkout alone.

    python own_pipeline.py JOB.json

Runs in the checkout's Python and uses nothing of tamp: the checkout reads the dataset's files
itself. Only point shuffling is switched off. The boxes and the CPU times go to `own.json`.
"""

import json
import sys
import time
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import numpy as np
import torch
import yaml

UNUSED = (
    "timm timm.models timm.models.layers torchvision torchvision.models torchvision.models.resnet "
    "torchvision.transforms torchvision.utils efficientnet_pytorch pypcd mmcv mmcv.ops seaborn "
    "tkinter tkinter.messagebox turtle black opencood.visualization "
    "opencood.visualization.vis_utils opencood.visualization.debug_plot"
)


def read_cloud(path):
    """What the DAIR-V2X loaders get from pypcd, which does not run on this Python."""
    cloud = import_module("open3d").t.io.read_point_cloud(path).point
    points = np.c_[cloud.positions.numpy(), cloud.intensity.numpy() / 256.0].astype(np.float32)
    return points[~np.isnan(points).any(axis=1)], None


def write_config(job, path):
    config = yaml.safe_load(Path(job["config"]).read_text())
    config["preprocess"]["cav_lidar_range"][:] = job["range_m"]  # the other ranges are its aliases
    for key, value in job["changes"].items():
        *parents, name = key.split(".")
        section = config
        for parent in parents:
            section = section.setdefault(parent, {})
        section.pop(name) if value is None else section.update({name: value})
    path.write_text(yaml.safe_dump(config, sort_keys=False))


def seed_weights(model, batch):
    """Random weights, scaled so that scores follow the points and a few dozen boxes pass."""
    for module in model.modules():
        if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
            module.train().momentum = 1.0
    model(batch)
    model.eval()
    layers = {name.split(".")[-1].replace("_", ""): layer for name, layer in model.named_modules()}
    for head, spread in ((layers["reghead"], 0.1), (layers["clshead"], 1.0)):
        if head.weight.std() == 0:  # PIXOR starts from constants
            head.reset_parameters()
        seen = []
        hook = head.register_forward_hook(lambda _, __, output, seen=seen: seen.append(output))
        model(batch)
        hook.remove()
        mean, scale = seen[-1].mean((0, 2, 3)), spread / seen[-1].std((0, 2, 3))
        head.weight *= scale[:, None, None, None]
        head.bias.copy_((head.bias - mean) * scale)
    logits = (seen[-1] - mean[:, None, None]) * scale[:, None, None]
    head.bias += (
        np.log(0.45 if "pixor" in str(type(model)) else 0.25) - logits.flatten().topk(80)[0][-1]
    )


def main(job):
    sys.path.insert(0, job["checkout"])
    sys.modules.update({name: MagicMock() for name in UNUSED.split()})
    sys.modules["opencood.utils.box_overlaps"] = SimpleNamespace(  # for training targets only
        bbox_overlaps=lambda anchors, labels: np.zeros((len(anchors), len(labels)), np.float32)
    )
    pcd_utils = import_module("opencood.utils.pcd_utils")
    pcd_utils.shuffle_points, pcd_utils.read_pcd = lambda points: points, read_cloud
    folder = Path(job["out"])
    write_config(job, folder / "config.yaml")
    config = import_module("opencood.hypes_yaml.yaml_utils").load_yaml(str(folder / "config.yaml"))
    dataset = import_module("opencood.data_utils.datasets").build_dataset(config, False, False)
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    model = import_module("opencood.tools.train_utils").create_model(config).eval()
    seed_weights(model, dataset.collate_batch_test([dataset[0]])["ego"])
    torch.save(model.state_dict(), folder / "net_epoch1.pth")
    frames = []
    for index in range(min(len(dataset), job["frames"])):
        started_s = time.process_time()
        batch = dataset.collate_batch_test([dataset[index]])
        loaded_s = time.process_time()
        outputs = {name: model(entry) for name, entry in batch.items()}
        corners, scores = dataset.post_process(batch, outputs)[:2]
        found = ([], []) if scores is None else (corners.tolist(), scores.tolist())
        times = {"loading_s": loaded_s - started_s, "model_s": time.process_time() - loaded_s}
        frames.append({"corners": found[0], "scores": found[1], **times})
    (folder / "own.json").write_text(json.dumps(frames))


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text()))
