"""Each benchmark's ranges and limits, as data."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """The rules under which a benchmark's published AP was measured, in the receiver's frame."""

    name: str
    communication_range_m: float  # from the receiver, in x and y
    truth_range_m: tuple[float, ...]  # lowest x, y, z, then highest, for all of a true box
    max_extent_m: float  # of a detection, along x and along y, before NMS
    box_z_range_m: tuple[float, float]  # of a detection's corners, before NMS
    output_limit_m: tuple[float, float]  # of a detection's corners in |x| and |y|, after NMS


RCOOPER = Benchmark(
    name="rcooper",
    communication_range_m=200.0,
    truth_range_m=(-200.0, -200.0, -20.0, 200.0, 200.0, 0.0),
    max_extent_m=6.0,
    box_z_range_m=(-8.0, 1.0),
    output_limit_m=(200.0, 200.0),
)
