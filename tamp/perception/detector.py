"""One frame's points to its detections, by any registered method."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import torch

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.data.dataset import Frame
from tamp.perception.engines.runner import Runner
from tamp.perception.levels import BOXES, Audit, Detections, DetectorSettings, Engine, Level
from tamp.perception.link import BoxesBySensor, Link, Message, pack_boxes, unpack_boxes
from tamp.perception.models.boxes import ScoredBoxes, anchor_boxes, candidate_boxes, suppress
from tamp.perception.models.checkpoint import Checkpoint
from tamp.perception.models.rules import MethodRules, method_rules
from tamp.perception.models.stages import Cloud, Pillars, Prediction, make_pillars
from tamp.perception.selection import first_sender, spread_thresholds

_CALIBRATION_FRAMES = 8


@dataclass(frozen=True)
class PreparedFrame(Pillars):
    """The network's input, and what else its boxes and bytes depend on."""

    sensors: int
    units: list[int] | None  # as `Method.arrange` counted them
    receiver_from_sensor: Floats | None  # (cloud, 4, 4), if the clouds are in their own frames


class Detector:
    """A checkpoint on a device, ready for frames.

    Args:
        checkpoint: From `load_checkpoint`.
        rules: From `method_rules`, with the same checkpoint and settings; if None, RCooper's.
        settings: How to run it; the defaults if None.
        **options: Fields of `DetectorSettings`, which win over `settings`.

    Example:
        >>> detector = Detector(load_checkpoint("corridor_where2comm"), codec="transform")
        >>> prepared = detector.prepare(frame.load_points())
        >>> detector.calibrate([prepared])
        >>> messages = detector.send(prepared, Level(volume_mb=0.096))
        >>> found = detector.receive(prepared, messages)
    """

    _plain = False

    def __init__(
        self,
        checkpoint: Checkpoint,
        *,
        rules: MethodRules | None = None,
        settings: DetectorSettings | None = None,
        **options: Any,
    ) -> None:
        self.settings = settings = DetectorSettings.of(settings, options)
        self.rules = rules or method_rules(checkpoint, settings=settings)
        if (
            (self.rules.method, self.rules.no_fusion)
            != (checkpoint.method.name, settings.no_fusion)
            or (self.rules.codec, self.rules.selection) != (settings.codec, settings.selection)
            or settings.keep_intensity > self.rules.benchmark.keep_intensity
            or settings.plugin not in (None, self.rules.plugin)
        ):
            raise InputError("rules: these were made for another method or other settings")
        self.config, self.receiver = checkpoint.config, settings.receiver
        self._method, self._anchors = checkpoint.method, anchor_boxes(self.config)
        self._first, benchmark = first_sender(self.receiver), self.rules.benchmark
        self._unit_bytes = self._method.bytes_per_unit(self.config, benchmark.keep_intensity)
        self._link = Link(checkpoint, settings, self._unit_bytes)
        self.device = self._link.device
        self._runner = Runner(checkpoint, settings, self._link, plain=self._plain)

    @property
    def engine(self) -> Engine:
        """The engine in use; `auto` while an accelerator is timing both."""
        return self._runner.choice.engine

    @property
    def engine_reason(self) -> str:
        """The timings or the failure that decided the engine; empty if there was no choice."""
        return self._runner.choice.reason

    @property
    def audit(self) -> Audit | None:
        """What exact frames showed of the shortcut of `fast`; None if there is no shortcut."""
        shortcut = self._runner.shortcut
        if shortcut and (self.engine != Engine.DENSE or shortcut.audit.frames):
            return shortcut.audit
        return None

    @property
    def needs_calibration(self) -> bool:
        """Whether the codec still waits for `calibrate`, or for a stored `calibration`."""
        return self._link.calibrates and not self._link.calibration

    @property
    def calibration(self) -> bytes:
        """What senders and receiver share beforehand; empty if nothing. Assign it to restore it."""
        return self._link.calibration

    @calibration.setter
    def calibration(self, stored: bytes) -> None:
        self._link.restore(stored)

    def calibrate(self, frames: Iterable[PreparedFrame]) -> None:
        """Fit the codec to these weights and scenes, with no labels. Some codecs need nothing.

        Args:
            frames: From `prepare`, with traffic in them. One is enough; eight are used at most.
        """
        if self._link.calibrates:
            if not (sample := list(islice(frames, _CALIBRATION_FRAMES))):
                raise InputError("calibrate: needs at least one frame")
            self._link.calibrate(self._runner.samples(sample))

    def drop_shortcut(self) -> None:
        """Be exact from here on, whatever `fast` says."""
        if shortcut := self._runner.shortcut:
            shortcut.dropped = True

    def prepare(
        self, points: Sequence[Cloud], receiver_from_sensor: Floats | None = None
    ) -> PreparedFrame:
        """Do the host's work on one frame. Other threads may call this while `detect` runs.

        Args:
            points: One (N, 4) cloud a sensor, the receiver's first, in the receiver's frame.
            receiver_from_sensor: For late fusion alone: (sensor, 4, 4). Each cloud is then in
                its sensor's own frame.

        Returns:
            What `detect` takes.
        """
        used = 1 if self.rules.no_fusion else len(points)
        poses = receiver_from_sensor
        if self.rules.own_frames and (used > 1 if poses is None else len(poses) != len(points)):
            raise InputError(
                "late fusion needs each cloud in its sensor's own frame, and a transform for "
                "each; use prepare_frame(frame)"
            )
        if poses is not None and not self.rules.own_frames:
            raise InputError(f"{self.rules.method} takes points in the receiver's frame, no poses")
        clouds, units = self._method.arrange(points[:used], self.config)
        keep_intensity = self.rules.benchmark.keep_intensity
        make = partial(make_pillars, config=self.config, keep_intensity=keep_intensity)
        pillars = make(clouds)
        sends_whole_maps = not (self._method.has_levels or self.rules.codec)
        if self._method.fusion == "intermediate" and sends_whole_maps:
            fused = self._fused_sensors(pillars)
            if units and len(fused) < len(clouds):
                pillars = make([clouds[sensor] for sensor in fused])
                units = [count * (sensor in fused) for sensor, count in enumerate(units)]
        frame = PreparedFrame(
            **vars(pillars),
            sensors=len(points),
            units=units,
            receiver_from_sensor=None if poses is None else np.array(poses[:used], np.float64),
        )
        return frame.pin_memory(self.device) if self.device.type == "cuda" else frame

    def _fused_sensors(self, pillars: Pillars) -> list[int]:
        """OpenCOOD makes maps up to the last sensor that has points; V2V4Real only for such."""
        of_pillar = pillars.pixels.numpy() // math.prod(self.config.grid)
        seeing = np.flatnonzero(np.bincount(of_pillar)).tolist() or [0]
        return seeing if self.rules.benchmark.drops_empty_sensors else list(range(seeing[-1] + 1))

    def prepare_frame(self, frame: Frame) -> PreparedFrame:
        """Read a dataset's frame as this method needs it, and `prepare` it.

        Args:
            frame: Of `dataset.under(detector.rules.benchmark)`.

        Returns:
            What `detect` takes.
        """
        return self.prepare(*self.rules.load(frame))

    def send(self, frame: PreparedFrame, level: Level) -> list[Message]:
        """Do the senders' half of `detect`: encode, select and code.

        Args:
            frame: From `prepare`.
            level: How much they send together. A volume limits the sum of the payloads.

        Returns:
            One message for each sender; none if the volume does not even hold their headers.
        """
        self._require_codec()
        if self.rules.codec != BOXES:
            return self._runner.send(frame, level)
        found = self._boxes_alone(frame, range(self._first, frame.sensors))
        return self._link.seal(pack_boxes(found, level), frame.sensors)

    def receive(self, frame: PreparedFrame, messages: Sequence[Message]) -> Detections:
        """Do the receiver's half of `detect`: decode, fuse and detect.

        Args:
            frame: From `prepare`. Only the receiver's own cloud is read, and under `edge` none.
            messages: From `send`, here or on another machine. A sensor without one is silent.

        Returns:
            The detections. Their `threshold` is 0, since no message tells it.
        """
        self._require_codec()
        self._link.open(messages, frame.sensors)  # refuses a bad one before the network runs
        if self.rules.codec == BOXES:
            return self._pool(self._boxes_alone(frame, range(self._first)), messages, frame.sensors)
        own = frame.of_cloud(0 if self._first else frame.clouds, self.config)  # or an empty cloud
        return self._runner.receive(own, frame.sensors, messages, self._decode)

    def detect(self, frame: PreparedFrame, levels: Sequence[Level]) -> list[Detections]:
        """Send and receive at many levels, encoding the frame once for all of them.

        Args:
            frame: From `prepare`.
            levels: How much the sensors send. Without `rules.has_levels`, only threshold 0.

        Returns:
            The detections at each level.
        """
        self.rules.require_levels(levels)
        if not levels:
            return []
        if not self.rules.has_levels:
            return [self.decode_once(self._runner.predict(frame), frame)] * len(levels)
        if self.rules.codec:
            self._require_codec()
        if self.rules.codec != BOXES:
            return self._runner.detect(frame, levels, self._decode)
        own = self._boxes_alone(frame, range(self._first))
        found = self._boxes_alone(frame, range(self._first, frame.sensors))
        results = []
        for level in levels:
            messages = self._link.seal(pack_boxes(found, level), frame.sensors)
            results.append(self._pool(own, messages, frame.sensors, level.threshold or 0.0))
        return results

    def choose_thresholds(self, frames: Iterable[PreparedFrame], count: int = 12) -> list[float]:
        """Choose thresholds that spread evenly over log volume.

        Args:
            frames: A sample, from `prepare`.
            count: The most to choose.

        Returns:
            Rising thresholds, from 0; that alone if there is one volume.
        """
        is_unmasked = self.config.fully and not self.rules.codec
        if is_unmasked or self.rules.codec == BOXES or not self.rules.has_levels:
            return [0.0]
        maps = [self._runner.priority(frame)[self._first :] for frame in frames]
        return spread_thresholds(torch.cat(maps).numpy(), count) if maps else [0.0]

    def decode_once(self, prediction: Prediction, frame: PreparedFrame) -> Detections:
        """Make the one result of a method without levels from its heads' output.

        Args:
            prediction: What the method's `predict` gives for the frame, by any engine.
            frame: From `prepare`.

        Returns:
            The final boxes, and the bytes sent for them.
        """
        config, benchmark = self.config, self.rules.benchmark
        found = candidate_boxes(prediction, self._anchors, config)
        boxes, scores = suppress(found, frame.receiver_from_sensor, config.nms_iou, benchmark)
        sent = [0] * frame.sensors
        if not self.rules.no_fusion:
            units = frame.units or [len(own) for own, _ in found]
            sent[self._first :] = [count * self._unit_bytes for count in units[self._first :]]
        return Detections(boxes, scores, 0.0, tuple(sent), np.empty((frame.sensors, 0, 0), bool))

    def _require_codec(self) -> None:
        if not self.rules.codec:
            raise InputError('with no codec there is no message; try codec="float32"')
        if self.needs_calibration:
            raise InputError(f"the codec {self.rules.codec} needs `calibrate` or a `calibration`")

    def _decode(self, prediction: Prediction, pose: Floats | None = None) -> list[ScoredBoxes]:
        """The final boxes of each map on its own, moved by a `pose` (1, 4, 4) if there is one."""
        found = candidate_boxes(prediction, self._anchors, self.config)
        return [suppress([own], pose, self.config.nms_iou, self.rules.benchmark) for own in found]

    def _boxes_alone(self, frame: PreparedFrame, sensors: range) -> BoxesBySensor:
        """The final boxes of each of these sensors with no fusion, in the receiver's frame."""
        found, poses = {}, frame.receiver_from_sensor
        for sensor in sensors:
            prediction = self._runner.predict(frame.of_cloud(sensor, self.config))
            pose = None if poses is None else poses[sensor : sensor + 1]
            [found[sensor]] = self._decode(prediction, pose)
        return found

    def _pool(
        self, own: BoxesBySensor, messages: Sequence[Message], sensors: int, threshold: float = 0.0
    ) -> Detections:
        """Late fusion of the receiver's own boxes with those in the messages."""
        bodies, sizes = self._link.open(messages, sensors)
        found = [*own.values(), *(unpack_boxes(bodies.get(n, b"")) for n in range(len(sizes)))]
        boxes, scores = suppress(found, None, self.config.nms_iou, self.rules.benchmark)
        no_cells = np.empty((len(sizes), 0, 0), bool)
        return Detections(boxes, scores, threshold, tuple(sizes), no_cells)


class ReferenceDetector(Detector):
    """A `Detector` that runs the method as it is written: what every engine must equal."""

    _plain = True
