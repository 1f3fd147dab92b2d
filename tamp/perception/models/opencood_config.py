"""From an OpenCOOD config to the network it describes, checking that its parts agree."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tamp._errors import InputError, warn
from tamp._files.documents import suggestion, validate
from tamp.perception.models.config import Block, NetworkConfig, Shrink
from tamp.perception.models.opencood_schema import (
    USE_CHECKOUT,
    OpenCoodConfig,
    Section,
    require_equal,
)
from tamp.perception.models.registry import method_of

_MAX_PILLARS_A_SIDE = 8192  # ten times RCooper's


def network_config(document: object, path: Path) -> NetworkConfig:
    """Read the sizes of a network of any registered method."""
    method = method_of(document, path)
    schema = OpenCoodConfig[method.arguments]  # type: ignore[name-defined]
    try:
        source = validate(schema, document, f"{path} (model.core_method {method.core_method})")
        config = method.configure(_shared_config(source), source.model.args)
    except ValueError as error:
        fault = str(error) if isinstance(error, InputError) else f"{path}: {error}"
        raise InputError(f"{fault}. {USE_CHECKOUT}") from None
    if unknown := ", ".join(_unknown_keys(source, "")):
        warn(
            f"{path}: ignored, as OpenCOOD does not read them either: {unknown}. If your fork "
            "does, compare with it by `tamp verify --opencood`"
        )
    return config


def _unknown_keys(section: Section, place: str) -> Iterator[str]:
    known = type(section).model_fields
    for key in section.model_extra or ():
        yield f"{place + key!r:.80}{suggestion(key, known)}"
    for key in known:
        if isinstance(inner := getattr(section, key), Section):
            yield from _unknown_keys(inner, f"{place}{key}.")


def _shared_config(source: OpenCoodConfig[Any]) -> NetworkConfig:
    model, post = source.model.args, source.postprocess
    backbone, header, anchors = model.base_bev_backbone, model.shrink_header, post.anchor_args
    blocks = _side_by_side(
        "model.args.base_bev_backbone",
        backbone.layer_strides,
        backbone.layer_nums,
        backbone.num_filters,
        backbone.upsample_strides,
        backbone.num_upsample_filter,
    )
    shrink_lists = (header.kernal_size, header.stride, header.padding, header.dim) if header else ()
    shrinks = _side_by_side("model.args.shrink_header", *shrink_lists)
    config = NetworkConfig(
        range_m=source.preprocess.cav_lidar_range,
        pillar_m=source.preprocess.args.voxel_size,
        max_points_per_pillar=source.preprocess.args.max_points_per_voxel,
        max_pillars=source.preprocess.args.max_voxel_test,
        max_pillars_in_training=source.preprocess.args.max_voxel_train,
        pillar_width=model.pillar_vfe.num_filters[0],
        blocks=tuple(Block(*sizes) for sizes in blocks),
        shrinks=tuple(Shrink(*sizes) for sizes in shrinks),
        anchor_lwh_m=(anchors.length, anchors.w, anchors.h),
        anchor_yaws_rad=tuple(math.radians(yaw_deg) for yaw_deg in anchors.r),
        positive_iou=post.target_args.pos_threshold,
        negative_iou=post.target_args.neg_threshold,
        score_threshold=post.target_args.score_threshold,
        nms_iou=post.nms_thresh,
    )
    _check_geometry(config, anchors.feature_stride)
    _check_repeated_values(source, config)
    return config


def _side_by_side(place: str, *lists: tuple[int, ...]) -> list[tuple[int, ...]]:
    if len({len(values) for values in lists}) > 1:
        raise ValueError(f"{place}: its lists must all have the same length")
    return list(zip(*lists, strict=True))


def _check_geometry(config: NetworkConfig, feature_stride: int) -> None:
    place = "preprocess.cav_lidar_range and voxel_size"
    for axis, name in enumerate("xyz"):
        pillars = (config.range_m[axis + 3] - config.range_m[axis]) / config.pillar_m[axis]
        if not 0.5 < pillars <= _MAX_PILLARS_A_SIDE:
            raise ValueError(
                f"{place} give {pillars:g} pillars along {name}; 1 to {_MAX_PILLARS_A_SIDE} work"
            )
    if config.pillars_along(2) != 1:
        raise ValueError(f"{place} give {config.pillars_along(2)} layers along z; pillars need 1")
    if len(set(config.upsampled_sizes)) > 1:
        raise ValueError(
            f"model.args.base_bev_backbone: on a grid of {config.grid} pillars, "
            f"upsample_strides give maps of {config.upsampled_sizes}, which cannot be concatenated"
        )
    anchor_cells = tuple(side // feature_stride for side in config.grid)
    if anchor_cells != config.cells or min(config.cells) < 1:
        raise ValueError(
            f"postprocess.anchor_args.feature_stride {feature_stride} gives "
            f"{anchor_cells} anchor cells, but the network puts out {config.cells}"
        )


def _check_repeated_values(source: OpenCoodConfig[Any], config: NetworkConfig) -> None:
    model, anchors = source.model.args, source.postprocess.anchor_args
    scatter, header = model.point_pillar_scatter, model.shrink_header
    for key, stated, derived in (
        ("model.args.lidar_range", model.lidar_range, config.range_m),
        ("postprocess.anchor_args.cav_lidar_range", anchors.cav_lidar_range, config.range_m),
        ("model.args.voxel_size", model.voxel_size, config.pillar_m),
        ("model.args.anchor_number", model.anchor_number, len(anchors.r)),
        ("model.args.anchor_num", model.anchor_num, len(anchors.r)),
        ("postprocess.anchor_args.num", anchors.num, len(anchors.r)),
        ("model.args.point_pillar_scatter.num_features", scatter.num_features, config.pillar_width),
        ("model.args.shrink_header.input_dim", header and header.input_dim, config.upsampled_width),
    ):
        require_equal(key, stated, derived)
