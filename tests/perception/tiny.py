"""A tiny seeded checkpoint in OpenCOOD's format. Untrained, but it fires where there are points."""

from pathlib import Path

import numpy as np
import torch
import yaml

from tamp.perception.models.registry import METHODS, method_of, network_config
from tamp.perception.models.stages import make_pillars


def opencood_config(
    *,
    method="where2comm",
    plugin="opencood",
    max_cav=5,
    range_m=(-32, -24, -11, 32, 24, 0),
    pillar_m=(1, 1, 8),
    pillar_width=8,
    repeats=(1, 1, 1),
    strides=(2, 2, 2),
    widths=(8, 8, 12),
    upsample_strides=(1, 2, 4),
    upsample_widths=(4, 4, 4),
    shrinks=((3, 2, 1, 12),),  # kernel, stride, padding, width
    feature_stride=4,
    yaws_deg=(0, 90),
    multi_scale=True,
    fully=False,
    smoothing=5,
    max_points=8,
    max_pillars=5000,
):
    if method == "attfuse":
        shrinks, feature_stride = (), strides[0] // upsample_strides[0]
    head_width = shrinks[-1][3] if shrinks else sum(upsample_widths)
    communication = {"round": 1, "threshold": 0.01}
    if smoothing:
        communication["gaussian_smooth"] = {"k_size": smoothing, "c_sigma": 1.0}
    model = {
        "voxel_size": list(pillar_m),
        "lidar_range": list(range_m),
        "anchor_number": len(yaws_deg),
        "head_dim": head_width,
        "max_cav": max_cav,
        "compression": 0,
        "backbone_fix": False,
        "pillar_vfe": {
            "num_filters": [pillar_width],
            "use_norm": True,
            "use_absolute_xyz": True,
            "with_distance": False,
        },
        "point_pillar_scatter": {"num_features": pillar_width},
        "base_bev_backbone": {
            "layer_nums": list(repeats),
            "layer_strides": list(strides),
            "num_filters": list(widths),
            "upsample_strides": list(upsample_strides),
            "num_upsample_filter": list(upsample_widths),
        },
        "where2comm_fusion": {
            "multi_scale": multi_scale,
            "fully": fully,
            "in_channels": head_width,
            "layer_nums": list(repeats),
            "num_filters": list(widths),
            "voxel_size": list(pillar_m),
            "downsample_rate": feature_stride,
            "communication": communication,
        },
    }
    if shrinks:
        columns = map(list, zip(*shrinks, strict=True))
        header = dict(zip(("kernal_size", "stride", "padding", "dim"), columns, strict=True))
        model["shrink_header"] = {**header, "input_dim": sum(upsample_widths)}
    document = {
        "yaml_parser": "load_point_pillar_params",
        "fusion": {"core_method": "IntermediateFusionDataset", "args": []},
        "model": {"core_method": "point_pillar_where2comm", "args": model},
        "preprocess": {
            "core_method": "SpVoxelPreprocessor",
            "cav_lidar_range": list(range_m),
            "args": {
                "voxel_size": list(pillar_m),
                "max_points_per_voxel": max_points,
                "max_voxel_train": max_pillars,
                "max_voxel_test": max_pillars,
            },
        },
        "postprocess": {
            "core_method": "VoxelPostprocessor",
            "order": "hwl",
            "nms_thresh": 0.15,
            "target_args": {"pos_threshold": 0.6, "neg_threshold": 0.45, "score_threshold": 0.2},
            "anchor_args": {
                "cav_lidar_range": list(range_m),
                **{"l": 3.9, "w": 1.6, "h": 1.56},
                "r": list(yaws_deg),
                "num": len(yaws_deg),
                "feature_stride": feature_stride,
            },
        },
    }
    if max_cav != 5:
        document["train_params"] = {"max_cav": max_cav}
    if method != "where2comm":
        _make_other_method(document, method, plugin)
    return document


def _make_other_method(document, method, plugin):
    model = document["model"]["args"]
    head_width, _ = model.pop("head_dim"), model.pop("where2comm_fusion")
    document["model"]["core_method"] = METHODS[method].core_method
    if method in ("late", "early"):
        document["fusion"]["core_method"] = f"{method.title()}FusionDataset"
        model |= {"cls_head_dim": head_width} if plugin == "v2v4real" else {}
    if plugin == "opencood":
        document["test_dir"] = "val"
    if method == "cobevt":
        sizes = {"input_dim": head_width, "mlp_dim": 10, "dim_head": 4, "window_size": 2}
        model["fax_fusion"] = sizes | {"agent_size": model["max_cav"], "depth": 2, "mask": True}


def clumps(config, sensors=2, seed=0, count=4):
    """One cloud a sensor, each a few car-sized clumps of points."""
    rng = np.random.default_rng(seed)
    low, high = np.array(config.range_m[:2]), np.array(config.range_m[3:5])
    clouds = []
    for _ in range(sensors):
        centres = rng.uniform(low, high, (count, 1, 2))
        xy = (centres + rng.uniform((-2, -1), (2, 1), (count, 60, 2))).reshape(-1, 2)
        rest = rng.uniform((-5.5, 0), (-3.5, 1), (len(xy), 2))
        clouds.append(np.hstack([xy, rest]).astype(np.float32))
    return clouds


def write_checkpoint(folder, *, seed=0, **overrides) -> Path:
    """Write `config.yaml` and `net_epoch1.pth`; `overrides` are those of `opencood_config`."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    document = opencood_config(**overrides)
    (folder / "config.yaml").write_text(yaml.safe_dump(document))
    config = network_config(document, folder / "config.yaml")
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(seed)
        network = method_of(document, folder)(config)
        pillars = make_pillars(clumps(config), config)
        for module in network.modules():
            if isinstance(module, torch.nn.BatchNorm1d | torch.nn.BatchNorm2d):
                module.momentum = 1.0
                module.weight.uniform_(0.5, 1.5)
                module.bias.uniform_(-0.2, 0.4)
            if isinstance(module, torch.nn.Embedding):
                module.weight.normal_()

        def predict():
            if network.has_levels:
                return network.encode(pillars).alone
            return network.predict(network, pillars)

        predict()  # sets the batch statistics
        network.eval()
        network.cls_head.weight.abs_()
        network.cls_head.bias.zero_()
        logits = predict().score_logits
        # Empty road scores about 0.02, and the liveliest twentieth of the cells above 0.2.
        gain = 2.5 / (logits.quantile(0.95) - logits.quantile(0.3))
        network.cls_head.weight.mul_(gain)
        network.cls_head.bias.copy_(
            -3.9 - gain * logits.transpose(0, 1).flatten(1).quantile(0.3, 1)
        )
        network.reg_head.weight.mul_(0.1)
        network.reg_head.bias.zero_()
        network.reg_head.bias[2::7] = -2.2  # down from the anchors' height to the road
    torch.save(network.state_dict(), folder / "net_epoch1.pth")
    return folder


def edit_config(folder, changes):
    """Set keys like `model.args.compression` in a checkpoint's config."""
    path = Path(folder) / "config.yaml"
    document = yaml.safe_load(path.read_text())
    for key, value in changes.items():
        section, (*parents, name) = document, key.split(".")
        for parent in parents:
            section[parent] = section.get(parent) or {}
            section = section[parent]
        section[name] = value
    path.write_text(yaml.safe_dump(document))
