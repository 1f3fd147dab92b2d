"""A network on a device: its engine, batches of levels, `--fast`, and the errors of running."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from tamp._errors import InputError
from tamp.perception.codecs.base import CalibrationSample
from tamp.perception.codecs.sampling import calibration_samples
from tamp.perception.devices import tf32_allowed
from tamp.perception.engines import memory
from tamp.perception.engines.base import Decode, Encoding, Network, PlainNetwork
from tamp.perception.engines.choice import EngineChoice
from tamp.perception.engines.dense import DenseNetwork
from tamp.perception.engines.shortcut import Shortcut, check, is_worthwhile
from tamp.perception.engines.sparse.network import SparseNetwork
from tamp.perception.extension import is_built_in
from tamp.perception.levels import BOXES, Audit, Detections, Engine, Level, Precision
from tamp.perception.link import Link, Received
from tamp.perception.messages import Message
from tamp.perception.models.checkpoint import Checkpoint, build_network
from tamp.perception.models.cobevt import Cobevt
from tamp.perception.models.feature_fusion import FeatureFusion
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import Prediction
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.selection import SelectionRule, find_selection, first_sender
from tamp.perception.settings import DetectorSettings

_Result = TypeVar("_Result")
_Scored = TypeVar("_Scored", Prediction, Encoding[Any])

_DTYPES = {
    Precision.FP32: torch.float32,
    Precision.BF16: torch.bfloat16,
    Precision.FP16: torch.float16,
}


class Runner:
    """What `Detector` runs its frames on. With `plain`, no engine takes a shortcut."""

    def __init__(
        self, checkpoint: Checkpoint, settings: DetectorSettings, link: Link, *, plain: bool
    ) -> None:
        self._config, self._path, self._settings = checkpoint.config, checkpoint.path, settings
        self._link, self.device, method = link, link.device, checkpoint.method
        if self.device.type == "cpu":
            memory.keep_freed_memory(self._config)
        self._network = build_network(checkpoint).to(self.device)
        self._rule = find_selection(settings.selection)()
        fuses = settings.codec != BOXES and not settings.no_fusion
        # The faster engines know tamp's own layers, and fuse levels only pixel by pixel.
        self._plain = plain or not is_built_in(method)
        self._plain |= method is Cobevt and fuses and settings.codec is not None
        self._choice = EngineChoice(Engine.DENSE if self._plain else settings.engine, self.device)
        if self._plain:
            self._choice.reason = f"{method.name} runs as it is written, in plain torch"
        self._built: dict[Engine, Network[Any]] = {}
        self._batch_sizes: dict[tuple[Engine, int], int] = {}  # by the number of senders too
        guesses = settings.fast and fuses and method is Where2comm and is_worthwhile(self._config)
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
        """Run one frame with everything sent."""

        def work(engine: Engine) -> Prediction:
            return self._finite(self._stages(engine).predict(pillars.to(self.device)))

        with self._computing():
            self._choice.time(work)
            return self._choice.run(work)

    def priority(self, pillars: Pillars) -> Tensor:
        """How much each cell of a frame is worth sending: (sensor, y, x), on the host."""
        return self._features_and_priority(pillars)[1].cpu()

    def samples(self, frames: Sequence[Pillars]) -> list[CalibrationSample]:
        """What a codec is calibrated on."""
        maps = map(self._features_and_priority, frames)
        assert isinstance(self._network, FeatureFusion)
        whole = first_sender(self._settings.receiver)
        # Whatever mode the caller is in, or built this network in, gradients must flow.
        with torch.inference_mode(False), torch.enable_grad(), tf32_allowed(self._settings.tf32):
            return calibration_samples(deepcopy(self._network), maps, len(frames), whole)

    def send(self, pillars: Pillars, level: Level) -> list[Message]:
        """The senders' half of `detect`."""
        with self._computing():
            [(messages, _)] = self._link.send(*self._features_and_priority(pillars), [level])
        return messages

    def receive(
        self, own: Pillars, sensors: int, messages: Sequence[Message], decode: Decode
    ) -> Detections:
        """The receiver's half of `detect`, given its own cloud alone."""

        def work(engine: Engine) -> Detections:
            encoding = self._finite(self._stages(engine).encode(own.to(self.device)))
            [(boxes, scores)] = self._fuse(engine, encoding, received, None, decode)
            return replace(result, boxes=boxes, scores=scores)

        with self._computing():
            received, [result] = self._link.receive([(messages, 0.0)], sensors)
            return self._choice.run(work)

    def detect(self, pillars: Pillars, levels: Sequence[Level], decode: Decode) -> list[Detections]:
        """Encode a frame once, then send, receive and fuse it at every level."""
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
                "at a time; free some, or try --precision fp16, another --engine or --device "
                f"({memory.first_line(error)})"
            ) from error

    def _stages(self, engine: Engine) -> Network[Any]:
        if engine not in self._built:
            dtype = _DTYPES[self._settings.precision]
            if self._plain:
                self._built[engine] = PlainNetwork(self._network, dtype)
            elif engine == Engine.DENSE:
                self._built[engine] = DenseNetwork(self._network, dtype)
            else:
                # Winograd's transforms magnify rounding, which only full float32 can afford.
                winograd = dtype == torch.float32 and not self._settings.tf32
                self._built[engine] = SparseNetwork(self._network, dtype, winograd=winograd)
        return self._built[engine]

    def _encode(self, engine: Engine, pillars: Pillars) -> tuple[Encoding[Any], Tensor]:
        """The encoding, and each cell's priority."""
        stages, first = self._stages(engine), first_sender(self._settings.receiver)
        encoding = self._finite(stages.encode(pillars.to(self.device)))
        confidence = stages.method.confidence(encoding.score_logits)
        priority = self._rule.priority(confidence, first)
        if type(self._rule) is not SelectionRule and not (
            isinstance(priority, Tensor)
            and priority.shape == confidence.shape
            and (priority.isfinite() & (priority >= 0))[first:].all()
        ):
            raise InputError(
                f"--selection {self._settings.selection}: `priority` must return a tensor of shape "
                f"{tuple(confidence.shape)}, of finite numbers of 0 or more"
            )
        return encoding, priority.float()

    def _features_and_priority(self, pillars: Pillars) -> tuple[Tensor, Tensor]:
        def work(engine: Engine) -> tuple[Tensor, Tensor]:
            encoding, priority = self._encode(engine, pillars)
            return self._stages(engine).dense(encoding.scales[0]), priority

        with self._computing():
            return self._choice.run(work)

    def _detect(
        self,
        engine: Engine,
        pillars: Pillars,
        levels: Sequence[Level],
        decode: Decode,
        audited: bool,
    ) -> list[Detections]:
        shortcut, cells = self._shortcut, None
        encoding, priority = self._encode(engine, pillars)
        features = partial(self._stages(engine).dense, encoding.scales[0])
        received, results = self._link.carry(features, priority, levels)
        if shortcut is None or shortcut.dropped or engine == Engine.DENSE:
            found = self._fuse(engine, encoding, received, None, decode)
        elif audited:
            finish = partial(check, cells=shortcut.cells(encoding.score_logits), decode=decode)
            checks = self._fuse(engine, encoding, received, None, finish)
            shortcut.learn(encoding.score_logits, levels, checks)
            found = [checked.found for checked in checks]
        else:
            cells = shortcut.cells(encoding.score_logits)
            found = self._fuse(engine, encoding, received, cells, decode)
        return [
            replace(result, boxes=boxes, scores=scores, exact=cells is None)
            for result, (boxes, scores) in zip(results, found, strict=True)
        ]

    def _fuse(
        self,
        engine: Engine,
        encoding: Encoding[Any],
        received: Received,
        cells: Tensor | None,
        finish: Callable[[Prediction], list[_Result]],
    ) -> list[_Result]:
        """One result a level, in batches that halve whenever memory runs out."""
        stages, (levels, senders) = self._stages(engine), received.masks.shape[:2]
        if (key := (engine, senders)) not in self._batch_sizes:
            self._batch_sizes[key] = memory.levels_that_fit(
                stages.level_bytes(senders), self.device
            )
        results: list[_Result] = []
        while len(results) < levels:
            batch = received.at(slice(len(results), len(results) + self._batch_sizes[key]))
            count = len(batch.masks)
            wanted = None if cells is None else cells.expand(count, -1, -1)
            try:
                results += finish(self._finite(stages.fuse(encoding, batch, wanted)))
            except (RuntimeError, MemoryError) as error:
                if count == 1 or not memory.is_out_of_memory(error):
                    raise
                self._batch_sizes[key] = count // 2
        return results

    def _finite(self, output: _Scored) -> _Scored:
        """NaN scores would pass for a frame with no vehicles."""
        if not output.score_logits.sum().isfinite():
            precision = self._settings.precision
            advice = "; use --precision bf16 or fp32" if precision == Precision.FP16 else ""
            raise InputError(f"{self._path}: the network overflows in {precision}{advice}")
        return output
