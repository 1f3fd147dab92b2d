"""`infer --opencood` against real checkouts that read the same files with their own loaders.

TAMP_CHECKOUTS names a folder with any of OpenCOOD, HEAL, DAIR-RCooper and Where2comm.
TAMP_CHECKOUT_PYTHON names their Python, which needs spconv, Open3D and OpenCV.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tamp.data import open_dataset
from tamp.perception import infer
from tamp.perception.runs.merge import read_runs
from tamp.perception.verification import matched_boxes

pytestmark = [pytest.mark.exhaustive, pytest.mark.filterwarnings("ignore::tamp.TampWarning")]

PYTHON = os.environ.get("TAMP_CHECKOUT_PYTHON", sys.executable)
FRAMES = 6
CAR, DAIR = [-25.6, -12.8, -3, 25.6, 12.8, 1], [-25.6, -25.6, -3.5, 25.6, 25.6, 1.5]
ROAD = [-32, -32, -11, 32, 32, 0]
LATE = {"seed": 0, "async": True, "async_overhead": 200, "loc_err": False}
LATE |= {"xyz_std": 0, "ryp_std": 0}
QUIET = {"wild_setting": LATE | {"async": False}}
GRU = QUIET | {"model.args.v2vfusion.conv_gru.H": 16, "model.args.v2vfusion.conv_gru.W": 32}
COALIGN = {"model.args.compression": None}
RCOOPER = "DAIR-RCooper/codes/opencood_plugin"
MASKED = {"model.args.where2comm_fusion.communication.threshold": 0.06}
THRE = {"model.args.fusion_args.communication": {"thre": 0.06}}
BYTES = 4 * 64 * 128  # of one float32 channel of CAR's pillars; DAIR has twice as many
OLD_NAMES = """
import types, numpy, spconv.utils, cumm.tensorview as tv

def generator(voxel_size, point_cloud_range, max_num_points, max_voxels):
    sizes = voxel_size, point_cloud_range, 4, max_voxels, max_num_points
    real = spconv.utils.Point2VoxelCPU3d(*sizes)
    def generate(points):
        return [part.numpy() for part in real.point_to_voxel(tv.from_numpy(points))]
    return types.SimpleNamespace(generate=generate)

vars(spconv.utils).setdefault("VoxelGeneratorV2", generator)
numpy.int, numpy.float = int, float
"""  # Where2comm's authors call spconv 1, and PIXOR an old numpy
# Checkout, config, data, range, changes to the config, options, and one sender's bytes.
CASES = {
    "v2vnet": ("OpenCOOD", "point_pillar_v2vnet", "opv2v", CAR, GRU, {}, 256 * BYTES // 16),
    "v2xvit": ("OpenCOOD", "point_pillar_v2xvit", "v2xset", CAR, QUIET, {}, 256 * BYTES // 16),
    "coalign": ("OpenCOOD", "point_pillar_coalign", "opv2v", CAR, COALIGN, {}, 64 * BYTES // 4),
    "v2xvit-late": (
        *("OpenCOOD", "point_pillar_v2xvit", "v2xset", CAR),
        *({"wild_setting": LATE, "model.args.compression": 32}, {"sender_delay_s": 0.2}),
        8 * BYTES // 16,
    ),
    "coalign-late": (
        *("OpenCOOD", "point_pillar_coalign", "opv2v", CAR),
        *(COALIGN | {"wild_setting": LATE}, {"sender_delay_s": 0.2}, 64 * BYTES // 4),
    ),
    "where2comm": (
        *("OpenCOOD", "point_pillar_where2comm", "opv2v", CAR),
        *(QUIET | MASKED, {"thresholds": [0.06]}, None),
    ),
    "pixor": ("OpenCOOD", "pixor_late_fusion", "opv2v", CAR, {"data_augment": []}, {}, None),
    "pyramid": ("HEAL", "opv2v/LiDAROnly/lidar_pyramid", "opv2v", CAR, {}, {}, 64 * BYTES // 4),
    "pyramid-dair": ("HEAL", "dairv2x/LiDAROnly/lidar_pyramid", "dair", DAIR, {}, {}, 32 * BYTES),
    "fcooper-dair": ("HEAL", "dairv2x/LiDAROnly/lidar_fcooper", "dair", DAIR, {}, {}, 128 * BYTES),
    "late-rcooper": (RCOOPER, "../../../configs/corridor_late", "rcooper", ROAD, {}, {}, None),
    "attfuse-rcooper": (
        RCOOPER,
        "../../../configs/corridor_attfuse",
        "rcooper",
        ROAD,
        {},
        {},
        None,
    ),
    "where2comm-dair": (
        *("Where2comm", "dair-v2x/dair_where2comm_max_multiscale_resnet", "dair", CAR),
        *(THRE, {"thresholds": [0.06]}, None),
    ),
}


def dataset_for(name, shared, folder):
    """The data's path, and the config's keys that lead a checkout's own loader to it."""
    if name == "rcooper":
        first = min((shared / "scenes-converted").rglob("*_seq-*"))
        root = shutil.copytree(first, folder / "data" / first.name).parent
    elif name != "dair":
        root = next((shared / "vehicle-scenes" / name).glob("*/"))
    else:
        root = shutil.copytree(shared / "dair-v2x", folder / "data", copy_function=shutil.copyfile)
        for labels in (root / "cooperative/label_world", root / "vehicle-side/label/lidar"):
            labels.parent.chmod(0o755)
            labels.with_name(f"{labels.name}_backup").symlink_to(labels)
        names = sorted(path.stem for path in root.glob("cooperative/label_world/*"))
        (folder / "val.json").write_text(json.dumps(names))
        return root, {"data_dir": str(root), "validate_dir": str(folder / "val.json")}
    return root, {"validate_dir": str(root)}


