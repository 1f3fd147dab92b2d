"""From an OpenCOOD config to the network it describes, checking that its parts agree."""

import math
from pathlib import Path

from tamp._errors import InputError
from tamp._files.documents import validate
from tamp.perception.models.config import Block, NetworkConfig, Shrink
from tamp.perception.models.opencood_schema import OpenCoodConfig

_MAX_PILLARS_A_SIDE = 8192  # ten times RCooper's


def network_config(document: object, path: Path) -> NetworkConfig:
    """The network of a parsed `config.yaml`; `path` is for messages."""
    source = validate(OpenCoodConfig, document, path)
    model, post = source.model.args, source.postprocess
    backbone, header, fusion = model.base_bev_backbone, model.shrink_header, model.where2comm_fusion
    smoothing, anchors = fusion.communication.gaussian_smooth, post.anchor_args
    blocks = _side_by_side(
        f"{path}: model.args.base_bev_backbone",
        backbone.layer_strides,
        backbone.layer_nums,
        backbone.num_filters,
        backbone.upsample_strides,
        backbone.num_upsample_filter,
    )
    shrink_lists = (header.kernal_size, header.stride, header.padding, header.dim) if header else ()
    shrinks = _side_by_side(f"{path}: model.args.shrink_header", *shrink_lists)
    config = NetworkConfig(
        range_m=source.preprocess.cav_lidar_range,
        pillar_m=source.preprocess.args.voxel_size,
        max_points_per_pillar=source.preprocess.args.max_points_per_voxel,
        max_pillars=source.preprocess.args.max_voxel_test,
        max_pillars_in_training=source.preprocess.args.max_voxel_train,
        pillar_width=model.pillar_vfe.num_filters[0],
        blocks=tuple(Block(*sizes) for sizes in blocks),
        shrinks=tuple(Shrink(*sizes) for sizes in shrinks),
        multi_scale=fusion.multi_scale,
        fully=fusion.fully,
        smoothing_kernel=smoothing.k_size if smoothing else None,
        smoothing_sigma=smoothing.c_sigma if smoothing else 1.0,
        anchor_lwh_m=(anchors.length, anchors.w, anchors.h),
        anchor_yaws_rad=tuple(math.radians(yaw_deg) for yaw_deg in anchors.r),
        positive_iou=post.target_args.pos_threshold,
        negative_iou=post.target_args.neg_threshold,
        score_threshold=post.target_args.score_threshold,
        nms_iou=post.nms_thresh,
    )
    _check_geometry(config, anchors.feature_stride, path)
    _check_repeated_values(source, config, path)
    return config


def _side_by_side(place: str, *lists: tuple[int, ...]) -> list[tuple[int, ...]]:
    if len({len(values) for values in lists}) > 1:
        raise InputError(f"{place}: its lists must all have the same length")
    return list(zip(*lists, strict=True))


def _check_geometry(config: NetworkConfig, feature_stride: int, path: Path) -> None:
    place = f"{path}: preprocess.cav_lidar_range and voxel_size"
    for axis, name in enumerate("xyz"):
        pillars = (config.range_m[axis + 3] - config.range_m[axis]) / config.pillar_m[axis]
        if not 0.5 < pillars <= _MAX_PILLARS_A_SIDE:
            raise InputError(
                f"{place} give {pillars:g} pillars along {name}; 1 to {_MAX_PILLARS_A_SIDE} work"
            )
    if config.pillars_along(2) != 1:
        raise InputError(f"{place} give {config.pillars_along(2)} layers along z; pillars need 1")
    if len(set(config.upsampled_sizes)) > 1:
        raise InputError(
            f"{path}: model.args.base_bev_backbone: on a grid of {config.grid} pillars, "
            f"upsample_strides give maps of {config.upsampled_sizes}, which cannot be concatenated"
        )
    anchor_cells = tuple(side // feature_stride for side in config.grid)
    if anchor_cells != config.cells or min(config.cells) < 1:
        raise InputError(
            f"{path}: postprocess.anchor_args.feature_stride {feature_stride} gives "
            f"{anchor_cells} anchor cells, but the network puts out {config.cells}"
        )
    if config.smoothing_kernel is not None and config.smoothing_kernel % 2 == 0:
        raise InputError(f"{path}: gaussian_smooth.k_size must be odd")


def _check_repeated_values(source: OpenCoodConfig, config: NetworkConfig, path: Path) -> None:
    """OpenCOOD states many sizes twice. Where they differ, neither can be trusted."""
    model, anchors = source.model.args, source.postprocess.anchor_args
    fusion = model.where2comm_fusion
    repeats: list[tuple[str, object, object]] = [
        ("model.args.lidar_range", model.lidar_range, config.range_m),
        ("postprocess.anchor_args.cav_lidar_range", anchors.cav_lidar_range, config.range_m),
        ("model.args.voxel_size", model.voxel_size, config.pillar_m),
        ("model.args.anchor_number", model.anchor_number, len(anchors.r)),
        ("postprocess.anchor_args.num", anchors.num, len(anchors.r)),
        ("model.args.head_dim", model.head_dim, config.head_width),
        (
            "model.args.point_pillar_scatter.num_features",
            model.point_pillar_scatter.num_features,
            config.pillar_width,
        ),
    ]
    if header := model.shrink_header:
        key = "model.args.shrink_header.input_dim"
        repeats.append((key, header.input_dim, config.upsampled_width))
    key = "model.args.where2comm_fusion"
    if fusion.multi_scale:
        widths = model.base_bev_backbone.num_filters
        repeats.append((f"{key}.num_filters", fusion.num_filters or widths, widths))
        depth = len(fusion.layer_nums or widths)
        repeats.append((f"the length of {key}.layer_nums", depth, len(widths)))
    elif fusion.in_channels is not None:
        repeats.append((f"{key}.in_channels", fusion.in_channels, config.head_width))
    for key, stated, derived in repeats:
        if stated != derived:
            raise InputError(f"{path}: {key} is {stated}, but the rest of the file gives {derived}")
