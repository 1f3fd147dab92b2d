"""Calls the user's OpenCOOD on the frames of a job folder and prints one result a line.

This runs in OpenCOOD's own environment, which may be Python 3.7 and has no tamp.
"""

from __future__ import annotations

import json
import sys
import time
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


class _Reference:
    def __init__(self, folder: Path, job: dict[str, Any]) -> None:
        self.device, self.first_sender = torch.device(job["device"]), job["first_sender"]
        loader = import_module("opencood.hypes_yaml.yaml_utils")
        self.config = loader.load_yaml(str(folder / "config.yaml"))
        models = import_module("opencood.models.point_pillar_where2comm")
        self.model = models.PointPillarWhere2comm(self.config["model"]["args"])
        weights = np.load(folder / "weights.npz")
        self.model.load_state_dict({name: torch.from_numpy(weights[name]) for name in weights})
        self.model.to(self.device).eval()
        post = import_module("opencood.data_utils.post_processor")
        self.post = post.build_postprocessor(self.config["postprocess"], False)
        self.anchors = torch.from_numpy(self.post.generate_anchor_box()).to(self.device)
        self.pre = None
        if find_spec("spconv"):
            pre = import_module("opencood.data_utils.pre_processor")
            self.pre = pre.build_preprocessor(self.config["preprocess"], False)
        self.masker = self.model.fusion_net.naive_communication
        self.masks: Any = None
        self.masker.register_forward_pre_hook(self._before_masking)
        self.masker.register_forward_hook(self._after_masking)

    def _before_masking(self, _: object, arguments: Any) -> Any:
        # OpenCOOD never masks its first sensor. For `edge`, a spare copy takes that place.
        [maps], batch = arguments
        return [torch.cat([maps[: 1 - self.first_sender], maps])], batch

    def _after_masking(self, _: object, __: object, outputs: Any) -> Any:
        self.masks = outputs[0][1 - self.first_sender :]
        return self.masks, outputs[1]

    def inputs(self, arrays: Any) -> dict[str, Any]:
        sensors = int(arrays["sensors"])
        pillars = [self._pillars(arrays, sensor) for sensor in range(sensors)]
        for sensor, own in enumerate(pillars):
            own["voxel_coords"] = np.insert(own["voxel_coords"], 0, sensor, axis=1)
        joined = {key: np.concatenate([own[key] for own in pillars]) for key in _PILLAR_KEYS}
        same_frame = torch.eye(4, device=self.device)
        return {
            "processed_lidar": {k: torch.from_numpy(v).to(self.device) for k, v in joined.items()},
            "record_len": torch.tensor([sensors], device=self.device),
            "pairwise_t_matrix": same_frame.repeat(1, sensors, sensors, 1, 1),
            "transformation_matrix": same_frame,
            "anchor_box": self.anchors,
        }

    def _pillars(self, arrays: Any, sensor: int) -> Any:
        if self.pre is None:
            return {key: arrays[f"{sensor}/{key}"] for key in _PILLAR_KEYS}
        crop = import_module("opencood.utils.pcd_utils").mask_points_by_range
        points = crop(arrays[f"{sensor}/points"], self.config["preprocess"]["cav_lidar_range"])
        return self.pre.preprocess(np.ascontiguousarray(points))

    def detect(self, inputs: dict[str, Any], threshold: float) -> dict[str, Any]:
        self.masker.threshold = threshold
        started_s = time.perf_counter()
        output = self.model(inputs)
        corners, scores = self.post.post_process({"ego": inputs}, {"ego": output})
        corners, scores = ([], []) if scores is None else (corners.tolist(), scores.tolist())
        seconds = time.perf_counter() - started_s
        if self.masks is None:  # `fully`
            cells = (int(inputs["record_len"][0]) - self.first_sender) * output["psm"][0, 0].numel()
        else:
            cells = int(self.masks[self.first_sender :].sum())
        return {
            "corners": corners,
            "scores": scores,
            "cells": cells,
            "seconds": seconds,
            "own_pillars": self.pre is not None,
        }


def main(folder: Path) -> None:
    """Work through a job.

    Args:
        folder: Holds `job.json`, the config, the weights and the frames.
    """
    job = json.loads((folder / "job.json").read_text())
    sys.path.insert(0, job["checkout"])
    sys.modules.update({name: MagicMock() for name in _UNUSED})
    if not find_spec("cumm"):  # comes with spconv
        sys.modules["cumm"] = MagicMock()
    torch.backends.cudnn.allow_tf32 = torch.backends.cuda.matmul.allow_tf32 = False
    torch.set_grad_enabled(False)
    reference = _Reference(folder, job)
    for index in range(job["frames"]):
        inputs = reference.inputs(np.load(folder / f"frame-{index}.npz"))
        if index == 0:
            reference.detect(inputs, job["thresholds"][0])  # warms up, untimed
        for threshold in job["thresholds"]:
            print(job["result_mark"] + json.dumps(reference.detect(inputs, threshold)), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
