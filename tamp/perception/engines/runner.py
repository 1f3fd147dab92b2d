"""A network on a device: batches of levels, `--fast`, and the errors that running can meet."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import torch
from torch import Tensor

from tamp._errors import InputError
from tamp.perception.devices import resolve_device, tf32_allowed
from tamp.perception.engines import memory
from tamp.perception.engines.sparse.network import SparseEncoding, SparseNetwork
from tamp.perception.engines.sparse.plausible import is_worthwhile, plausible_cells
from tamp.perception.levels import Detections, Level, Precision
from tamp.perception.models.boxes import ScoredBoxes
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import PointPillars, Prediction
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.selection import describe, first_sender, select_cells
from tamp.perception.settings import DetectorSettings

Decode = Callable[[Prediction], list[ScoredBoxes]]
"""From the heads' output to the final boxes of each map."""

_DTYPES = {
    Precision.FP32: torch.float32,
    Precision.BF16: torch.bfloat16,
    Precision.FP16: torch.float16,
}


class Runner:
    """What `Detector` runs its frames on.

    Args:
        network: In evaluation mode. It is moved to the device.
        path: Of the checkpoint, for messages.
        settings: The device, the precision, the receiver and `fast`.
    """

    def __init__(self, network: PointPillars, path: Path, settings: DetectorSettings) -> None:
        self.device = resolve_device(settings.device)
        self._config, self._path, self._settings = network.config, path, settings
        if self.device.type == "cpu":
            memory.keep_freed_memory(self._config)
        self._network = network.to(self.device)
        with self._computing():
            # Winograd's transforms magnify rounding, which only full float32 can afford.
            winograd = settings.precision == Precision.FP32 and not settings.tf32
            self._engine = SparseNetwork(network, _DTYPES[settings.precision], winograd=winograd)
        self._batch_sizes: dict[int, int] = {}  # by the number of senders

    def predict(self, pillars: Pillars) -> Prediction:
        """Run a method that has no levels.

        Args:
            pillars: Of each cloud, on the host.

        Returns:
            The heads' output, on the device.
        """
        with self._computing():
            prediction = self._network.predict(self._engine, pillars.to(self.device))
            self._require_finite(prediction.score_logits)
            return prediction

    def confidence(self, pillars: Pillars) -> Tensor:
        """How much each cell of a frame is worth sending.

        Args:
            pillars: Of each sensor, on the host.

        Returns:
            Values in 0..1 of shape (sensor, y, x), on the host.
        """
        with self._computing():
            return self._encode(pillars)[1].cpu()

    def detect(self, pillars: Pillars, levels: Sequence[Level], decode: Decode) -> list[Detections]:
        """Encode a frame once, and fuse it at every level.

        Args:
            pillars: Of each sensor, on the host.
            levels: How much to send; at least one.
            decode: Makes the boxes of a batch of levels.

        Returns:
            The detections at each level.
        """
        receiver = self._settings.receiver
        with self._computing():
            encoding, confidence = self._encode(pillars)
            masks, thresholds = select_cells(confidence, levels, receiver, self._config)
            # A receiver with no other sensor fuses with itself, under its mask of ones.
            senders = masks[:, min(first_sender(receiver), pillars.clouds - 1) :]
            found = self._fuse_in_batches(encoding, senders, decode)
            return describe(found, levels, masks, thresholds, receiver, self._config)

    @contextmanager
    def _computing(self) -> Iterator[None]:
        try:
            with torch.inference_mode(), tf32_allowed(self._settings.tf32):
                yield
        except (RuntimeError, MemoryError) as error:
            if not memory.is_out_of_memory(error):
                raise
            raise InputError(
                f"{self._path}: this network runs out of memory on {self.device}, even one level "
                "at a time; free some, or try --precision fp16 or another --device"
            ) from error

    def _encode(self, pillars: Pillars) -> tuple[SparseEncoding, Tensor]:
        assert isinstance(self._network, Where2comm)
        encoding = self._engine.encode(pillars.to(self.device))
        self._require_finite(encoding.score_logits)
        return encoding, self._network.confidence(encoding.score_logits)

    def _fuse_in_batches(
        self, encoding: SparseEncoding, masks: Tensor, decode: Decode
    ) -> list[ScoredBoxes]:
        senders = masks.shape[1]
        if senders not in self._batch_sizes:
            self._batch_sizes[senders] = memory.levels_that_fit(self._config, senders, self.device)
        found: list[ScoredBoxes] = []
        while len(found) < len(masks):
            batch = masks[len(found) :][: self._batch_sizes[senders]]
            try:
                found += decode(self._fuse(encoding, batch))
            except (RuntimeError, MemoryError) as error:
                if len(batch) == 1 or not memory.is_out_of_memory(error):
                    raise
                self._batch_sizes[senders] = len(batch) // 2
        return found

    def _fuse(self, encoding: SparseEncoding, masks: Tensor) -> Prediction:
        wanted = None
        if self._settings.fast and is_worthwhile(self._config):
            wanted = plausible_cells(encoding.score_logits, self._config).expand(len(masks), -1, -1)
        prediction = self._engine.fuse(encoding, masks, wanted)
        self._require_finite(prediction.score_logits)
        return prediction

    def _require_finite(self, score_logits: Tensor) -> None:
        """NaN scores would pass for a frame with no vehicles."""
        if not score_logits.sum().isfinite():
            precision = self._settings.precision
            advice = "; use --precision bf16 or fp32" if precision == Precision.FP16 else ""
            raise InputError(f"{self._path}: the network overflows in {precision}{advice}")
