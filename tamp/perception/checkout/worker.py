"""Runs a checkout's own dataset class, model and post-processor on frames that tamp has read.

This script runs in the checkout's environment, which may be Python 3.7 and has no tamp. It reads
pickled requests from standard input, and prints each answer as one marked line of JSON.
"""

from __future__ import annotations

import builtins
import functools
import io
import json
import pickle
import platform
import sys
import tempfile
import time
from collections import OrderedDict
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch
from scipy.spatial.transform import Rotation

ANSWER_MARK = "tamp-answer "
# Checkouts import these for cameras, drawing and training. One that fails to import is replaced.
_OPTIONAL = (
    "PIL black cumm cv2 efficientnet_pytorch g2o h5py icecream matplotlib mmcv open3d pandas "
    "pypcd pyquaternion seaborn sklearn spconv tensorboardX termcolor timm tkinter torchvision "
    "tqdm turtle"
)
_LABEL_KEYS = ("", "_all", "_front", "_single", "_single_all", "_single_front")
_replaced: dict[str, Any] = {"open3d": MagicMock()}  # takes seconds to load, and can crash
_BOX_BYTES = 32  # seven float32 and a score
# The module that takes the senders' maps, in models whose code is known to send them whole.
# A `shrink_conv` is watched at its output, since these models pad the maps before they fuse them.
_MAPS_AT = {
    "point_pillar_v2vnet": "fusion_net",
    "point_pillar_fcooper": "fusion_net",
    "point_pillar_intermediate_V2VAM": "fusion_net",
    "point_pillar_transformer": "shrink_conv",
    "point_pillar_cobevt": "shrink_conv",
    "point_pillar_fax": "shrink_conv",
    "point_pillar_coalign": "fusion_net.0",
    "point_pillar_intermediate": "backbone.fuse_modules.0",
    "point_pillar_baseline": "fusion_net",
    "point_pillar_baseline_multiscale": "fusion_net.0",
    "heter_model_baseline": "fusion_net",
    "heter_model_baseline_ms": "fusion_net.0",
    "heter_pyramid_collab": "pyramid_backbone.resnet",
}
_DECODERS = ("naive_compressor.decoder", "compressor.decoder")
_MASKED_MAPS_AT = ("fusion_net.fuse_modules.0", "fusion_net.fuse_modules")


class RefusalError(Exception):
    """A fault that needs no traceback."""


