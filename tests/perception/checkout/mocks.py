"""A mock checkout of our own writing, with the module names that tamp calls in a real one."""

import builtins
import json
import subprocess
import sys
from importlib import import_module, invalidate_caches
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock

import torch
import yaml

from tamp import InputError
from tamp.perception.checkout import bridge

SOURCES = Path(__file__).with_name("mock")
KNOWN, UNKNOWN = "point_pillar_v2vnet", "my_model"  # whether tamp knows what the model sends
MAP_BYTES = 4 * 2 * 24 * 32
RANGE_M = [-32, -24, -3, 32, 24, 1]
SHORT_MODULES = {
    "__init__": "",
    "hypes_yaml/yaml_utils": """
import yaml
def load_yaml(path):
    with open(path) as stream:
        return yaml.safe_load(stream)
""",
    "tools/train_utils": """
from importlib import import_module
def create_model(config):
    module = import_module("opencood.models." + config["model"]["core_method"])
    if "create" in vars(module):
        return module.create(config)
    return module.Model(config["model"]["args"])
""",
    "utils/transformation_utils": """
import numpy as np
from scipy.spatial.transform import Rotation
def x_to_world(pose):
    roll, yaw, pitch = pose[3:]
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_euler("ZYX", [yaw, -pitch, -roll], degrees=True).as_matrix()
    matrix[:3, 3] = pose[:3]
    return matrix
""",
}


def write_checkout(folder):
    copies = {
        "data_utils/datasets": "datasets",
        f"models/{KNOWN}": "toy",
        f"models/{UNKNOWN}": "toy",
    }
    copies |= {"models/point_pillar": "native", "models/point_pillar_where2comm": "native"}
    modules = {name: (SOURCES / f"{source}.py").read_text() for name, source in copies.items()}
    for name, text in (modules | SHORT_MODULES).items():
        path = Path(folder, "opencood", f"{name}.py")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    return Path(folder)


def write_toy_checkpoint(folder, model=KNOWN, **args):
    sizes = {"voxel_size": [2, 2, 4], "max_points_per_voxel": 32, "max_voxel_test": 999}
    config = {
        "fusion": {"core_method": "IntermediateFusionDataset", "args": []},
        "model": {"core_method": model, "args": {"lidar_range": RANGE_M, **args}},
        "preprocess": {"cav_lidar_range": RANGE_M, "args": sizes},
        "postprocess": {"core_method": "VoxelPostprocessor"},
    }
    Path(folder).mkdir(parents=True, exist_ok=True)
    Path(folder, "config.yaml").write_text(yaml.safe_dump(config))
    head = {
        "cls_head.weight": torch.full((1, 2, 1, 1), 0.15),
        "cls_head.bias": torch.tensor([-3.1]),
    }
    torch.save(head, Path(folder, "net_epoch1.pth"))
    return Path(folder)


def run_in_this_process(monkeypatch):
    """Spare a test the seconds that another Python needs to import torch. Yields the worker."""
    monkeypatch.setattr(sys, "path", list(sys.path))  # the worker adds its checkout
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(builtins, "__import__", real_import := builtins.__import__)
    no_process = SimpleNamespace(**vars(subprocess) | {"Popen": MagicMock()})
    monkeypatch.setattr(bridge, "subprocess", no_process)
    worker = import_module("tamp.perception.checkout.worker")
    monkeypatch.setattr(worker, "_replaced", {"spconv": worker._stand_in()})

    def forget():
        builtins.__import__ = real_import
        invalidate_caches()
        for name in [name for name in sys.modules if name.split(".")[0] == "opencood"]:
            del sys.modules[name]

    def ask(detector, method, **arguments):
        if method == "load":
            forget()
            detector.worker = worker.Checkout()
        try:
            with torch.no_grad():
                return json.loads(json.dumps(getattr(detector.worker, method)(**arguments)))
        except worker.RefusalError as error:
            raise InputError(str(error)) from None

    monkeypatch.setattr(bridge.CheckoutDetector, "_ask", ask)
    yield worker
    forget()
