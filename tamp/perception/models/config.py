"""The sizes of a network, and the keys of an OpenCOOD config that they are read from.

A value that is not implemented is refused by name.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from tamp._files.documents import suggestion
from tamp.data.benchmarks import RCOOPER, Benchmark

ANCHOR_Z_M = -1.0
NORM_EPS = 1e-3
FLOAT32_BYTES = 4
USE_CHECKOUT = "`tamp infer --opencood CHECKOUT` runs a model with the code that trained it"
_MAX_PILLARS_A_SIDE = 8192  # ten times RCooper's


@dataclass(frozen=True)
class Block:
    """One block of the backbone, and the transposed convolution that upsamples its output."""

    stride: int
    repeats: int  # convolutions after the strided one
    width: int
    raise_stride: int  # these two names are stored; read the properties below
    raise_width: int

    @property
    def upsample_stride(self) -> int:
        """The stride, and the kernel, of the transposed convolution."""
        return self.raise_stride

    @property
    def upsample_width(self) -> int:
        """The channels that it puts out."""
        return self.raise_width


@dataclass(frozen=True)
class Shrink:
    """A strided convolution followed by a 3x3 one."""

    kernel: int
    stride: int
    padding: int
    width: int


@dataclass(frozen=True, kw_only=True)
class NetworkConfig:
    """Everything that decides what a set of weights detects. Map sizes are (y, x).

    The fields' names are stored in `run.json` and `training.json`.
    """

    range_m: tuple[float, ...]  # x, y, z minimum, then maximum
    pillar_m: tuple[float, ...]  # x, y, z
    max_points_per_pillar: int
    max_pillars: int
    max_pillars_in_training: int
    pillar_width: int
    blocks: tuple[Block, ...]
    shrinks: tuple[Shrink, ...]
    multi_scale: bool = False  # fused after each block, not after the shrink
    fully: bool = True  # no mask: every level sends everything
    smoothing_kernel: int | None = None
    smoothing_sigma: float = 1.0
    anchor_lwh_m: tuple[float, float, float]
    anchor_yaws_rad: tuple[float, ...]
    positive_iou: float
    negative_iou: float
    score_threshold: float
    nms_iou: float
    max_extent_m: float | None = RCOOPER.max_extent_m  # of an output box, along x and along y

    def pillars_along(self, axis: int) -> int:
        """The number of pillars along one axis."""
        return round((self.range_m[axis + 3] - self.range_m[axis]) / self.pillar_m[axis])

    def reach_m(self, benchmark: Benchmark) -> tuple[float, ...]:
        """The part of the range where points are used and boxes may be put out."""
        x_m, y_m = benchmark.output_limit_m
        floor_m, ceiling_m = benchmark.box_z_range_m or (-math.inf, math.inf)
        highest_m = x_m, y_m, min(ceiling_m, self.range_m[2] + self.pillar_m[2])
        lowest_m = map(max, self.range_m[:3], (-x_m, -y_m, floor_m))
        return (*lowest_m, *map(min, self.range_m[3:], highest_m))

    @property
    def grid(self) -> tuple[int, int]:
        """The size of the pillar map."""
        return self.pillars_along(1), self.pillars_along(0)

    @property
    def block_sizes(self) -> tuple[tuple[int, int], ...]:
        """The size of each block's output."""
        sizes = [self.grid]
        for block in self.blocks:
            sizes.append(convolved_size(sizes[-1], 3, block.stride, 1))
        return tuple(sizes[1:])

    @property
    def upsampled_sizes(self) -> tuple[tuple[int, int], ...]:
        """The size of each block's output once upsampled; all equal in a valid network."""
        return tuple(
            (rows * block.upsample_stride, columns * block.upsample_stride)
            for block, (rows, columns) in zip(self.blocks, self.block_sizes, strict=True)
        )

    @property
    def cells(self) -> tuple[int, int]:
        """The size of the score, box and confidence maps."""
        size = self.upsampled_sizes[0]
        for shrink in self.shrinks:
            size = convolved_size(size, shrink.kernel, shrink.stride, shrink.padding)
        return size

    @property
    def upsampled_width(self) -> int:
        """Channels of the concatenated blocks."""
        return sum(block.upsample_width for block in self.blocks)

    @property
    def head_width(self) -> int:
        """Channels that the score and box heads read."""
        return self.shrinks[-1].width if self.shrinks else self.upsampled_width

    @property
    def sent_shape(self) -> tuple[int, int, int]:
        """The (y, x, channel) of the feature map that a sensor can send."""
        if self.multi_scale:
            return *self.block_sizes[0], self.blocks[0].width
        return *self.cells, self.head_width

    @property
    def bytes_per_cell(self) -> int:
        """The float32 features that one selected cell carries."""
        return round(FLOAT32_BYTES * math.prod(self.sent_shape) / math.prod(self.cells))


