"""Each benchmark's ranges and limits, as data.

A range is the lowest x, y, z and then the highest, in metres, and includes its limits.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

from tamp._arrays import Bools, Floats

_FUSIONS = ("intermediate", "early", "late")
_OWN_CAR_M = (-1.95, -1.1, 2.95, 1.1)
# A run stores the rules that were applied, and not how they were chosen. Pydantic reads this key.
_NOT_STORED = {"exclude": True}


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """The rules under which a benchmark's published AP was measured.

    `dataclasses.asdict` gives JSON, and `Benchmark(**that)` an equal object.

    Attributes:
        name: Like "rcooper" or "opv2v".
        on_vehicle: The receiver rides on a vehicle: it moves, and is level with the traffic.
        communication_range_m: From the receiver, in the world's x and y.
        drops_distant_sensors: A sensor beyond that range takes no part in the frame.
        max_sensors: Only the first so many take part (OpenCOOD's `max_cav`).
        drops_empty_sensors: A sensor with no point in `point_range_m` takes no part.
        own_car_m: Lowest x, y and highest x, y of the points dropped in each sensor's own frame.
        keep_intensity: The network sees the files' intensity, not 1.
        point_range_m: What the network sees (OpenCOOD's `cav_lidar_range`).
        truth_range_m: Where a label counts. In x and y it also bounds, last, all corners of true
            boxes and of detections in the receiver's frame.
        truth_range_given: The user chose that range, so no method changes it.
        truth_corners: How many of a label's eight corners must lie in a range.
        truth_in_sensor_frame: A label is tested in its own sensor's frame, not the receiver's.
        truth_crop: Whether labels are tested against `point_range_m` too: before the union by
            track id, or after it.
        max_extent_m: Of a detection, along x and along y, before NMS.
        box_z_range_m: Of a detection's corners, before NMS.
        union_iou: If set, the union is by place and not by track id: a label is added if its
            bird's-eye IoU with each label of the sensors before it is at most this.
        max_intensity: Files that exceed it get a warning, where intensity is kept.
        code_bases: For each code base that scores the benchmark, "opencood" or "v2v4real", the
            fields that it changes for "intermediate", "early" or "late" fusion. With two,
            `--plugin` chooses. By default no kind of fusion changes anything.
        all_sensor_methods: Names of methods that take the rules as they stand, with no `max_cav`.
    """

    name: str
    on_vehicle: bool = False
    communication_range_m: float
    drops_distant_sensors: bool = False
    max_sensors: int | None = None
    drops_empty_sensors: bool = False
    own_car_m: tuple[float, ...] | None = None
    keep_intensity: bool = False
    point_range_m: tuple[float, ...] | None = None
    truth_range_m: tuple[float, ...]
    truth_range_given: bool = False
    truth_corners: int = 8
    truth_in_sensor_frame: bool = False
    truth_crop: Literal["none", "before_union", "after_union"] = "none"
    max_extent_m: float | None
    box_z_range_m: tuple[float, float] | None
    union_iou: float | None = None
    max_intensity: float | None = field(default=None, compare=False, metadata=_NOT_STORED)
    code_bases: Mapping[str, Mapping[str, Mapping[str, Any]]] = field(
        default_factory=lambda: {"opencood": {}}, compare=False, repr=False, metadata=_NOT_STORED
    )
    all_sensor_methods: tuple[str, ...] = field(default=(), compare=False, metadata=_NOT_STORED)

    def __post_init__(self) -> None:
        for name in ("own_car_m", "point_range_m", "truth_range_m", "box_z_range_m"):
            if (values := getattr(self, name)) is not None:  # JSON gives lists
                object.__setattr__(self, name, tuple(map(float, values)))

    @property
    def output_limit_m(self) -> tuple[float, float]:
        """How far from the receiver a box may reach, along x and along y."""
        x0, y0, _, x1, y1, _ = self.truth_range_m
        return max(-x0, x1), max(-y0, y1)

    def within_xy(self, corners_m: Floats) -> Bools:
        """The last test of a detection, after NMS.

        Args:
            corners_m: (N, 8, 3) in the receiver's frame.

        Returns:
            (N,) whether all of a box's corners lie in the truth range's x and y.
        """
        xy_m = corners_m[..., :2]
        inside = (xy_m >= self.truth_range_m[:2]) & (xy_m <= self.truth_range_m[3:5])
        return inside.all(axis=(1, 2))  # type: ignore[return-value,unused-ignore]

    def with_truth_range(self, range_m: tuple[float, ...]) -> Self:
        """Put the user's truth range in place of the benchmark's.

        Args:
            range_m: In the receiver's frame.

        Returns:
            The rules with that range. Where it reaches further in z, detections may follow.
        """
        z_range_m = self.box_z_range_m
        if z_range_m is not None:
            low, high = z_range_m
            z_range_m = (
                min(low, range_m[2]) if range_m[2] < self.truth_range_m[2] else low,
                max(high, range_m[5]) if range_m[5] > self.truth_range_m[5] else high,
            )
        return replace(self, truth_range_m=range_m, truth_range_given=True, box_z_range_m=z_range_m)

    def for_method(
        self,
        fusion: Literal["intermediate", "early", "late"],
        *,
        point_range_m: tuple[float, ...],
        max_sensors: int | None,
        v2v4real_plugin: bool = False,
    ) -> Self:
        """The rules that the benchmark's own code applies to one checkpoint.

        Args:
            fusion: What the sensors share: features, points or boxes.
            point_range_m: The checkpoint's `cav_lidar_range`.
            max_sensors: Its `max_cav`.
            v2v4real_plugin: Take the "v2v4real" entry of `code_bases`, if it has one.

        Returns:
            The rules for `Dataset.under`.
        """
        in_v2v4real = v2v4real_plugin and "v2v4real" in self.code_bases
        code_base = "v2v4real" if in_v2v4real else next(iter(self.code_bases))
        by_fusion = self.code_bases[code_base]
        # Every kind of fusion starts from today's values, so that a second call undoes the first.
        before = {name: getattr(self, name) for changes in by_fusion.values() for name in changes}
        by_fusion = {kind: before | dict(by_fusion.get(kind, {})) for kind in _FUSIONS}
        changes = {"point_range_m": point_range_m, "max_sensors": max_sensors, **by_fusion[fusion]}
        if self.truth_range_given:
            changes["truth_range_m"] = self.truth_range_m
        return replace(self, code_bases={**self.code_bases, code_base: by_fusion}, **changes)


_OPENCOOD_CODE: dict[str, dict[str, Any]] = {
    "intermediate": {},
    "early": {"truth_crop": "after_union"},
    "late": {"truth_in_sensor_frame": True},
}
_ALL_SENSORS = {"drops_distant_sensors": False, "drops_empty_sensors": False}
_V2V4REAL_CODE: dict[str, dict[str, Any]] = {
    "intermediate": {
        "drops_distant_sensors": True,
        "drops_empty_sensors": True,
        "truth_crop": "before_union",
    },
    "early": _ALL_SENSORS | {"truth_crop": "after_union"},
    "late": _ALL_SENSORS | {"truth_crop": "none", "truth_in_sensor_frame": True},
}
_RCOOPER_V2V4REAL_PLUGIN = {
    "truth_range_m": (-200.0, -200.0, -8.0, 200.0, 200.0, 0.0),
    "truth_corners": 2,
    "max_extent_m": None,
    "box_z_range_m": None,
}

RCOOPER = Benchmark(
    name="rcooper",
    communication_range_m=200.0,
    truth_range_m=(-200.0, -200.0, -20.0, 200.0, 200.0, 0.0),
    max_extent_m=6.0,
    box_z_range_m=(-8.0, 1.0),
    code_bases={
        "opencood": {
            kind: changes | {"drops_distant_sensors": True}
            for kind, changes in _OPENCOOD_CODE.items()
        },
        "v2v4real": {
            kind: changes
            | _RCOOPER_V2V4REAL_PLUGIN
            | {"own_car_m": None if kind == "late" else _OWN_CAR_M}
            for kind, changes in _V2V4REAL_CODE.items()
        },
    },
    all_sensor_methods=("where2comm",),
)
RCOOPER_VALIDATION = {  # by scene, the numbers of its published validation sequences
    "106-105": {1, 6, 9, 20, 22, 27, 31, 33, 40, 44, 51, 56, 65, 68},
    "116-115": {
        *(1, 3, 8, 11, 12, 17, 20, 23, 26, 28, 31, 45, 61, 69, 70, 75, 83, 84, 89, 91, 96),
        *(101, 107, 117, 118, 124, 130, 140, 141, 155, 159, 165, 166, 170),
    },
    "117-118-120-119": {2, 5, 12, 15, 21, 31, 32},
    "136-137-138-139": {0, 4},
}
OPV2V = Benchmark(
    name="opv2v",
    on_vehicle=True,
    communication_range_m=70.0,
    drops_distant_sensors=True,
    max_sensors=7,
    own_car_m=_OWN_CAR_M,
    keep_intensity=True,
    truth_range_m=(-140.0, -40.0, -3.0, 140.0, 40.0, 1.0),
    max_extent_m=6.0,
    box_z_range_m=(-3.0, 1.0),
    max_intensity=1.0,
    code_bases={"opencood": _OPENCOOD_CODE},
)
V2XSET = replace(OPV2V, name="v2xset")
V2V4REAL = replace(
    OPV2V,
    name="v2v4real",
    drops_empty_sensors=True,
    point_range_m=(-140.8, -38.4, -5.0, 140.8, 38.4, 3.0),  # that of its published configs
    truth_range_m=(-100.0, -40.0, -5.0, 100.0, 40.0, 3.0),
    truth_corners=2,
    truth_crop="before_union",
    max_extent_m=None,
    box_z_range_m=None,
    code_bases={"v2v4real": _V2V4REAL_CODE},
)
DAIR_V2X = replace(  # HEAL's LiDAROnly configs, with 1 m more above and below for the labels
    OPV2V,
    name="dair-v2x",
    communication_range_m=100.0,
    point_range_m=(-102.4, -51.2, -3.5, 102.4, 51.2, 1.5),
    truth_range_m=(-102.4, -51.2, -4.5, 102.4, 51.2, 2.5),
    union_iou=0.05,
    code_bases={"opencood": {}},
)
