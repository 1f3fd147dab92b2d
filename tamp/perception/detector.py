"""One frame's points to its detections at many levels."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._errors import InputError
from tamp._settings import keywords_of
from tamp.perception.devices import resolve_device, tf32_allowed
from tamp.perception.engines import memory
from tamp.perception.engines.sparse.network import SparseEncoding, SparseNetwork
from tamp.perception.engines.sparse.plausible import is_worthwhile, plausible_cells
from tamp.perception.levels import Detections, Level, Precision
from tamp.perception.models.boxes import ScoredBoxes, anchor_boxes, final_boxes
from tamp.perception.models.checkpoint import Checkpoint, build_network
from tamp.perception.models.pillars import Pillars, make_pillars
from tamp.perception.selection import describe, first_sender, select_cells, spread_thresholds
from tamp.perception.settings import DetectorSettings

PreparedFrame = Pillars

_DTYPES = {
    Precision.FP32: torch.float32,
    Precision.BF16: torch.bfloat16,
    Precision.FP16: torch.float16,
}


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
        self.device = resolve_device(settings.device)
        self._path, self._precision = checkpoint.path, settings.precision
        self._fast = settings.fast and is_worthwhile(self.config)
        self._keep_intensity, self._tf32 = settings.keep_intensity, settings.tf32
        if self.device.type == "cpu":
            memory.keep_freed_memory(self.config)
        plain = build_network(checkpoint).to(self.device)
        self._confidence = plain.confidence
        with self._computing():
            # Winograd's transforms magnify rounding, which only full float32 can afford.
            winograd = self._precision == Precision.FP32 and not settings.tf32
            self._network = SparseNetwork(plain, _DTYPES[self._precision], winograd=winograd)
        self._anchors = anchor_boxes(self.config)
        self._batch_sizes: dict[int, int] = {}  # by the number of senders

    def prepare(self, points: Sequence[NDArray[np.float32]]) -> PreparedFrame:
        """The host's work on one frame: an (N, 4) cloud a sensor, in the receiver's frame.

        Safe to call from other threads while `detect` runs.
        """
        pillars = make_pillars(points, self.config, keep_intensity=self._keep_intensity)
        return pillars.pin_memory(self.device) if self.device.type == "cuda" else pillars

    def detect(self, frame: PreparedFrame, levels: Sequence[Level]) -> list[Detections]:
        """The frame's detections at each level. The frame is encoded once for all of them."""
        if not levels:
            return []
        with self._computing():
            encoding, confidence = self._encode(frame)
            masks, thresholds = select_cells(confidence, levels, self.receiver, self.config)
            # A receiver with no other sensor fuses with itself, under its mask of ones.
            senders = masks[:, min(first_sender(self.receiver), frame.clouds - 1) :]
            found = self._fuse_in_batches(encoding, senders)
            return describe(found, levels, masks, thresholds, self.receiver, self.config)

    def choose_thresholds(self, frames: Iterable[PreparedFrame], count: int = 12) -> list[float]:
        """Up to `count` thresholds that spread evenly over log volume on these frames."""
        if self.config.fully:
            return [0.0]
        with self._computing():
            maps = [self._encode(frame)[1][first_sender(self.receiver) :].cpu() for frame in frames]
        return spread_thresholds(torch.cat(maps).numpy(), count) if maps else [0.0]

    @contextmanager
    def _computing(self) -> Iterator[None]:
        try:
            with torch.inference_mode(), tf32_allowed(self._tf32):
                yield
        except (RuntimeError, MemoryError) as error:
            if not memory.is_out_of_memory(error):
                raise
            raise InputError(
                f"{self._path}: this network runs out of memory on {self.device}, even one level "
                "at a time; free some, or try --precision fp16 or another --device"
            ) from error

    def _encode(self, frame: PreparedFrame) -> tuple[SparseEncoding, Tensor]:
        encoding = self._network.encode(frame.to(self.device))
        self._require_finite(encoding.score_logits)
        return encoding, self._confidence(encoding.score_logits)

    def _fuse_in_batches(self, encoding: SparseEncoding, masks: Tensor) -> list[ScoredBoxes]:
        senders = masks.shape[1]
        if senders not in self._batch_sizes:
            self._batch_sizes[senders] = memory.levels_that_fit(self.config, senders, self.device)
        found: list[ScoredBoxes] = []
        while len(found) < len(masks):
            batch = masks[len(found) :][: self._batch_sizes[senders]]
            try:
                found += self._fuse(encoding, batch)
            except (RuntimeError, MemoryError) as error:
                if len(batch) == 1 or not memory.is_out_of_memory(error):
                    raise
                self._batch_sizes[senders] = len(batch) // 2
        return found

    def _fuse(self, encoding: SparseEncoding, masks: Tensor) -> list[ScoredBoxes]:
        wanted = None
        if self._fast:
            wanted = plausible_cells(encoding.score_logits, self.config).expand(len(masks), -1, -1)
        prediction = self._network.fuse(encoding, masks, wanted)
        self._require_finite(prediction.score_logits)
        return final_boxes(prediction, self._anchors, self.config)

    def _require_finite(self, score_logits: Tensor) -> None:
        """NaN scores would pass for a frame with no vehicles."""
        if not score_logits.sum().isfinite():
            advice = "; use --precision bf16 or fp32" if self._precision == Precision.FP16 else ""
            raise InputError(f"{self._path}: the network overflows in {self._precision}{advice}")
