"""Named network sizes, written out in OpenCOOD's config schema."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Preset:
    """The sizes of a network of three blocks."""

    repeats: tuple[int, int, int]
    widths: tuple[int, int, int]
    upsample_widths: tuple[int, int, int]
    head_width: int
    points_per_pillar: int
    learning_rate: float
    range_m: tuple[float, ...] | None = None  # None: fitted to the labels
    pillar_height_m: float | None = None  # None: that of the range


PRESETS = {
    "small": Preset((1, 2, 1), (32, 40, 48), (24, 16, 16), 48, 16, learning_rate=4e-3),
    "rcooper": Preset(
        (3, 5, 8),
        (64, 128, 256),
        (128, 128, 128),
        256,
        32,
        learning_rate=1e-3,
        range_m=(-200.0, -200.0, -11.0, 200.0, 200.0, 0.0),
        pillar_height_m=8.0,
    ),
}


def preset_document(preset: Preset, range_m: Sequence[float], side_m: float) -> dict[str, Any]:
    """Write a preset out as a config."""
    own_range = tuple(range_m) == preset.range_m
    height_m = preset.pillar_height_m if own_range else round(range_m[5] - range_m[2], 6)
    pillar_m, limits_m = [side_m, side_m, height_m], list(range_m)
    depths_and_widths = {"layer_nums": list(preset.repeats), "num_filters": list(preset.widths)}
    arguments = {
        "lidar_range": limits_m,
        "voxel_size": pillar_m,
        "max_cav": 5,
        "pillar_vfe": {
            "num_filters": [64],  # OpenCOOD's backbone takes no other width
            "use_norm": True,
            "use_absolute_xyz": True,
            "with_distance": False,
        },
        "point_pillar_scatter": {"num_features": 64},
        "base_bev_backbone": {
            **depths_and_widths,
            "layer_strides": [2, 2, 2],
            "upsample_strides": [1, 2, 4],
            "num_upsample_filter": list(preset.upsample_widths),
        },
        "backbone_fix": False,
        "compression": 0,
        "shrink_header": {
            "input_dim": sum(preset.upsample_widths),
            "dim": [preset.head_width],
            "kernal_size": [3],
            "stride": [2],
            "padding": [1],
        },
        "where2comm_fusion": {
            **depths_and_widths,
            "multi_scale": True,
            "fully": False,
            "in_channels": preset.head_width,
            "voxel_size": pillar_m,
            "downsample_rate": 4,
            "communication": {
                "round": 1,
                "threshold": 0.01,
                "gaussian_smooth": {"k_size": 5, "c_sigma": 1.0},
            },
        },
        "head_dim": preset.head_width,
        "anchor_number": 2,
    }
    return {
        "train_params": {"max_cav": 5},
        "model": {"core_method": "point_pillar_where2comm", "args": arguments},
        "preprocess": {
            "core_method": "SpVoxelPreprocessor",
            "cav_lidar_range": limits_m,
            "args": {
                "voxel_size": pillar_m,
                "max_points_per_voxel": preset.points_per_pillar,
                "max_voxel_train": 32_000,
                "max_voxel_test": 70_000,
            },
        },
        "postprocess": {
            "core_method": "VoxelPostprocessor",
            "anchor_args": {
                "cav_lidar_range": limits_m,
                "feature_stride": 4,
                **{"l": 3.9, "w": 1.6, "h": 1.56, "r": [0, 90], "num": 2},
            },
            "target_args": {"score_threshold": 0.2, "pos_threshold": 0.6, "neg_threshold": 0.45},
            "nms_thresh": 0.15,
            "order": "hwl",
        },
    }


def completed(document: dict[str, Any]) -> dict[str, Any]:
    """Add the keys that OpenCOOD insists on."""
    return {
        "name": "point_pillar_where2comm",
        "yaml_parser": "load_point_pillar_params",
        "root_dir": "train",
        "validate_dir": "val",
        "train_params": {"max_cav": 7},  # what OpenCOOD takes if the key is absent
        "data_augment": [],
        "fusion": {"core_method": "IntermediateFusionDataset", "args": []},
        **document,
        "postprocess": {"max_num": 100, **document["postprocess"]},
    }
