"""The rules in force when one checkpoint runs on one dataset. Needs no torch."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.data.dataset import Frame
from tamp.perception.extension import code_sha256, is_built_in
from tamp.perception.levels import BOXES, CONFIDENCE, DetectorSettings, Level, Plugin, Receiver

if TYPE_CHECKING:
    from tamp.perception.models.checkpoint import Checkpoint

_SENDERS = {Receiver.EGO: "all sensors but the receiver", Receiver.EDGE: "all sensors"}


@dataclass(frozen=True, kw_only=True)
class MethodRules:
    """What decides a run's sensors, ground truth, boxes and bytes, besides the weights."""

    method: str  # its name in the registry
    volume_counting: Mapping[str, Any]  # `formula`, and its inputs by name, as plain data
    benchmark: Benchmark = RCOOPER  # for `Dataset.under`
    plugin: Plugin = Plugin.OPENCOOD
    plugin_guessed: bool = False
    no_fusion: bool = False
    has_levels: bool = False  # if not, there is one result a frame, at threshold 0
    own_frames: bool = False  # whether each sensor's points stay in its own frame
    bytes_per_cell: int | None = None  # None unless cells are sent
    range_m: tuple[float, ...] | None = None  # where it can detect, if that is one box of space
    codec: str | None = None  # as the settings name them
    selection: str = CONFIDENCE
    code_sha256: str | None = None  # of the user's own method, codec and selection rule, if any

    def load(self, frame: Frame) -> tuple[list[NDArray[np.float32]], Floats | None]:
        """Read what `Detector.prepare` takes.

        Args:
            frame: Of a dataset under `benchmark`.

        Returns:
            An (N, 4) cloud for each sensor that takes part. With `own_frames` also the transforms
            (sensor, 4, 4) from these to the receiver's frame; otherwise None.
        """
        if frame.benchmark != self.benchmark:
            raise InputError(
                f"{frame.cloud_paths[0]}: this frame is not under the detector's rules. Give the "
                "detector rules=method_rules(checkpoint, dataset.benchmark), and take the frames "
                "from dataset.under(rules.benchmark)"
            )
        if self.own_frames:
            return frame.load_sensor_points(), frame.receiver_from_sensor()
        return frame.load_points(), None

    def require_levels(self, levels: Iterable[Level]) -> None:
        """Refuse thresholds and volumes where there is nothing to choose.

        Args:
            levels: What is asked for. Threshold 0, which sends all there is, always passes.
        """
        if not self.has_levels and any(level.threshold != 0 for level in levels):
            why = (
                "with --no-fusion nothing is sent"
                if self.no_fusion
                else f"the method {self.method} has one volume unless it has a --codec"
            )
            raise InputError(f"{why}, so leave out --thresholds and --volumes-mb")


def method_rules(
    checkpoint: "Checkpoint",
    benchmark: Benchmark = RCOOPER,
    settings: DetectorSettings | None = None,
) -> MethodRules:
    """Settle the rules, and warn of a guessed plugin or of a range made for another sensor.

    Args:
        checkpoint: From `load_checkpoint`.
        benchmark: The dataset's own: `Dataset.benchmark`.
        settings: Of these, `plugin`, `no_fusion`, `keep_intensity`, `receiver`, `codec` and
            `selection` count.

    Returns:
        The rules, for `Detector` and for `Dataset.under`.
    """
    settings = DetectorSettings.of(settings, {})
    method, config = checkpoint.method, checkpoint.config
    _check_range(checkpoint, benchmark)
    plugin, guessed = _plugin(checkpoint, benchmark, settings.plugin)
    own_code = _check_link(checkpoint, settings)
    # A user's subclass meets the sensors and the ground truth of the method that it changes.
    names = [vars(base).get("name") for base in method.__mro__]
    if not set(names) & set(benchmark.all_sensor_methods):
        benchmark = benchmark.for_method(
            method.fusion,
            point_range_m=config.range_m,
            max_sensors=checkpoint.max_sensors,
            v2v4real_plugin=plugin == Plugin.V2V4REAL,
        )
    if settings.keep_intensity:
        benchmark = replace(benchmark, keep_intensity=True)
    if checkpoint.trained_with_intensity is (not benchmark.keep_intensity):
        trained, run = ("without", "with") if benchmark.keep_intensity else ("with", "without")
        warn(
            f"{checkpoint.path}: was trained {trained} the points' intensity, and is run {run} it; "
            "on RCooper --intensity keeps it, and vehicle datasets always do"
        )
    if config.max_extent_m != RCOOPER.max_extent_m:  # no file sets it, but a program may
        benchmark = replace(benchmark, max_extent_m=config.max_extent_m)
    own_frames = method.fusion == "late"
    counting = _counting_of(checkpoint, benchmark, settings)
    return MethodRules(
        method=method.name,
        volume_counting=counting,
        benchmark=benchmark,
        plugin=plugin,
        plugin_guessed=guessed,
        no_fusion=settings.no_fusion,
        has_levels=(method.has_levels or bool(settings.codec)) and not settings.no_fusion,
        own_frames=own_frames,
        bytes_per_cell=counting.get("bytes_per_cell"),
        range_m=None if own_frames and not settings.no_fusion else config.reach_m(benchmark),
        codec=settings.codec,
        selection=settings.selection,
        code_sha256=own_code,
    )


