"""Calls the user's OpenCOOD on the frames of a job folder and prints one result a line.

This runs in OpenCOOD's own environment, which may be Python 3.7 and has no tamp.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from unittest.mock import MagicMock

import numpy as np
import torch

# OpenCOOD imports these for drawing and training only, and they are what usually fails to build.
_UNUSED = ("open3d", "cv2", "opencood.utils.box_overlaps", "opencood.visualization.vis_utils")
_PILLAR_KEYS = ("voxel_features", "voxel_coords", "voxel_num_points")
_BOX_BYTES = 32


class _Reference:
    """The checkout's model between its own pre- and post-processor, with a count of bytes."""

    def __init__(self, folder: Path, job: dict[str, Any]) -> None:
        self.job, self.device = job, torch.device(job["device"])
        loader = import_module("opencood.hypes_yaml.yaml_utils")
        config = loader.load_yaml(str(folder / "config.yaml"))
        names = vars(import_module("opencood.models." + job["model"]))
        [kind] = (names[name] for name in names if name.lower() == job["model"].replace("_", ""))
        self.model = kind(config["model"]["args"])
        weights = np.load(folder / "weights.npz")
        self.model.load_state_dict({name: torch.from_numpy(weights[name]) for name in weights})
        self.model.to(self.device).eval()
        post = import_module("opencood.data_utils.post_processor")
        self.post = post.build_postprocessor(config["postprocess"], False)
        self.anchors = torch.from_numpy(self.post.generate_anchor_box()).to(self.device)
        self.pre = None
        if job["spconv"]:
            pre = import_module("opencood.data_utils.pre_processor")
            self.pre = pre.build_preprocessor(config["preprocess"], False)
        self.masks: Any = None
        self.map_bytes = 0
        if job["method"] == "where2comm":
            self.masker = self.model.fusion_net.naive_communication
            self.masker.register_forward_pre_hook(self._before_masking)
            self.masker.register_forward_hook(self._after_masking)
        elif job["method"] == "attfuse":
            self.model.backbone.fuse_modules[0].register_forward_pre_hook(self._before_fusing)
        elif job["method"] not in ("late", "early"):
            self.model.fusion_net.register_forward_pre_hook(self._before_fusing)

    def _before_masking(self, _: object, arguments: Any) -> Any:
        # OpenCOOD never masks its first sensor. For `edge`, a spare copy takes that place.
        [maps], batch = arguments
        return [torch.cat([maps[: 1 - self.job["first_sender"]], maps])], batch

    def _after_masking(self, _: object, __: object, outputs: Any) -> Any:
        self.masks = outputs[0][1 - self.job["first_sender"] :]
        return self.masks, outputs[1]

    def _before_fusing(self, _: object, arguments: Any) -> None:
        self.map_bytes = 4 * arguments[0].shape[-3:].numel()

    def inputs(self, clouds: list[Any], poses: Any) -> dict[Any, dict[str, Any]]:
        """What the model is called with: once a sensor for late fusion, and else once."""
        if self.job["method"] == "late":  # the checkouts fail on a sensor with no pillar
            each = ((i or "ego", self._batch([cloud], poses[i])) for i, cloud in enumerate(clouds))
            return {name: one for name, one in each if len(one["processed_lidar"]["voxel_coords"])}
        joined = [np.concatenate(clouds)] if self.job["method"] == "early" else clouds
        return {"ego": self._batch(joined, np.eye(4))}

    def _batch(self, clouds: list[Any], pose: Any) -> dict[str, Any]:
        pillars = [self._pillars(self._in_range(cloud)) for cloud in clouds]
        for sensor, own in enumerate(pillars):
            own["voxel_coords"] = np.insert(own["voxel_coords"], 0, sensor, axis=1)
        joined = {key: np.concatenate([own[key] for own in pillars]) for key in _PILLAR_KEYS}
        sensors, same_frame = len(clouds), torch.eye(4, device=self.device)
        return {
            "processed_lidar": {k: torch.from_numpy(v).to(self.device) for k, v in joined.items()},
            "record_len": torch.tensor([sensors], device=self.device),
            "pairwise_t_matrix": same_frame.repeat(1, sensors, sensors, 1, 1),
            "spatial_correction_matrix": same_frame.repeat(1, sensors, 1, 1),
            "prior_encoding": torch.zeros(1, sensors, 3, device=self.device),
            "transformation_matrix": torch.from_numpy(pose).float().to(self.device),
            "anchor_box": self.anchors,
        }

    def _in_range(self, points: Any) -> Any:
        if self.pre is not None:
            crop = import_module("opencood.utils.pcd_utils").mask_points_by_range
            return np.ascontiguousarray(crop(points, self.job["range_m"]))
        low, high = np.array(self.job["range_m"], np.float32).reshape(2, 3)
        return points[((points[:, :3] > low) & (points[:, :3] < high)).all(axis=1)]

    def _pillars(self, points: Any) -> Any:
        if self.pre is None:
            return dict(zip(_PILLAR_KEYS, _group(points, self.job)))  # noqa: B905
        return self.pre.preprocess(points)

    def detect(self, inputs: dict[Any, dict[str, Any]], threshold: float) -> dict[str, Any]:
        if self.job["method"] == "where2comm":
            self.masker.threshold = threshold
        started_s = time.perf_counter()
        self.outputs = {sensor: self.model(one) for sensor, one in inputs.items()}
        corners, scores = self.post.post_process(inputs, self.outputs)
        corners, scores = ([], []) if scores is None else (corners.tolist(), scores.tolist())
        return {"corners": corners, "scores": scores, "seconds": time.perf_counter() - started_s}

    def sent_bytes(self, clouds: list[Any]) -> int:
        """Of the last `detect`. OpenCOOD counts none, so this counts what passed through it."""
        job, first = self.job, self.job["first_sender"]
        if job["method"] == "late":
            senders = [name for name in self.outputs if name != "ego" or not first]
            scores = [self.outputs[name]["psm"].sigmoid() for name in senders]
            return _BOX_BYTES * sum(int((each > job["score_threshold"]).sum()) for each in scores)
        if job["method"] == "early":
            return int(job["point_bytes"] * sum(len(self._in_range(c)) for c in clouds[first:]))
        if job["method"] != "where2comm":  # it makes no map for empty sensors at the end
            maps = max(i + 1 for i, one in enumerate(clouds) if not i or len(self._in_range(one)))
            return int(self.map_bytes * (maps - first))
        if self.masks is None:  # `fully`
            cells = len(clouds[first:]) * self.outputs["ego"]["psm"][0, 0].numel()
        else:
            cells = self.masks[first:].sum()
        return int(job["bytes_per_cell"] * int(cells))


