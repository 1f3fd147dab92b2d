"""The dataset class of a mock checkout: sensors to pillars, and scores to boxes."""

from pathlib import Path
from types import SimpleNamespace

import cv2  # noqa: F401 (checkouts import much that they do not use, and that may be absent)
import numpy as np
import torch
from opencood.utils.transformation_utils import x_to_world
from spconv.utils import VoxelGeneratorV2

COM_RANGE = 70
GT_RANGE = [-140, -40, -3, 140, 40, 1]
PILLAR_KEYS = "voxel_features", "voxel_coords", "voxel_num_points"


def shuffle_points(points):
    return np.random.default_rng().permutation(points)


class Dataset:
    def __init__(self, config):
        [_] = Path(config["validate_dir"]).glob("*/0")
        self.config, self.max_cav = config, 3
        self.cur_ego_pose_flag = dict(config["fusion"]["args"]).get("cur_ego_pose_flag", True)
        self.post_processor = SimpleNamespace(generate_label=lambda: None)
        sizes, self.range_m = config["preprocess"]["args"], config["preprocess"]["cav_lidar_range"]
        self.voxels = VoxelGeneratorV2(
            voxel_size=sizes["voxel_size"],
            point_cloud_range=self.range_m,
            max_num_points=sizes["max_points_per_voxel"],
            max_voxels=sizes["max_voxel_test"],
        )

    def __getitem__(self, index):
        agents, kind = self.retrieve_base_data(index), self.config["fusion"]["core_method"]
        params = [agent["params"] for agent in agents.values()]
        clouds = [shuffle_points(agent["lidar_np"]) for agent in agents.values()]
        if "Late" in kind:
            poses = [x_to_world(each["lidar_pose"]) for each in params]
            names = "ego", *list(agents)[1:]
            return dict(zip(names, map(self.entry, [[c] for c in clouds], poses), strict=True))
        for place, each in enumerate(params):
            pose = each["transformation_matrix"]
            clouds[place][:, :3] = clouds[place][:, :3] @ pose[:3, :3].T + pose[:3, 3]
        entry = self.entry([np.concatenate(clouds)] if "Early" in kind else clouds, np.eye(4))
        return {"ego": entry | {"agents": agents}}

    def entry(self, clouds, pose):
        pillars = [list(self.voxels.generate(cloud)) for cloud in clouds]
        for sensor, own in enumerate(pillars):
            own[1] = np.insert(own[1], 0, sensor, axis=1)
        joined = (torch.from_numpy(np.concatenate(parts)) for parts in zip(*pillars, strict=True))
        return {
            "processed_lidar": dict(zip(PILLAR_KEYS, joined, strict=True)),
            "record_len": len(clouds),
            "transformation_matrix": pose,
        }

    def collate_batch_test(self, batch):
        return batch[0]

    def post_process(self, inputs, outputs):
        return *outputs["ego"]["decode"](inputs, outputs), "ground truth"


def build_dataset(config, visualize, train):
    assert not visualize and not train
    return Dataset(config)
