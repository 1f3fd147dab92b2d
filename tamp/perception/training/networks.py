"""Where training starts: a preset, an OpenCOOD config or a checkpoint."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._files.safe_yaml import read_yaml
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.perception.models.boxes import encode_boxes
from tamp.perception.models.checkpoint import Checkpoint, load_checkpoint
from tamp.perception.models.config import ANCHOR_Z_M, NetworkConfig
from tamp.perception.models.method import Method
from tamp.perception.models.registry import method_of, network_config
from tamp.perception.models.stages import POINT_FEATURES
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.training.settings import TrainingSettings

POINT_WEIGHT = "pillar_vfe.pfn_layers.0.linear.weight"
_FIRST_SCORE = 0.01
_STRIDE = 8  # of a preset's last block, in pillars
_ROADSIDE_PILLAR_M, _CAR_PILLAR_M = 0.5, 0.4
_RANGE_UNIT_M = _STRIDE * _ROADSIDE_PILLAR_M
_CAR_REACH_M = 140.8, 38.4  # in x and y, as in the vehicle datasets' published configs
_FINE_TUNING_RATE, _CONFIG_RATE = 3e-4, 1e-3


def choose_start(
    settings: TrainingSettings, boxes: Floats, benchmark: Benchmark = RCOOPER
) -> tuple[Checkpoint, float]:
    """Make a new network or load the one to go on from, with the learning rate that suits it.

    A new one has no hash. Its range and heads are fitted to `boxes`, an (N, 7) sample of the ground
    truth in the receiver's frame. On a vehicle, a preset takes the usual range and pillars.
    """
    network, start, range_m = settings.network, settings.start_from, settings.range_m
    if start is not None:
        if network is not None or range_m is not None:
            raise InputError(
                f"{start}: a checkpoint brings its own network and range; "
                "leave out --network and --range"
            )
        found = load_checkpoint(start)
        _require_where2comm(found.method, start)
        return replace(found, opencood_config=_completed(found.opencood_config)), _FINE_TUNING_RATE
    network = "small" if network is None else network
    if preset := PRESETS.get(network) if isinstance(network, str) else None:
        if range_m is None and benchmark.on_vehicle:
            (x_m, y_m), (floor_m, ceiling_m) = _CAR_REACH_M, benchmark.truth_range_m[2::3]
            range_m = benchmark.point_range_m or (-x_m, -y_m, floor_m, x_m, y_m, ceiling_m)
        elif range_m is None:
            range_m = preset.range_m or _range_around(boxes)
        side_m = _pillar_side_m(range_m, benchmark)
        document = _preset_document(preset, tuple(map(float, range_m)), side_m)
        learning_rate = preset.learning_rate
    elif not Path(network).is_file():
        raise InputError(
            f"network {str(network)!r}: must be {', '.join(PRESETS)} or an OpenCOOD config file"
            f"{suggestion(str(network), PRESETS)}; to go on from a checkpoint, use --start-from"
        )
    elif range_m is not None:
        raise InputError(f"{network}: a config brings its own range; leave out --range")
    else:
        document, learning_rate = read_yaml(network), _CONFIG_RATE
        _require_where2comm(method_of(document, Path(network)), network)
    config = network_config(document, Path(network))
    weights = _first_weights(config, boxes, settings.seed % 2**63)
    return Checkpoint(Path(network), config, "", weights, _completed(document)), learning_rate


def point_feature_scales(config: NetworkConfig) -> Tensor:
    """(10,) factors that bring a point's features to about 1: in 1/m for x, y and z, else 1."""
    scales = torch.ones(POINT_FEATURES)
    scales[:3] = 1 / torch.tensor(config.range_m).view(2, 3).abs().amax(0)
    return scales


def _require_where2comm(method: type[Method], path: str | Path) -> None:
    if method is not Where2comm:
        raise InputError(
            f"{path}: its method is {method.name}, and tamp trains only Where2comm. Train it with "
            "OpenCOOD; `tamp infer` runs the result"
        )


def _pillar_side_m(range_m: Sequence[float], benchmark: Benchmark) -> float:
    """The first of the usual sides that divides the range."""
    place = f"range {','.join(f'{value:g}' for value in range_m)}"
    if len(range_m) != 6 or not all(range_m[axis] < range_m[axis + 3] for axis in range(3)):
        raise InputError(f"{place}: must be the least x, y and z, then the greatest, in metres")
    sides_m = [_CAR_PILLAR_M, _ROADSIDE_PILLAR_M] if benchmark.on_vehicle else [_ROADSIDE_PILLAR_M]
    for side_m in sides_m:
        units = [(range_m[axis + 3] - range_m[axis]) / (_STRIDE * side_m) for axis in (0, 1)]
        if all(1.5 < each < math.inf and abs(each - round(each)) <= 1e-6 for each in units):
            return side_m
    multiples = " or ".join(f"{_STRIDE * side_m:g} m" for side_m in sides_m)
    raise InputError(f"{place}: x and y must both span a multiple of {multiples}, at least two")


def _range_around(boxes: Floats) -> tuple[float, ...]:
    """Room for all but the farthest hundredth of the boxes on each side."""
    low, high = np.percentile(boxes[:, :2], [1, 99], axis=0) / _RANGE_UNIT_M
    low, high = (np.floor(low) - 1) * _RANGE_UNIT_M, (np.ceil(high) + 1) * _RANGE_UNIT_M
    floor_m = math.floor(np.percentile(boxes[:, 2] - boxes[:, 5] / 2, 1))
    ceiling_m = math.ceil(np.percentile(boxes[:, 2] + boxes[:, 5] / 2, 99))
    return tuple(map(float, (*low, floor_m, *high, ceiling_m)))


def _first_weights(config: NetworkConfig, boxes: Floats, seed: int) -> dict[str, Tensor]:
    """Random, but already answering "probably nothing, or else a typical vehicle"."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        weights = Where2comm(config).state_dict()
    anchor = np.array([[0, 0, ANCHOR_Z_M, *config.anchor_lwh_m, 0]])
    typical = np.median(boxes, axis=0, keepdims=True) * [0, 0, 1, 1, 1, 1, 0]
    deltas = torch.from_numpy(encode_boxes(typical, anchor)[0])
    weights["reg_head.bias"].copy_(deltas.repeat(len(config.anchor_yaws_rad)))
    weights["reg_head.weight"] *= 0.1
    weights["cls_head.bias"].fill_(math.log(_FIRST_SCORE / (1 - _FIRST_SCORE)))
    weights[POINT_WEIGHT] *= point_feature_scales(config)
    return weights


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


def _preset_document(preset: Preset, range_m: Sequence[float], side_m: float) -> dict[str, Any]:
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


def _completed(document: dict[str, Any]) -> dict[str, Any]:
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