class Checkout:
    """One model of one checkout. The methods are what tamp may ask for."""

    def load(self, job: dict[str, Any], weights: bytes) -> dict[str, Any]:
        """Build the dataset class and the model, and describe them."""
        self.job, package = job, job["package"]
        sys.path.insert(0, job["root"])
        _tolerate_missing_libraries(package)
        datasets: Any = import_module(package + ".data_utils.datasets")
        facts = {name.lower(): getattr(datasets, name, None) for name in ("GT_RANGE", "COM_RANGE")}
        datasets.COM_RANGE = np.inf  # tamp has left out the distant sensors
        config = self._build_dataset(datasets)
        self.model = _create_model(package, config).eval()
        facts["unused"] = _load_weights(self.model, weights)
        self.counter = ByteCounter(self.model, config, job)
        if job["limits"] and facts["gt_range"] not in (None, list(job["limits"]["truth_range_m"])):
            _impose_limits(package, job["limits"])
        modules = [module for name, module in sys.modules.items() if name.startswith(package + ".")]
        # File order decides which points a full pillar keeps, so that a result can be repeated.
        for name in ["shuffle_points"] + (["mask_ego_points"] if job["limits"] else []):
            for module in modules:
                if name in vars(module):
                    setattr(module, name, lambda points: points)
        self.as_pose = _pose_writer(import_module(package + ".utils.transformation_utils"))
        for stand_in in _replaced.values():
            stand_in.reset_mock()
        return {
            **facts,
            **self.counter.describe(),
            "files": [vars(module).get("__file__") for module in modules],
            "has_spconv": "spconv" not in _replaced,
            "versions": {"python": platform.python_version(), "torch": str(torch.__version__)},
        }

    def _build_dataset(self, datasets: Any) -> Any:
        """Constructors list files, so they are shown a dataset with no frame."""
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            (folder / "config.yaml").write_text(self.job["config"], encoding="ascii")
            loader = import_module(self.job["package"] + ".hypes_yaml.yaml_utils")
            config = loader.load_yaml(str(folder / "config.yaml"))
            for place in ("split/scenario/0", "cooperative"):
                (folder / place).mkdir(parents=True)
            index = folder / "cooperative" / "data_info.json"
            index.write_text("[]")
            listing = str(index if self.job["is_dair"] else folder / "split")
            config.update(root_dir=listing, validate_dir=listing, test_dir=listing, data_dir=name)
            if "heter" in config:
                assignment = {"scenario": {"0": next(iter(config["heter"]["mapping_dict"]))}}
                (folder / "modalities.json").write_text(json.dumps(assignment))
                config["heter"]["assignment_path"] = str(folder / "modalities.json")
            config.update(comm_range=np.inf, noise_setting={"add_noise": False})
            self.dataset = dataset = datasets.build_dataset(config, visualize=False, train=False)
        self.max_cav = dataset.max_cav
        # No frame has labels here, so the training targets need computing only once.
        make_targets = dataset.post_processor.generate_label

        def make_once(*arguments: Any, **keywords: Any) -> Any:
            targets = make_targets(*arguments, **keywords)
            dataset.post_processor.generate_label = lambda *_, **__: targets
            return targets

        dataset.post_processor.generate_label = make_once
        return config

    def detect(
        self, sensors: list[dict[str, Any]], thresholds: list[float], tf32: bool | None
    ) -> list[dict[str, Any]]:
        """Detect at each threshold. With `tf32` None, torch's defaults hold."""
        device = torch.device(self.job["device"])
        if device.type == "cuda":  # checkouts call `.cuda()`, which means the current device
            torch.cuda.set_device(device)
        torch.backends.cudnn.allow_tf32 = tf32 is not False
        torch.backends.cuda.matmul.allow_tf32 = bool(tf32)
        self.model.to(device)
        agents, batch = self._batch(sensors)
        answers = []
        for threshold in thresholds:
            inputs = _copied(batch, device)  # a model may change its input
            self.counter.begin(threshold)
            started_s = time.perf_counter()
            outputs = OrderedDict((name, self.model(entry)) for name, entry in inputs.items())
            corners, scores = self.dataset.post_process(inputs, outputs)[:2]
            answer: dict[str, Any] = {"corners": [], "scores": []}
            if scores is not None:
                answer = {"corners": corners.tolist(), "scores": scores.tolist()}
            answer["seconds"] = time.perf_counter() - started_s
            _check(outputs)
            answers.append({**answer, "sensor_bytes": self.counter.sensor_bytes(agents, outputs)})
        return answers

    def confidence(self, sensors: list[dict[str, Any]]) -> Any:
        """Each sensor's (y, x) map of what the threshold is compared with; None if unseen."""
        self.detect(sensors, [self.counter.own_threshold], tf32=False)
        return None if self.counter.confidence is None else self.counter.confidence.tolist()

    def _batch(self, sensors: list[dict[str, Any]]) -> tuple[Any, Any]:
        """Give the sensors to the dataset class in place of what it would read from files."""
        dataset, agents = self.dataset, OrderedDict()
        for index, sensor in enumerate(sensors):
            pose, correction = np.array(sensor["pose"]), np.array(sensor["earlier_receiver"])
            if getattr(dataset, "cur_ego_pose_flag", True):
                correction = np.eye(4)
            params: dict[str, Any] = {"vehicles" + ending: {} for ending in _LABEL_KEYS}
            params.update(
                lidar_pose=self.as_pose(pose),
                ego_speed=0.0,
                transformation_matrix=np.linalg.inv(correction) @ pose,
                gt_transformation_matrix=pose,
                spatial_correction_matrix=correction,
            )
            points = np.load(io.BytesIO(sensor["points"]))
            if self.job["clips_receiver"] and not index:
                points = points[points[:, 0] > 0]
            # A negative key marks a roadside unit, and -1 means that there is no receiver.
            key = -2 - index if sensor["roadside"] and not self.job["is_dair"] else index
            agents[key] = {
                "ego": not index,
                "cav_id": index,
                "folder_name": "",
                "index": 0,
                "lidar_np": points.copy(),  # checkouts move it in place
                "unmoved_points": points,
                "time_delay": sensor["delay_frames"],
                "modality_name": self.job["modality"],
                "params": params,
            }
        dataset.retrieve_base_data = lambda *_, **__: agents
        dataset.max_cav = max(self.max_cav, len(agents))
        batch = dataset.collate_batch_test([dataset[0]])
        if "pairwise_t_matrix" in batch["ego"]:  # OpenCOOD pads with zeros, and then inverts them
            matrices = batch["ego"]["pairwise_t_matrix"]
            matrices[matrices[..., 3, 3] == 0] = torch.eye(4, dtype=matrices.dtype)
        for name, entry in list(batch.items()):  # late fusion fails on a sensor with no pillar
            pillars = entry.get("processed_lidar", {}).get("voxel_coords", [0])
            if len(batch) > 1 and not len(pillars):
                del batch[name]
        return agents, batch