def _group(points: Any, job: dict[str, Any]) -> tuple[Any, Any, Any]:
    """In place of spconv: pillars in the order of their first points, each with its first ones."""
    low, high = np.array(job["range_m"], np.float32).reshape(2, 3)
    size = np.array(job["pillar_m"], np.float32)
    places = np.floor((points[:, :3] - low) / size).astype(np.int32)
    inside = (places < np.round((high - low) / size)).all(axis=1)
    members: dict[tuple[int, ...], list[int]] = {}
    for index, place in enumerate(places[inside, ::-1].tolist()):
        members.setdefault(tuple(place), []).append(index)
    kept, points = list(members)[: job["max_pillars"]], points[inside]
    slots = np.zeros((len(kept), job["max_points"], 4), np.float32)
    counts = np.array([min(len(members[place]), job["max_points"]) for place in kept], np.int32)
    for pillar, place in enumerate(kept):
        slots[pillar, : counts[pillar]] = points[members[place][: counts[pillar]]]
    return slots, np.array(kept, np.int32).reshape(-1, 3), counts


def _impose_limits(limits: dict[str, Any]) -> bool:
    """Limits on boxes are constants in a checkout. Replace those made for another dataset."""
    datasets: Any = None
    with suppress(ModuleNotFoundError):
        datasets = import_module("opencood.data_utils.datasets")
    if list(getattr(datasets, "GT_RANGE", limits["truth_range_m"])) == limits["truth_range_m"]:
        return False
    datasets.GT_RANGE = limits["truth_range_m"]
    boxes: Any = import_module("opencood.utils.box_utils")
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
    return True


def _results(folder: Path, job: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Boxes come from full float32, and times from torch's defaults, as OpenCOOD is really run."""
    on_gpu = job["device"].startswith("cuda")
    if on_gpu:  # it calls `.cuda()`, which means the current device
        torch.cuda.set_device(job["device"])
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    defaults = cudnn.allow_tf32, matmul.allow_tf32
    reference = _Reference(folder, job)
    for index in range(job["frames"]):
        arrays = np.load(folder / f"frame-{index}.npz")
        clouds = [arrays[f"cloud-{sensor}"] for sensor in range(len(arrays["poses"]))]
        inputs = reference.inputs(clouds, arrays["poses"])
        for order, threshold in enumerate(job["thresholds"]):
            cudnn.allow_tf32, matmul.allow_tf32 = defaults
            if order == 0 and (index == 0 or on_gpu):
                reference.detect(inputs, threshold)  # warms up for this number of sensors
            result = reference.detect(inputs, threshold)
            if on_gpu:
                cudnn.allow_tf32 = matmul.allow_tf32 = False
                result = {**reference.detect(inputs, threshold), "seconds": result["seconds"]}
            yield {**result, "bytes": reference.sent_bytes(clouds)}


def main(folder: Path) -> None:
    """Work through a job."""
    job = json.loads((folder / "job.json").read_text())
    sys.path.insert(0, job["checkout"])
    job["spconv"] = bool(find_spec("spconv"))
    absent: tuple[str, ...] = () if job["spconv"] else ("spconv", "spconv.utils")
    if not find_spec("cumm"):  # comes with spconv
        absent += ("cumm",)
    sys.modules.update({name: MagicMock() for name in _UNUSED + absent})
    torch.set_grad_enabled(False)
    how = {"own_pillars": job["spconv"], "own_limits": not _impose_limits(job["limits"])}
    for result in _results(folder, job):
        print(job["result_mark"] + json.dumps({**result, **how}), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
