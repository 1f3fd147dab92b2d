"""One frame's points to its detections, by any registered method."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.data.dataset import Frame
from tamp.perception.engines.runner import Runner
from tamp.perception.levels import Audit, Detections, Engine, Level
from tamp.perception.models.boxes import anchor_boxes, candidate_boxes, final_boxes
from tamp.perception.models.checkpoint import Checkpoint, build_network
from tamp.perception.models.pillars import Cloud, Pillars, make_pillars
from tamp.perception.models.rules import MethodRules, method_rules
from tamp.perception.models.stages import Prediction
from tamp.perception.models.suppression import suppress
from tamp.perception.selection import first_sender, spread_thresholds
from tamp.perception.settings import DetectorSettings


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
    """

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
            or settings.keep_intensity > self.rules.benchmark.keep_intensity
            or settings.plugin not in (None, self.rules.plugin)
        ):
            raise InputError("rules: these were made for another method or other settings")
        self.config, self.receiver = checkpoint.config, settings.receiver
        self._method, self._anchors = checkpoint.method, anchor_boxes(self.config)
        self._runner = Runner(build_network(checkpoint), checkpoint.path, settings)
        self.device = self._runner.device

    @property
    def engine(self) -> Engine:
        """The engine in use; `auto` while an accelerator is timing both."""
        return self._runner.engine

    @property
    def engine_reason(self) -> str:
        """The timings or the failure that decided the engine; empty if there was no choice."""
        return self._runner.engine_reason

    @property
    def audit(self) -> Audit | None:
        """What exact frames showed of the shortcut of `fast`; None if there is no shortcut."""
        return self._runner.audit

    def drop_shortcut(self) -> None:
        """Be exact from here on, whatever `fast` says."""
        self._runner.drop_shortcut()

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
        if self._method.fusion == "intermediate" and not self._method.has_levels:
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

    def detect(self, frame: PreparedFrame, levels: Sequence[Level]) -> list[Detections]:
        """Detect at many levels, encoding the frame once for all of them.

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
        decode = partial(
            final_boxes, anchors=self._anchors, config=self.config, benchmark=self.rules.benchmark
        )
        return self._runner.detect(frame, levels, decode)

    def choose_thresholds(self, frames: Iterable[PreparedFrame], count: int = 12) -> list[float]:
        """Choose thresholds that spread evenly over log volume.

        Args:
            frames: A sample, from `prepare`.
            count: The most to choose.

        Returns:
            Rising thresholds, from 0; that alone if there is one volume.
        """
        if self.config.fully or not self.rules.has_levels:
            return [0.0]
        maps = [self._runner.confidence(frame)[first_sender(self.receiver) :] for frame in frames]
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
            size = self._method.bytes_per_unit(config, benchmark.keep_intensity)
            first = first_sender(self.receiver)
            sent[first:] = [count * size for count in units[first:]]
        return Detections(boxes, scores, 0.0, tuple(sent), np.empty((frame.sensors, 0, 0), bool))