class ByteCounter:
    """Sets a model's threshold, if it has one, and counts what its senders transmit."""

    def __init__(self, model: Any, config: Any, job: dict[str, Any]) -> None:
        self.config, self.job = config, job
        self.modules = modules = dict(model.named_modules())
        self.masker, self.threshold_name = None, ""
        for path, module in modules.items():
            for name in {"threshold", "thre"} & set(vars(module)):
                if "communication" in (path.split(".")[-1] + type(module).__name__).lower():
                    self.masker, self.threshold_name = module, name
        self.own_threshold = getattr(self.masker, self.threshold_name, 0.0)
        if getattr(modules.get("fusion_net"), "fully", False):
            self.masker = None
        places: tuple[str, ...] = ()
        if self.threshold_name:
            places = _MASKED_MAPS_AT
        elif config["model"]["core_method"] in _MAPS_AT:
            places = (*_DECODERS, _MAPS_AT[config["model"]["core_method"]])
        if getattr(modules.get("backbone"), "compress", False):  # each scale has its own coder
            places = ()
        self.place = next((place for place in places if place in modules), "")
        if self.place:
            modules[self.place].register_forward_hook(self._see_maps)
        if self.masker is not None:
            self.masker.register_forward_pre_hook(self._before_masking)
            self.masker.register_forward_hook(self._after_masking)

    def describe(self) -> dict[str, Any]:
        """Say whether there are levels, and what is counted; None if nothing can be."""
        side = "leave" if self.place == "shrink_conv" else "enter"
        counted = f"the float32 maps that {side} `{self.place}`" if self.place else None
        if self.job["sender_bytes"]:
            counted = f"{self.job['sender_bytes']} bytes, as given"
        elif self.job["fusion"] == "early":
            counted = f"{self.job['point_bytes']} bytes for each point in range"
        elif self.job["fusion"] == "late":
            counted = f"{_BOX_BYTES} bytes for each box above the score threshold"
        return {
            "counted": counted,
            "threshold": None if self.masker is None else float(self.own_threshold),
            "serves_edge": self.threshold_name != "thre",
            "masks_one_scale": hasattr(self.modules.get("backbone"), "resnet"),
        }

    def begin(self, threshold: float) -> None:
        """Get ready for one call of the model."""
        self.masks: list[Any] = []
        self.maps_shape: Any = None
        self.confidence: Any = None
        if self.masker is not None:
            setattr(self.masker, self.threshold_name, threshold)

    def _see_maps(self, _: Any, arguments: Any, output: Any) -> None:
        maps = output if self.place == "shrink_conv" else arguments[0]
        if self.maps_shape is None and torch.is_tensor(maps) and maps.dim() == 4:
            self.maps_shape = maps.shape

    def _before_masking(self, _: Any, arguments: Any) -> Any:
        if not arguments or not isinstance(arguments[0], (list, tuple)):
            return None
        logits = arguments[0][0]  # (sensor, anchor, y, x)
        smooth = getattr(self.masker, "gaussian_filter", lambda maps: maps)
        self.confidence = smooth(logits.sigmoid().max(dim=1, keepdim=True)[0])[:, 0]
        # OpenCOOD never masks its first sensor. For `edge`, a spare copy takes that place.
        if self.job["first_sender"]:
            return None
        return ([torch.cat([logits[:1], logits])], *arguments[1:])

    def _after_masking(self, _: Any, __: Any, output: Any) -> Any:
        if not self.job["first_sender"]:
            output = (output[0][1:], *output[1:])
        for item in output if isinstance(output, tuple) else [output]:
            if torch.is_tensor(item) and item.dim() == 4 and ((item == 0) | (item == 1)).all():
                self.masks.append(item)
        return output

    def sensor_bytes(self, agents: Any, outputs: Any) -> list[int] | None:
        """What each sensor sent in the last call, or None if that could not be seen."""
        if len(agents) == self.job["first_sender"]:
            return [0]
        sent = self._whole_bytes(agents, outputs)
        if sent is None:
            return None
        if self.masker is not None:
            if [len(masks) <= len(agents) for masks in self.masks] != [True]:  # one a sensor, once
                return None
            shares = [int(mask.sum()) / mask.numel() for mask in self.masks[0]]
            sent = [size * share for size, share in zip(sent, shares)]  # noqa: B905
        sent += [0] * (len(agents) - len(sent))  # sensors with no point, at the end, have no map
        return [round(size) if i >= self.job["first_sender"] else 0 for i, size in enumerate(sent)]

    def _whole_bytes(self, agents: Any, outputs: Any) -> list[Any] | None:
        if self.job["sender_bytes"]:
            return [self.job["sender_bytes"]] * len(agents)
        if self.job["fusion"] == "early":
            return [self.job["point_bytes"] * self._points_in_range(a) for a in agents.values()]
        if self.job["fusion"] == "late":
            names = ("ego", *list(agents)[1:])
            least = self.config["postprocess"].get("target_args", {}).get("score_threshold")
            keys = {"psm", "cls_preds", "cls"}.intersection(*outputs.values())
            if least is None or len(keys) != 1:
                return None
            [key] = keys
            found = {name: int((out[key].sigmoid() > least).sum()) for name, out in outputs.items()}
            return [_BOX_BYTES * found.get(name, 0) for name in names]
        if self.maps_shape is None:
            return None
        return [4 * self.maps_shape[1:].numel()] * int(self.maps_shape[0])

    def _points_in_range(self, agent: Any) -> int:
        pose = agent["params"]["gt_transformation_matrix"].astype(np.float32)
        xyz = agent["unmoved_points"][:, :3] @ pose[:3, :3].T + pose[:3, 3]
        low, high = np.reshape(self.config["preprocess"]["cav_lidar_range"], (2, 3))
        return int(((xyz > low) & (xyz < high)).all(axis=1).sum())


