"""One frame's points to its detections at many levels."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from tamp.perception.checkpoint import Checkpoint, build_network
from tamp.perception.devices import resolve_device
from tamp.perception.levels import Detections, Level, Precision, Receiver
from tamp.perception.network.boxes import anchor_boxes, final_boxes
from tamp.perception.network.pillars import Pillars, make_pillars
from tamp.perception.selection import first_sender, select_cells, spread_thresholds

PreparedFrame = Pillars


class Detector:
    """A checkpoint on a device."""

    def __init__(
        self,
        checkpoint: Checkpoint,
        *,
        receiver: Receiver | str = Receiver.EGO,
        device: str | torch.device = "auto",
        precision: Precision | str = Precision.FP32,
        fast: bool = False,
        keep_intensity: bool = False,
        tf32: bool = False,
    ) -> None:
        self.config = checkpoint.config
        self.receiver = Receiver(receiver)
        self.device = resolve_device(device)
        self._keep_intensity = keep_intensity
        self._network = build_network(checkpoint).to(self.device)
        self._anchors = anchor_boxes(self.config)

    def prepare(self, points: Sequence[NDArray[np.float32]]) -> PreparedFrame:
        """The host's share of the work on one frame."""
        return make_pillars(points, self.config, keep_intensity=self._keep_intensity)

    @torch.inference_mode()
    def detect(self, frame: PreparedFrame, levels: Sequence[Level]) -> list[Detections]:
        """The frame's detections at each level."""
        encoding = self._network.encode(frame.to(self.device))
        confidence = self._network.confidence(encoding.alone.score_logits)
        masks, thresholds = select_cells(confidence, levels, self.receiver, self.config)
        results = []
        for level, mask, threshold in zip(levels, masks, thresholds.tolist(), strict=True):
            prediction = self._network.fuse(encoding.features, mask, [frame.clouds])
            [(boxes, scores)] = final_boxes(prediction, self._anchors, self.config)
            sent = mask.sum((1, 2)) * self.config.bytes_per_cell
            sent[: first_sender(self.receiver)] = 0
            threshold = threshold if level.threshold is None else level.threshold
            results.append(
                Detections(boxes, scores, threshold, tuple(sent.tolist()), mask.cpu().numpy())
            )
        return results

    @torch.inference_mode()
    def choose_thresholds(self, frames: Iterable[PreparedFrame], count: int = 12) -> list[float]:
        """Thresholds that spread evenly over log volume on these frames."""
        maps = []
        for frame in frames:
            logits = self._network.encode(frame.to(self.device)).alone.score_logits
            maps.append(self._network.confidence(logits)[first_sender(self.receiver) :].cpu())
        return spread_thresholds(torch.cat(maps).numpy(), count)
