"""Each benchmark's ranges and limits, as data.

A range is the lowest x, y, z and then the highest, in metres, and includes its limits.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from tamp._arrays import Bools, Floats

_OWN_CAR_M = (-1.95, -1.1, 2.95, 1.1)
_V2V4REAL_PLUGIN_RANGE_M = (-200.0, -200.0, -8.0, 200.0, 200.0, 0.0)


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """The rules under which a benchmark's published AP was measured.

    `dataclasses.asdict` gives JSON, and `Benchmark(**that)` an equal object.

    Attributes:
        name: "rcooper", "opv2v", "v2xset" or "v2v4real".
        on_vehicle: The receiver is a car's LiDAR, not a roadside one.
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

    def __post_init__(self) -> None:
        for name in ("own_car_m", "point_range_m", "truth_range_m", "box_z_range_m"):
            if (values := getattr(self, name)) is not None:  # JSON gives lists
                object.__setattr__(self, name, tuple(map(float, values)))

    @property
    def output_limit_m(self) -> tuple[float, float]:
        """The farthest |x| and |y| that a box may reach."""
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
        whole: Bools = inside.all(axis=(1, 2))  # type: ignore[assignment,unused-ignore]
        return whole

    def with_truth_range(self, range_m: tuple[float, ...]) -> Benchmark:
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
    ) -> Benchmark:
        """The rules that the benchmark's own code applies to one checkpoint.

        Args:
            fusion: What the sensors share: features, points or boxes.
            point_range_m: The checkpoint's `cav_lidar_range`.
            max_sensors: Its `max_cav`.
            v2v4real_plugin: It was scored with RCooper's V2V4Real plugin, not its OpenCOOD one.
                The other benchmarks have one code base each.

        Returns:
            The rules for `Dataset.under`.
        """
        rules, v2v4real_code = self, self.name == V2V4REAL.name
        if v2v4real_plugin and not self.on_vehicle:
            rules, v2v4real_code = self._in_v2v4real_plugin(masked=fusion != "late"), True
        crops_sensors = v2v4real_code and fusion == "intermediate"
        crop: Literal["none", "before_union"] = "before_union" if crops_sensors else "none"
        return replace(
            rules,
            point_range_m=point_range_m,
            max_sensors=max_sensors,
            drops_distant_sensors=not v2v4real_code or fusion == "intermediate",
            drops_empty_sensors=crops_sensors,
            truth_in_sensor_frame=fusion == "late",
            truth_crop="after_union" if fusion == "early" else crop,
        )

    def _in_v2v4real_plugin(self, *, masked: bool) -> Benchmark:
        range_m = self.truth_range_m if self.truth_range_given else _V2V4REAL_PLUGIN_RANGE_M
        return replace(
            self,
            own_car_m=_OWN_CAR_M if masked else None,
            truth_range_m=range_m,
            truth_corners=2,
            max_extent_m=None,
            box_z_range_m=None,
        )


RCOOPER = Benchmark(
    name="rcooper",
    communication_range_m=200.0,
    truth_range_m=(-200.0, -200.0, -20.0, 200.0, 200.0, 0.0),
    max_extent_m=6.0,
    box_z_range_m=(-8.0, 1.0),
)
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
)