def _tolerate_missing_libraries(package: str) -> None:
    """Only the checkout's own imports get stand-ins. `_check` refuses a result that used one."""
    real_import = builtins.__import__

    def tolerant(name: str, globals: Any = None, *rest: Any, **keywords: Any) -> Any:
        library, importer = name.split(".")[0], (globals or {}).get("__name__", "")
        if name.startswith(package + ".visualization"):  # fails with today's matplotlib
            return MagicMock()
        if library not in _OPTIONAL.split() or importer.split(".")[0] != package:
            return real_import(name, globals, *rest, **keywords)
        if library not in _replaced:
            try:
                return real_import(name, globals, *rest, **keywords)
            except Exception:  # a broken build fails in many ways
                _replaced[library] = _stand_in()
        return _replaced[library]

    builtins.__import__ = tolerant
    # Compiled, and needed only to match anchors with labels, of which there are none.
    overlaps: Any = SimpleNamespace(bbox_overlaps=lambda a, b: np.zeros((len(a), len(b)), "f4"))
    sys.modules[package + ".utils.box_overlaps"] = overlaps


def _stand_in() -> Any:
    """For any missing library. It can make voxels as spconv 1 does, and as spconv 2 with cumm."""

    def version_1(**sizes: Any) -> Any:
        return SimpleNamespace(generate=functools.partial(_voxels, **sizes))

    def version_2(**given: Any) -> Any:
        names = "vsize_xyz", "coors_range_xyz", "max_num_points_per_voxel", "max_num_voxels"
        sizes = [given[name] for name in names]
        return SimpleNamespace(point_to_voxel=lambda p: map(torch.from_numpy, _voxels(p, *sizes)))

    cumm = SimpleNamespace(from_numpy=np.asarray)
    return MagicMock(VoxelGeneratorV2=version_1, Point2VoxelCPU3d=version_2, tensorview=cumm)


def _voxels(
    points: Any, voxel_size: Any, point_cloud_range: Any, max_num_points: int, max_voxels: int
) -> tuple[Any, Any, Any]:
    """In place of spconv: voxels in the order of their first points, each with its first ones."""
    low, high = np.array(point_cloud_range, np.float32).reshape(2, 3)
    size = np.array(voxel_size, np.float32)
    places, grid = np.floor((points[:, :3] - low) / size), np.round((high - low) / size)
    inside = ((places >= 0) & (places < grid)).all(axis=1)
    points, places = points[inside], places[inside].astype(np.int32)
    keys = np.ravel_multi_index(tuple(places.T), tuple(grid.astype(int)))
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    kept = np.argsort(order[starts])[:max_voxels]
    starts, counts = starts[kept], np.minimum(counts[kept], max_num_points)
    voxel, slot = np.nonzero(np.arange(max_num_points) < counts[:, None])
    slots = np.zeros((len(kept), max_num_points, 4), np.float32)
    slots[voxel, slot] = points[order[starts[voxel] + slot]]
    return slots, places[order[starts], ::-1].copy(), counts.astype(np.int32)