def own_pipeline(case, shared, folder, frames=FRAMES):
    """The checkout, the data and each frame's result. The checkpoint is left in `folder`."""
    name, config, data, range_m, changes, *_ = CASES[case]
    checkout = Path(os.environ.get("TAMP_CHECKOUTS", "not set"), name)
    if not checkout.is_dir():
        pytest.skip(f"set TAMP_CHECKOUTS to a folder that holds {name}")
    root, places = dataset_for(data, shared, folder)
    if name == "HEAL" and data != "dair":
        agents = {seq.name: {a.name: "m1" for a in seq.glob("*/")} for seq in root.glob("*/")}
        (folder / "modalities.json").write_text(json.dumps(agents))
        places["heter.assignment_path"] = str(folder / "modalities.json")
    job = {"checkout": str(checkout), "out": str(folder), "range_m": range_m, "frames": frames}
    job |= {"config": f"{checkout}/opencood/hypes_yaml/{config}.yaml", "changes": changes | places}
    (folder / "job.json").write_text(json.dumps(job))
    script = Path(__file__).with_name("own_pipeline.py")
    subprocess.run([PYTHON, "-B", script, folder / "job.json"], check=True)
    return checkout, root, json.loads((folder / "own.json").read_text())


def as_boxes(frame):
    corners = frame["corners"]
    if np.shape(corners)[1:] == (4, 2):
        corners = [[[*xy, z] for z in (-1.78, -0.22) for xy in box] for box in corners]
    corners = np.reshape(corners, (-1, 8, 3))
    length, width, height = (corners[:, 0] - corners[:, other] for other in (3, 1, 4))
    sizes = np.hypot(*length.T[:2]), np.hypot(*width.T[:2]), np.abs(height[:, 2])
    yaws = np.arctan2(length[:, 1], length[:, 0])
    return np.column_stack([corners.mean(1), *sizes, yaws]), np.array(frame["scores"])


@pytest.mark.parametrize("case", CASES)
def test_the_boxes_are_those_of_the_checkouts_own_pipeline(shared, tmp_path, monkeypatch, case):
    if case in ("where2comm-dair", "pixor"):
        (tmp_path / "sitecustomize.py").write_text(OLD_NAMES)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    checkout, root, own = own_pipeline(case, shared, tmp_path)
    *_, options, sender_bytes = CASES[case]
    dataset = open_dataset(root, max_frames=FRAMES)
    options = options | {"opencood": checkout, "opencood_python": PYTHON}
    run = infer(dataset, tmp_path, tmp_path / "run", device="cpu", **options)
    [scenario] = read_runs(run, scenario=None, allow_incomplete=False)
    ours = scenario.results(scenario.levels[0])
    pairs = list(zip((result[:2] for result in ours), map(as_boxes, own), strict=True))
    boxes = sum(max(len(first[1]), len(second[1])) for first, second in pairs)
    matched = sum(matched_boxes(*pair) for pair in pairs)
    print(f"{case}: {matched} of {boxes} boxes; bytes {[result.sensor_bytes for result in ours]}")
    assert boxes >= 20 and matched >= 0.995 * boxes
    sent = {size for result in ours for size in result.sensor_bytes[1:]}
    assert sent == {sender_bytes} if sender_bytes else max(sent) > 0
    if "thresholds" in options:
        assert max(sent) < 64 * BYTES // 4
