"""RCooper's 13 configs against the networks that its own code builds from them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tamp._files.safe_yaml import read_yaml
from tamp.perception.models.registry import method_of, network_config

pytestmark = pytest.mark.exhaustive
V2V4REAL = {"corridor_early", "intersection_early", "intersection_fcooper", "intersection_late"}

# Each plugin is a package named opencood, so each gets a process.
SHAPES = """
import importlib, json, sys, torch
shapes = {}
for name, model in json.load(sys.stdin).items():
    module = importlib.import_module("opencood.models." + model["core_method"])
    wanted = model["core_method"].replace("_", "").lower()
    [kind] = [value for key, value in vars(module).items() if key.lower() == wanted]
    shapes[name] = {key: list(t.shape) for key, t in kind(model["args"]).state_dict().items()}
print(json.dumps(shapes))
"""


@pytest.fixture(scope="module")
def codes(absent):
    folder = Path(os.environ.get("TAMP_OPENCOOD", "")) / "codes"
    if not (folder / "ckpts").is_dir():
        absent("set TAMP_OPENCOOD to a checkout of DAIR-RCooper")
    return folder


@pytest.mark.parametrize(("plugin", "count"), [("opencood", 9), ("v2v4real", 4)])
def test_each_builds_the_references_tensors(codes, plugin, count):
    paths = {path.parent.name: path for path in codes.glob("ckpts/*/config.yaml")}
    names = [name for name in paths if (name in V2V4REAL) == (plugin == "v2v4real")]
    documents = {name: read_yaml(paths[name]) for name in names}
    assert len(documents) == count
    search_path = [str(codes / f"{plugin}_plugin"), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        [os.environ.get("TAMP_OPENCOOD_PYTHON", sys.executable), "-B", "-c", SHAPES],
        input=json.dumps({name: document["model"] for name, document in documents.items()}),
        env=os.environ | {"PYTHONPATH": os.pathsep.join(search_path)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    theirs = json.loads(done.stdout.splitlines()[-1])
    for name, document in documents.items():
        method, config = method_of(document, paths[name]), network_config(document, paths[name])
        assert method.name == name.split("_")[1].replace("no", "late")
        assert method.plugin_of(document)[0] == plugin
        with torch.device("meta"):
            tensors = method(config).state_dict()
        assert {key: list(tensor.shape) for key, tensor in tensors.items()} == theirs[name]
        if method.unit == "cell":
            map_mb = config.cells[0] * config.cells[1] * config.bytes_per_cell / 1e6
            assert map_mb == (163.84 if name == "corridor_fcooper" else 40.96)