def _create_model(package: str, config: Any) -> Any:
    create = import_module(package + ".tools.train_utils").create_model
    try:
        return create(config)
    except ZeroDivisionError:  # OpenCOOD's published CoAlign config has `compression: 0`
        if config["model"]["args"].pop("compression", None) != 0:
            raise
        return create(config)


def _load_weights(model: Any, weights: bytes) -> list[str]:
    """Refuse missing tensors, which the checkouts leave random. Returns the unused ones."""
    tensors = torch.load(io.BytesIO(weights), map_location="cpu")  # tamp has just saved them
    try:
        missing, unused = model.load_state_dict(tensors, strict=False)
    except RuntimeError as error:
        raise RefusalError("the weights do not fit the model. " + str(error)[:1000]) from None
    if missing:
        names = ", ".join(missing[:5])
        raise RefusalError(f"the weights lack {len(missing)} of the model's tensors: {names}")
    return list(unused)


def _pose_writer(transformations: Any) -> Any:
    """Find the order of angles that the checkout reads: OPV2V's, or that of RCooper's plugin."""

    def as_pose(matrix: Any, axes: str) -> list[float]:
        a, b, c = Rotation.from_matrix(matrix[:3, :3]).as_euler(axes, degrees=True).tolist()
        return [*matrix[:3, 3].tolist(), *((-c, a, -b) if axes == "ZYX" else (a, b, c))]

    probe = [1.0, 2.0, 3.0, 10.0, 20.0, 30.0]
    for axes in ("ZYX", "xzy"):
        if np.allclose(as_pose(transformations.x_to_world(probe), axes), probe, atol=1e-4):
            return functools.partial(as_pose, axes=axes)
    raise RefusalError("its x_to_world reads a pose neither as OPV2V's nor as RCooper's code does")


def _impose_limits(package: str, limits: dict[str, Any]) -> None:
    """Limits on boxes are constants in a checkout. Replace those made for another dataset."""
    vars(import_module(package + ".data_utils.datasets"))["GT_RANGE"] = limits["truth_range_m"]
    boxes: Any = import_module(package + ".utils.box_utils")
    suppress_overlaps = boxes.nms_rotated

    def keep_all(corners: Any) -> Any:
        return torch.ones(len(corners), dtype=torch.bool, device=corners.device)

    def limit_and_suppress(corners: Any, scores: Any, iou: float) -> Any:
        low, high = corners.min(1)[0].cpu().numpy(), corners.max(1)[0].cpu().numpy()
        floor_m, ceiling_m = limits["box_z_range_m"] or (-np.inf, np.inf)
        small = ((high - low)[:, :2] <= (limits["max_extent_m"] or np.inf)).all(axis=1)
        kept = np.flatnonzero(small & (low[:, 2] >= floor_m) & (high[:, 2] <= ceiling_m))
        return kept[suppress_overlaps(corners[kept], scores[kept], iou)]

    boxes.remove_large_pred_bbx = boxes.remove_bbx_abnormal_z = keep_all
    boxes.nms_rotated = limit_and_suppress


def _copied(value: Any, device: Any) -> Any:
    if isinstance(value, dict):
        return OrderedDict((key, _copied(item, device)) for key, item in value.items())
    if isinstance(value, list):
        return [_copied(item, device) for item in value]
    return value.to(device, copy=True) if torch.is_tensor(value) else value


def _check(outputs: Any) -> None:
    if any(stand_in.mock_calls for stand_in in _replaced.values()):
        raise RuntimeError("the model called a library that is not there")
    for output in outputs.values():  # NaN scores would pass for a frame with no vehicles
        for key in set(output) & {"psm", "rm", "cls_preds", "reg_preds", "cls", "reg"}:
            if torch.isnan(output[key]).any():
                raise RefusalError(f"the model's output `{key}` holds NaN")


def main() -> None:
    """Answer requests until tamp closes the pipe, or is killed."""
    torch.set_grad_enabled(False)
    checkout, requests, sys.stdin = Checkout(), open(0, "rb"), io.StringIO()  # noqa: SIM115
    while requests.peek(1):
        method, arguments = pickle.load(requests)
        try:
            answer = {"result": getattr(checkout, method)(**arguments)}
        except RefusalError as error:
            answer = {"refusal": str(error)}
        except Exception as error:
            called = [name for name, stand_in in _replaced.items() if stand_in.mock_calls]
            if called and method != "load":
                raise ImportError(f"it needs {', '.join(called)}, which does not import") from error
            raise
        sys.stderr.flush()
        print(ANSWER_MARK + json.dumps(answer), file=sys.__stdout__, flush=True)


if __name__ == "__main__":
    main()
