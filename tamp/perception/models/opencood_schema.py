"""The keys of an OpenCOOD config. A value that is not implemented is refused by name."""

from typing import Annotated, Any, Generic, Literal, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

USE_CHECKOUT = "`tamp infer --opencood CHECKOUT` runs a model with the code that trained it"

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
    """A part of a config, of whose unknown keys `network_config` warns."""

    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False)


class _PillarNet(Section):
    num_filters: Annotated[tuple[Size, ...], Field(min_length=1, max_length=1)]
    use_norm: On = True
    use_absolute_xyz: On = True
    with_distance: _Off = False


class _Scatter(Section):
    num_features: Size
    grid_size: Any = None  # OpenCOOD derives it again on loading, and so do we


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
    # OpenCOOD derives these six again on loading.
    W: Any = None
    H: Any = None
    D: Any = None
    vw: Any = None
    vh: Any = None
    vd: Any = None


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
    max_num: Any = None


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


class OpenCoodConfig(Section, Generic[_Arguments]):
    """A whole `config.yaml`, given the method's keys of `model.args`."""

    model: _Model[_Arguments]
    preprocess: _Preprocess
    postprocess: _Postprocess
    fusion: _Dataset | None = None
    wild_setting: Any = None  # never applied; `infer` says so, and names its own options
    noise_setting: Any = None
    train_params: Annotated[_Training, _OrEmpty] = _Training()
    # With these, forks of OpenCOOD change the sensors, the poses, the points or the ground truth.
    comm_range: _Absent = None
    box_align: _Absent = None
    heter: _Absent = None
    time_delay: _Absent = None
    input_source: Annotated[list[str], only(["lidar"])] = ["lidar"]
    label_type: Literal["lidar"] = "lidar"
    yaml_parser: Literal["load_point_pillar_params"] = "load_point_pillar_params"
    # These say how the weights were trained, not what they compute.
    name: Any = None
    root_dir: Any = None
    validate_dir: Any = None
    test_dir: Any = None
    data_augment: Any = None
    loss: Any = None
    optimizer: Any = None
    lr_scheduler: Any = None


def require_equal(key: str, stated: object, derived: object) -> None:
    """OpenCOOD states many sizes twice. Where they differ, neither can be trusted."""
    if stated is not None and stated != derived:
        raise ValueError(f"{key} is {stated}, but the rest of the file gives {derived}")


def value_at(document: object, key: str) -> Any:
    """The value at a key like `model.args.compression` of an unchecked config, or None."""
    for part in key.split("."):
        document = document.get(part) if isinstance(document, dict) else None
    return document
