"""The keys of an OpenCOOD config. A key or value that is not listed here is refused by name."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

_Size = Annotated[int, Field(ge=1, le=8192)]
_Small = Annotated[int, Field(ge=0, le=64)]
_Step = Annotated[int, Field(ge=1, le=64)]
_Count = Annotated[int, Field(ge=1, lt=2**31)]
_Length = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, le=1)]
_Range = Annotated[tuple[float, ...], Field(min_length=6, max_length=6)]
_Pillar = Annotated[tuple[_Length, ...], Field(min_length=3, max_length=3)]


def _only(supported: object) -> AfterValidator:
    def check(value: object) -> object:
        if value != supported:
            raise ValueError(f"this option is not implemented; only {supported} is")
        return value

    return AfterValidator(check)


_On = Annotated[bool, _only(True)]
_Off = Annotated[bool, _only(False)]


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class _PillarNet(_Section):
    num_filters: Annotated[tuple[_Size, ...], Field(min_length=1, max_length=1)]
    use_norm: _On = True
    use_absolute_xyz: _On = True
    with_distance: _Off = False


class _Scatter(_Section):
    num_features: _Size
    grid_size: Any = None  # OpenCOOD derives it again on loading, and so do we


class _Backbone(_Section):
    layer_nums: Annotated[tuple[_Small, ...], Field(min_length=1, max_length=16)]
    layer_strides: tuple[_Step, ...]
    num_filters: tuple[_Size, ...]
    upsample_strides: tuple[_Step, ...]
    num_upsample_filter: tuple[_Size, ...]


class _ShrinkHeader(_Section):
    kernal_size: Annotated[tuple[_Step, ...], Field(max_length=16)]  # OpenCOOD's spelling
    stride: tuple[_Step, ...]
    padding: tuple[_Small, ...]
    dim: tuple[_Size, ...]
    input_dim: _Size


class _Smoothing(_Section):
    k_size: _Step
    c_sigma: _Length = 1.0


class _Communication(_Section):
    round: Annotated[int, _only(1)] = 1
    threshold: float | None = None  # the levels of a run take its place
    gaussian_smooth: _Smoothing | None = None


class _Fusion(_Section):
    multi_scale: bool
    fully: bool = False
    communication: _Communication
    in_channels: _Size | None = None
    layer_nums: tuple[_Small, ...] | None = None
    num_filters: tuple[_Size, ...] | None = None
    voxel_size: Any = None
    downsample_rate: Any = None


class _ModelArguments(_Section):
    voxel_size: _Pillar
    lidar_range: _Range
    anchor_number: _Step
    head_dim: _Size
    pillar_vfe: _PillarNet
    point_pillar_scatter: _Scatter
    base_bev_backbone: _Backbone
    shrink_header: _ShrinkHeader | None = None
    where2comm_fusion: _Fusion
    compression: Annotated[int, _only(0)] = 0
    backbone_fix: bool = False
    max_cav: Any = None


class _Model(_Section):
    core_method: Literal["point_pillar_where2comm"]
    args: _ModelArguments


class _PreprocessArguments(_Section):
    voxel_size: _Pillar
    max_points_per_voxel: _Size
    max_voxel_train: _Count
    max_voxel_test: _Count


class _Preprocess(_Section):
    core_method: Literal["SpVoxelPreprocessor"]
    args: _PreprocessArguments
    cav_lidar_range: _Range


class _Anchors(_Section):
    cav_lidar_range: _Range
    length: Annotated[_Length, Field(alias="l")]
    w: _Length
    h: _Length
    r: tuple[float, ...]
    num: _Step
    feature_stride: _Step = 2
    # OpenCOOD derives these six again on loading.
    W: Any = None
    H: Any = None
    D: Any = None
    vw: Any = None
    vh: Any = None
    vd: Any = None


class _Targets(_Section):
    pos_threshold: _Share
    neg_threshold: _Share
    score_threshold: _Share


class _Postprocess(_Section):
    core_method: Literal["VoxelPostprocessor"]
    anchor_args: _Anchors
    target_args: _Targets
    order: Literal["hwl"]
    nms_thresh: _Share
    max_num: Any = None


class _DatasetArguments(_Section):
    proj_first: _On = True
    cur_ego_pose_flag: bool = True  # matters only with simulated delay


class _Dataset(_Section):
    core_method: Literal["IntermediateFusionDataset"]
    args: Annotated[_DatasetArguments, BeforeValidator(lambda value: value or {})] = (
        _DatasetArguments()
    )


class _Noise(_Section):
    model_config = ConfigDict(extra="ignore")  # the other keys tune these two
    delay: Annotated[_Off, Field(alias="async")] = False
    loc_err: _Off = False


class OpenCoodConfig(_Section):
    """A whole `config.yaml`."""

    model: _Model
    preprocess: _Preprocess
    postprocess: _Postprocess
    fusion: _Dataset | None = None
    wild_setting: _Noise | None = None
    yaml_parser: Literal["load_point_pillar_params"] = "load_point_pillar_params"
    # These say how the weights were trained, not what they compute.
    name: Any = None
    root_dir: Any = None
    validate_dir: Any = None
    test_dir: Any = None
    train_params: Any = None
    data_augment: Any = None
    loss: Any = None
    optimizer: Any = None
    lr_scheduler: Any = None
