"""One frame's points to its detections at many levels."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tamp._settings import keywords_of
from tamp.perception.engines.runner import Runner
from tamp.perception.levels import Detections, Level
from tamp.perception.models.boxes import anchor_boxes, final_boxes
from tamp.perception.models.checkpoint import Checkpoint, build_network
from tamp.perception.models.pillars import Pillars, make_pillars
from tamp.perception.selection import first_sender, spread_thresholds
from tamp.perception.settings import DetectorSettings

PreparedFrame = Pillars


class Detector:
    """A checkpoint on a device, ready for frames.

    Args:
        checkpoint: From `load_checkpoint`.
        settings: How to run it; the defaults if None.
        **options: Fields of `DetectorSettings`, which win over `settings`.
    """

    @keywords_of(DetectorSettings)
    def __init__(
        self, checkpoint: Checkpoint, *, settings: DetectorSettings | None = None, **options: Any
    ) -> None:
        self.settings = settings = DetectorSettings.of(settings, options)
        self.config = checkpoint.config
        self.receiver = settings.receiver
        self._runner = Runner(build_network(checkpoint), checkpoint.path, settings)
        self.device = self._runner.device
        self._decode = partial(final_boxes, anchors=anchor_boxes(self.config), config=self.config)

    def prepare(self, points: Sequence[NDArray[np.float32]]) -> PreparedFrame:
        """Do the host's work on one frame. Other threads may call this while `detect` runs.

        Args:
            points: One (N, 4) cloud a sensor, in the receiver's frame, the receiver's first.

        Returns:
            What `detect` takes.
        """
        pillars = make_pillars(points, self.config, keep_intensity=self.settings.keep_intensity)
        return pillars.pin_memory(self.device) if self.device.type == "cuda" else pillars

    def detect(self, frame: PreparedFrame, levels: Sequence[Level]) -> list[Detections]:
        """Detect at many levels, encoding the frame once for all of them.

        Args:
            frame: From `prepare`.
            levels: How much the sensors send.

        Returns:
            The detections at each level.
        """
        return self._runner.detect(frame, levels, self._decode) if levels else []

    def choose_thresholds(self, frames: Iterable[PreparedFrame], count: int = 12) -> list[float]:
        """Choose thresholds that spread evenly over log volume.

        Args:
            frames: A sample, from `prepare`.
            count: The most to choose.

        Returns:
            Rising thresholds, from 0.
        """
        if self.config.fully:
            return [0.0]
        maps = [self._runner.confidence(frame)[first_sender(self.receiver) :] for frame in frames]
        return spread_thresholds(torch.cat(maps).numpy(), count) if maps else [0.0]
