"""A network on a device: its engine, batches of levels, `--fast`, and the errors of running."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from tamp._errors import InputError
from tamp.perception.devices import resolve_device, tf32_allowed
from tamp.perception.engines import memory
from tamp.perception.engines.choice import EngineChoice
from tamp.perception.engines.dense import DenseNetwork
from tamp.perception.engines.folded import Decode, Encoding, FoldedNetwork
from tamp.perception.engines.shortcut import Shortcut, check, is_worthwhile
from tamp.perception.engines.sparse.network import SparseNetwork
from tamp.perception.levels import Audit, Detections, Engine, Level, Precision
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import PointPillars, Prediction
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.selection import describe, first_sender, select_cells
from tamp.perception.settings import DetectorSettings

_Result = TypeVar("_Result")
_Scored = TypeVar("_Scored", Prediction, Encoding[Any])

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
        settings: The device, the engine, the precision, the receiver and `fast`.
    """

    def __init__(self, network: PointPillars, path: Path, settings: DetectorSettings) -> None:
        self.device = resolve_device(settings.device)
        self._config, self._path, self._settings = network.config, path, settings
        if self.device.type == "cpu":
            memory.keep_freed_memory(self._config)
        self._network = network.to(self.device)
        self._choice = EngineChoice(settings.engine, self.device)
        self._built: dict[Engine, FoldedNetwork[Any]] = {}
        self._batch_sizes: dict[tuple[Engine, int], int] = {}  # by the number of senders too
        has_levels = isinstance(network, Where2comm) and not settings.no_fusion
        guesses = settings.fast and has_levels and is_worthwhile(self._config)
        self._shortcut = Shortcut(self._config) if guesses else None

    @property
    def engine(self) -> Engine:
        """The engine in use; `auto` while both are being timed."""
        return self._choice.engine

    @property
    def engine_reason(self) -> str:
        """The timings or the failure that decided it; empty if there was no choice."""
        return self._choice.reason

    @property
    def audit(self) -> Audit | None:
        """What exact frames showed of the shortcut of `fast`; None if there is no shortcut."""
        if self._shortcut is None or (
            self.engine == Engine.DENSE and not self._shortcut.audit.frames
        ):
            return None
        return self._shortcut.audit

    def drop_shortcut(self) -> None:
        """Be exact from here on."""
        if self._shortcut is not None:
            self._shortcut.dropped = True

    def predict(self, pillars: Pillars) -> Prediction:
        """Run a method that has no levels."""

        def work(engine: Engine) -> Prediction:
            stages = self._stages(engine)
            return self._finite(self._network.predict(stages, pillars.to(self.device)))

        with self._computing():
            self._choice.time(work)
            return self._choice.run(work)

    def confidence(self, pillars: Pillars) -> Tensor:
        """How much each cell of a frame is worth sending.

        Args:
            pillars: Of each sensor, on the host.

        Returns:
            Values in 0..1 of shape (sensor, y, x), on the host.
        """
        with self._computing():
            return self._choice.run(lambda engine: self._encode(engine, pillars)[1].cpu())

    def detect(self, pillars: Pillars, levels: Sequence[Level], decode: Decode) -> list[Detections]:
        """Encode a frame once, and fuse it at every level."""
        work = partial(self._detect, pillars=pillars, levels=levels, decode=decode)
        audited = self._shortcut is not None and self._shortcut.next_frame(pillars.clouds, levels)
        with self._computing():
            self._choice.time(partial(work, audited=False))
            return self._choice.run(partial(work, audited=audited))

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
                "at a time; free some, or try --precision fp16, another --engine or --device"
            ) from error

    def _stages(self, engine: Engine) -> FoldedNetwork[Any]:
        if engine not in self._built:
            dtype = _DTYPES[self._settings.precision]
            # Winograd's transforms magnify rounding, which only full float32 can afford.
            winograd = dtype == torch.float32 and not self._settings.tf32
            self._built[engine] = (
                DenseNetwork(self._network, dtype)
                if engine == Engine.DENSE
                else SparseNetwork(self._network, dtype, winograd=winograd)
            )
        return self._built[engine]

    def _encode(self, engine: Engine, pillars: Pillars) -> tuple[Encoding[Any], Tensor]:
        assert isinstance(self._network, Where2comm)
        encoding = self._finite(self._stages(engine).encode(pillars.to(self.device)))
        return encoding, self._network.confidence(encoding.score_logits)

    def _detect(
        self,
        engine: Engine,
        pillars: Pillars,
        levels: Sequence[Level],
        decode: Decode,
        audited: bool,
    ) -> list[Detections]:
        receiver, shortcut = self._settings.receiver, self._shortcut
        encoding, confidence = self._encode(engine, pillars)
        masks, thresholds = select_cells(confidence, levels, receiver, self._config)
        # A receiver with no other sensor fuses with itself, under its mask of ones.
        sent = masks[:, min(first_sender(receiver), pillars.clouds - 1) :]
        cells = None
        if shortcut is None or shortcut.dropped or engine == Engine.DENSE:
            found = self._fuse(engine, encoding, sent, None, decode)
        elif audited:
            finish = partial(check, cells=shortcut.cells(encoding.score_logits), decode=decode)
            checks = self._fuse(engine, encoding, sent, None, finish)
            shortcut.learn(encoding.score_logits, levels, checks)
            found = [checked.found for checked in checks]
        else:
            cells = shortcut.cells(encoding.score_logits)
            found = self._fuse(engine, encoding, sent, cells, decode)
        described = describe(found, levels, masks, thresholds, receiver, self._config)
        return [replace(level, exact=cells is None) for level in described]

    def _fuse(
        self,
        engine: Engine,
        encoding: Encoding[Any],
        masks: Tensor,
        cells: Tensor | None,
        finish: Callable[[Prediction], list[_Result]],
    ) -> list[_Result]:
        """One result a level, in batches that halve whenever memory runs out."""
        stages, key = self._stages(engine), (engine, masks.shape[1])
        if key not in self._batch_sizes:
            self._batch_sizes[key] = memory.levels_that_fit(stages.level_bytes(key[1]), self.device)
        results: list[_Result] = []
        while len(results) < len(masks):
            batch = masks[len(results) :][: self._batch_sizes[key]]
            wanted = None if cells is None else cells.expand(len(batch), -1, -1)
            try:
                results += finish(self._finite(stages.fuse(encoding, batch, wanted)))
            except (RuntimeError, MemoryError) as error:
                if len(batch) == 1 or not memory.is_out_of_memory(error):
                    raise
                self._batch_sizes[key] = len(batch) // 2
        return results

    def _finite(self, output: _Scored) -> _Scored:
        """NaN scores would pass for a frame with no vehicles."""
        if not output.score_logits.sum().isfinite():
            precision = self._settings.precision
            advice = "; use --precision bf16 or fp32" if precision == Precision.FP16 else ""
            raise InputError(f"{self._path}: the network overflows in {precision}{advice}")
        return output