def convolved_size(
    size: tuple[int, int], kernel: int, stride: int, padding: int
) -> tuple[int, int]:
    """The size of a convolution's output."""
    rows, columns = ((side + 2 * padding - kernel) // stride + 1 for side in size)
    return rows, columns


Size = Annotated[int, Field(ge=1, le=8192)]
Small = Annotated[int, Field(ge=0, le=64)]
Step = Annotated[int, Field(ge=1, le=64)]
_Count = Annotated[int, Field(ge=1, lt=2**31)]
Length = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Range = Annotated[tuple[float, ...], Field(min_length=6, max_length=6)]
_Pillar = Annotated[tuple[Length, ...], Field(min_length=3, max_length=3)]


def only(supported: object) -> AfterValidator:
    """A validator for an option of which one value is implemented; None if it must be absent."""
    advice = "leave it out" if supported is None else f"only {supported} is"

    def check(value: object) -> object:
        if value != supported:
            raise ValueError(f"this option is not implemented; {advice}")
        return value

    return AfterValidator(check)


On = Annotated[bool, only(True)]
_Off = Annotated[bool, only(False)]


class Section(BaseModel):
    """A part of a config. Its `unread` keys are known, but change no result."""

    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False)
    unread: ClassVar[tuple[str, ...]] = ()
    prefix: ClassVar[str] = ""  # of its keys in messages

    def require_equal(self, key: str, derived: object) -> None:
        """OpenCOOD states many sizes twice. Where they differ, neither can be trusted."""
        name, stated = self.prefix + key, value_at(self, key)
        if stated is not None and stated != derived:
            raise ValueError(f"{name} is {stated}, but the rest of the file gives {derived}")

    def unknown_keys(self, place: str = "") -> Iterator[str]:
        """Each key that the schema lacks, here or within, and what may have been meant."""
        fields = type(self).model_fields
        for key in self.model_extra or ():
            if key not in self.unread:
                yield f"{place + key!r:.80}{suggestion(key, [*fields, *self.unread])}"
        for key in fields:
            if isinstance(inner := getattr(self, key), Section):
                yield from inner.unknown_keys(f"{place}{key}.")


class _PillarNet(Section):
    num_filters: Annotated[tuple[Size, ...], Field(min_length=1, max_length=1)]
    use_norm: On = True
    use_absolute_xyz: On = True
    with_distance: _Off = False


class _Scatter(Section):
    num_features: Size
    unread = ("grid_size",)  # OpenCOOD derives it again on loading, and so do we


class _Backbone(Section):
    layer_nums: Annotated[tuple[Small, ...], Field(min_length=1, max_length=16)]
    layer_strides: tuple[Step, ...]
    num_filters: tuple[Size, ...]
    upsample_strides: tuple[Step, ...]
    num_upsample_filter: tuple[Size, ...]
    compression: Annotated[int, only(0)] = 0


class _ShrinkHeader(Section):
    kernal_size: Annotated[tuple[Step, ...], Field(max_length=16)]  # OpenCOOD's spelling
    stride: tuple[Step, ...]
    padding: tuple[Small, ...]
    dim: tuple[Size, ...]
    input_dim: Size


class ModelArguments(Section):
    """The keys of `model.args` that every method has."""

    voxel_size: _Pillar
    lidar_range: _Range
    anchor_number: Step
    anchor_num: Step | None = None
    pillar_vfe: _PillarNet
    point_pillar_scatter: _Scatter
    base_bev_backbone: _Backbone
    shrink_header: _ShrinkHeader | None = None
    compression: Annotated[int, only(0)] = 0
    backbone_fix: bool = False
    max_cav: Any = None
    prefix = "model.args."


_Arguments = TypeVar("_Arguments", bound=ModelArguments)


class _Model(Section, Generic[_Arguments]):
    core_method: str  # checked by the registry
    args: _Arguments


class _PreprocessArguments(Section):
    voxel_size: _Pillar
    max_points_per_voxel: Size
    max_voxel_train: _Count
    max_voxel_test: _Count