def _check_link(checkpoint: "Checkpoint", settings: DetectorSettings) -> str | None:
    """Refuse a codec, a rule or a user's code that would not run; else hash the user's code."""
    # These need torch, which reading a run's rules must not.
    from tamp.perception.codecs.registry import find_codec
    from tamp.perception.models.method import FeatureFusion
    from tamp.perception.selection import find_selection

    method, codec = checkpoint.method, find_codec(settings.codec)
    selects = (method.has_levels or codec) and settings.codec != BOXES and not settings.no_fusion
    if settings.codec and method.fusion == "early":
        raise InputError(f"{method.name} fusion sends points, which no --codec codes")
    if selects and not issubclass(method, FeatureFusion):
        raise InputError(
            f"the method {method.name} has no feature map to select from or to code: use --codec "
            "boxes or, for a method of your own, subclass FeatureFusion"
        )
    if selects and any("predict" in vars(base) for base in method.__mro__ if not is_built_in(base)):
        raise InputError(
            f"the method {method.name} defines `predict`, but levels and codecs run `encode` and "
            "`fuse` in its place; override those"
        )
    if settings.codec_step is not None and not (codec and codec.has_step):
        raise InputError(f"--codec {settings.codec} has no step, so leave out --codec-step")
    if settings.selection != CONFIDENCE and not selects:
        raise InputError("no cells are chosen with this method and codec, so leave out --selection")
    return code_sha256([method, codec, find_selection(settings.selection)])


def volume_counting(
    size_bytes: int, receiver: Receiver, unit: str = "cell", counted: str = "the selected cells"
) -> dict[str, Any]:
    """Say how a frame's volume is counted. The defaults are Where2comm's."""
    size = f"bytes_per_{unit}"
    return {
        "formula": f"volume_bytes = {size} x ({counted}), summed over the senders",
        size: size_bytes,
        "senders": _SENDERS[receiver],
        "number_format": "float32, with no compression, indices or headers",
    }


def _check_range(checkpoint: "Checkpoint", benchmark: Benchmark) -> None:
    """A roadside LiDAR looks down on all traffic; a car's is level with it."""
    floor_m, top_m = checkpoint.config.range_m[2::3]
    if (top_m > 0) != benchmark.on_vehicle:
        mounts = "by the road", "on a car"
        warn(
            f"{checkpoint.path}: its range, z from {floor_m:g} to {top_m:g} m, suits a LiDAR "
            f"{mounts[top_m > 0]}, but the rules in force are {benchmark.name}'s, for one "
            f"{mounts[benchmark.on_vehicle]}; check that checkpoint and dataset belong together"
        )


def _plugin(
    checkpoint: "Checkpoint", benchmark: Benchmark, asked: Plugin | None
) -> tuple[Plugin, bool]:
    """The plugin in force, and whether it is a guess."""
    method = checkpoint.method
    if len(benchmark.code_bases) == 1:
        [own] = map(Plugin, benchmark.code_bases)
        if asked not in (None, own):
            raise InputError(f"--plugin {asked} is for RCooper; {benchmark.name} has its own rules")
        return own, False
    if asked is not None:
        if asked not in method.plugins:
            raise InputError(f"{checkpoint.path}: RCooper's {asked} plugin has no {method.name}")
        return asked, False
    plugin, evidence = method.plugin_of(checkpoint.opencood_config)
    if evidence:
        warn(
            f"{checkpoint.path}: taken to come from RCooper's {plugin} plugin, only because "
            f"{evidence}. The plugins differ in points, boxes and ground truth; --plugin chooses"
        )
    return plugin, evidence is not None


def _counting_of(
    checkpoint: "Checkpoint", benchmark: Benchmark, settings: DetectorSettings
) -> dict[str, Any]:
    if settings.no_fusion:
        return {"formula": "volume_bytes = 0: the receiver detects alone"}
    if settings.codec:
        return {
            "formula": "volume_bytes = the length of each message, summed over the senders",
            "codec": settings.codec,
            "senders": _SENDERS[settings.receiver],
            "not_charged": "the calibration, which is shared once, and the network's own framing",
        }
    method, config = checkpoint.method, checkpoint.config
    size = method.bytes_per_unit(config, benchmark.keep_intensity)
    counting = volume_counting(size, settings.receiver, method.unit, method.counted)
    if method.unit == "cell":
        *pixels, channels = config.sent_shape
        counting |= {
            "cells_per_map": math.prod(config.cells),
            "pixels_per_cell": math.prod(pixels) / math.prod(config.cells),
            "channels": channels,
        }
    if method.has_levels:
        counting["not_charged"] = "the cells' positions, and the pixels on the resized mask's rim"
    return counting