class _Preprocess(Section):
    core_method: Literal["SpVoxelPreprocessor"]
    args: _PreprocessArguments
    cav_lidar_range: _Range


class _Anchors(Section):
    cav_lidar_range: _Range
    length: Annotated[Length, Field(alias="l")]
    w: Length
    h: Length
    r: tuple[float, ...]
    num: Step
    feature_stride: Step = 2
    unread = ("W", "H", "D", "vw", "vh", "vd")  # OpenCOOD derives these again on loading


class _Targets(Section):
    pos_threshold: _Share
    neg_threshold: _Share
    score_threshold: _Share


class _Postprocess(Section):
    core_method: Literal["VoxelPostprocessor"]
    anchor_args: _Anchors
    target_args: _Targets
    order: Literal["hwl"]
    nms_thresh: _Share
    unread = ("max_num",)


class _DatasetArguments(Section):
    proj_first: On = True
    cur_ego_pose_flag: bool = True  # matters only with simulated delay


_OrEmpty = BeforeValidator(lambda value: value or {})  # OpenCOOD writes [] for no keys


class _Dataset(Section):
    core_method: str  # checked by the registry
    args: Annotated[_DatasetArguments, _OrEmpty] = _DatasetArguments()


class _Training(Section):
    model_config = ConfigDict(extra="ignore")
    max_cav: _Count | None = None


_Absent = Annotated[Any, only(None)]
_FOLDER_KEYS = ("name", "root_dir", "validate_dir", "test_dir")
_TRAINING_KEYS = ("data_augment", "loss", "optimizer", "lr_scheduler")


class OpenCoodConfig(Section, Generic[_Arguments]):
    """A whole `config.yaml`, given the method's keys of `model.args`."""

    model: _Model[_Arguments]
    preprocess: _Preprocess
    postprocess: _Postprocess
    fusion: _Dataset | None = None
    train_params: Annotated[_Training, _OrEmpty] = _Training()
    # With these, forks of OpenCOOD change the sensors, the poses, the points or the ground truth.
    comm_range: _Absent = None
    box_align: _Absent = None
    heter: _Absent = None
    time_delay: _Absent = None
    input_source: Annotated[list[str], only(["lidar"])] = ["lidar"]
    label_type: Literal["lidar"] = "lidar"
    yaml_parser: Literal["load_point_pillar_params"] = "load_point_pillar_params"
    # `infer` says that it does not apply these two, and names its own options.
    unread = ("wild_setting", "noise_setting", *_FOLDER_KEYS, *_TRAINING_KEYS)

    def shared_sizes(self) -> NetworkConfig:
        """The sizes that every method has, if the parts of the config agree."""
        model, post = self.model.args, self.postprocess
        backbone, header, anchors = model.base_bev_backbone, model.shrink_header, post.anchor_args
        blocks = _side_by_side(
            "model.args.base_bev_backbone",
            backbone.layer_strides,
            backbone.layer_nums,
            backbone.num_filters,
            backbone.upsample_strides,
            backbone.num_upsample_filter,
        )
        lists = (header.kernal_size, header.stride, header.padding, header.dim) if header else ()
        shrinks = _side_by_side("model.args.shrink_header", *lists)
        config = NetworkConfig(
            range_m=self.preprocess.cav_lidar_range,
            pillar_m=self.preprocess.args.voxel_size,
            max_points_per_pillar=self.preprocess.args.max_points_per_voxel,
            max_pillars=self.preprocess.args.max_voxel_test,
            max_pillars_in_training=self.preprocess.args.max_voxel_train,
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
        repeated = {
            "model.args.lidar_range": config.range_m,
            "postprocess.anchor_args.cav_lidar_range": config.range_m,
            "model.args.voxel_size": config.pillar_m,
            "model.args.anchor_number": len(anchors.r),
            "model.args.anchor_num": len(anchors.r),
            "postprocess.anchor_args.num": len(anchors.r),
            "model.args.point_pillar_scatter.num_features": config.pillar_width,
            "model.args.shrink_header.input_dim": config.upsampled_width,
        }
        for key, derived in repeated.items():
            self.require_equal(key, derived)
        return config


def value_at(document: object, key: str) -> Any:
    """The value at a key like `model.args.compression` of a config, checked or not; else None."""
    for part in key.split("."):
        document = dict(document).get(part) if isinstance(document, dict | Section) else None
    return document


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
