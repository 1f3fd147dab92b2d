"""A network on a device: which engine runs it, `--fast`, and the errors of running."""

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from tamp._errors import InputError, warn
from tamp.perception.codecs.base import CalibrationSample, calibration_samples
from tamp.perception.devices import first_line, is_out_of_memory, keep_freed_memory, tf32_allowed
from tamp.perception.engines.base import Decode, Encoding
from tamp.perception.engines.dense import DenseNetwork, PlainNetwork
from tamp.perception.engines.shortcut import Shortcut, is_worthwhile
from tamp.perception.engines.sparse.network import SparseNetwork
from tamp.perception.extension import is_built_in
from tamp.perception.levels import BOXES, Detections, DetectorSettings, Engine, Level, Precision
from tamp.perception.link import Link, Message
from tamp.perception.models.checkpoint import Checkpoint, build_network
from tamp.perception.models.cobevt import Cobevt
from tamp.perception.models.method import FeatureFusion
from tamp.perception.models.stages import Pillars, Prediction
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.selection import SelectionRule, find_selection, first_sender

_Result = TypeVar("_Result")
_Work = Callable[[Engine], _Result]
_Scored = TypeVar("_Scored", Prediction, Encoding[Any])

TIMED_FRAMES = 2
_DTYPES = {
    Precision.FP32: torch.float32,
    Precision.BF16: torch.bfloat16,
    Precision.FP16: torch.float16,
}


class EngineChoice:
    """The engines that may still run, the preferred one first. On a CPU, `auto` is `sparse`."""

    def __init__(self, engine: Engine, device: torch.device) -> None:
        if engine == Engine.AUTO and device.type == "cpu":
            engine = Engine.SPARSE
        both: list[Engine] = [Engine.DENSE, Engine.SPARSE]
        self._engines: list[Engine] = both if engine == Engine.AUTO else [engine]
        self._frames_to_time = TIMED_FRAMES if engine == Engine.AUTO else 0
        self._elapsed_ns: Counter[Engine] = Counter()
        self.reason = ""

    @property
    def engine(self) -> Engine:
        """The engine in use; `auto` while both are being timed."""
        return Engine.AUTO if self._frames_to_time else self._engines[0]

    def time(self, work: _Work[object]) -> None:
        """Time each engine on one frame, unless the choice is made."""
        if self.engine != Engine.AUTO:
            return
        for engine in self._engines:
            try:
                work(engine)  # warms up on these very shapes
                started_ns = time.perf_counter_ns()
                work(engine)
            except (RuntimeError, MemoryError) as error:
                self._give_up(engine, error)
                return
            self._elapsed_ns[engine] += time.perf_counter_ns() - started_ns
        self._frames_to_time -= 1
        self._engines.sort(key=self._elapsed_ns.__getitem__)
        if not self._frames_to_time:
            best, other = (ns / 1e6 / TIMED_FRAMES for ns in sorted(self._elapsed_ns.values()))
            self.reason = f"{best:.0f} ms a frame against {other:.0f} ms for {self._engines[1]}"

    def run(self, work: _Work[_Result]) -> _Result:
        """Run with the preferred engine, or with the other if that fails."""
        if len(self._engines) > 1:
            try:
                return work(self._engines[0])
            except (RuntimeError, MemoryError) as error:
                self._give_up(self._engines[0], error)
        return work(self._engines[0])

    def _give_up(self, engine: Engine, error: Exception) -> None:
        kind = "ran out of memory" if is_out_of_memory(error) else "failed"
        fault = f"{kind} ({first_line(error)})"
        self._engines.remove(engine)
        self._frames_to_time, self.reason = 0, f"{engine} {fault}"
        warn(f"the {engine} engine {fault}; going on with {self._engines[0]}")


class Runner:
    """What `Detector` runs its frames on. With `plain`, no engine takes a shortcut."""

    def __init__(
        self, checkpoint: Checkpoint, settings: DetectorSettings, link: Link, *, plain: bool
    ) -> None:
        self._path, self._settings, self._link = checkpoint.path, settings, link
        self.device, config, method = link.device, checkpoint.config, checkpoint.method
        if self.device.type == "cpu":
            keep_freed_memory(4 * math.prod(config.upsampled_sizes[0]) * config.upsampled_width)
        self._network = network = build_network(checkpoint).to(self.device)
        self._rule = find_selection(settings.selection)()
        fuses = settings.codec != BOXES and not settings.no_fusion
        # The faster engines know tamp's own layers, and fuse levels only pixel by pixel.
        plain |= not is_built_in(method)
        plain |= method is Cobevt and fuses and settings.codec is not None
        self.choice = EngineChoice(Engine.DENSE if plain else settings.engine, self.device)
        if plain:
            self.choice.reason = f"{method.name} runs as it is written, in plain torch"
        dense, dtype = PlainNetwork if plain else DenseNetwork, _DTYPES[settings.precision]
        kinds = {Engine.DENSE: dense, Engine.SPARSE: SparseNetwork}
        self._stages = cache(lambda engine: kinds[engine](network, dtype))
        guesses = settings.fast and fuses and method is Where2comm and is_worthwhile(config)
        self.shortcut = Shortcut(config) if guesses else None

    def predict(self, pillars: Pillars) -> Prediction:
        """Run one frame with everything sent."""

        def work(engine: Engine) -> Prediction:
            return self._finite(self._stages(engine).predict(pillars.to(self.device)))

        return self._run(work, trial=work)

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
        features, priority = self._features_and_priority(pillars)
        [(messages, _)] = self._run(lambda _: self._link.send(features, priority, [level]))
        return messages

    def receive(
        self, own: Pillars, sensors: int, messages: Sequence[Message], decode: Decode
    ) -> Detections:
        """The receiver's half of `detect`, given its own cloud alone."""

        def work(engine: Engine) -> Detections:
            stages = self._stages(engine)
            received, [result] = self._link.receive([(messages, 0.0)], sensors)
            encoding = self._finite(stages.encode(own.to(self.device)))
            [prediction] = stages.fuse_levels(encoding, received)
            [(boxes, scores)] = decode(self._finite(prediction))
            return replace(result, boxes=boxes, scores=scores)

        return self._run(work)

    def detect(self, pillars: Pillars, levels: Sequence[Level], decode: Decode) -> list[Detections]:
        """Encode a frame once, then send, receive and fuse it at every level."""
        shortcut = self.shortcut if self.shortcut and not self.shortcut.dropped else None
        is_due = shortcut is not None and shortcut.next_frame(pillars.clouds, levels)

        def work(engine: Engine, audited: bool = is_due) -> list[Detections]:
            stages, (encoding, priority) = self._stages(engine), self._encode(engine, pillars)
            features = partial(stages.dense, encoding.scales[0])
            received, results = self._link.carry(features, priority, levels)
            guess = None if engine == Engine.DENSE else shortcut
            cells = guess.cells(encoding.score_logits) if guess and not audited else None
            predictions = map(self._finite, stages.fuse_levels(encoding, received, cells))
            if guess and audited:
                found = guess.decode_and_audit(encoding.score_logits, levels, predictions, decode)
            else:
                found = [scored for prediction in predictions for scored in decode(prediction)]
            return [
                replace(result, boxes=boxes, scores=scores, exact=cells is None)
                for result, (boxes, scores) in zip(results, found, strict=True)
            ]

        return self._run(work, trial=partial(work, audited=False))

    def _run(self, work: _Work[_Result], trial: _Work[_Result] | None = None) -> _Result:
        """Do `work` with the best engine. While that is open, both are timed on `trial` first."""
        try:
            with torch.inference_mode(), tf32_allowed(self._settings.tf32):
                if trial:
                    self.choice.time(trial)
                return self.choice.run(work)
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            raise InputError(
                f"{self._path}: this network runs out of memory on {self.device}, even one level "
                "at a time; free some, or try --precision fp16, another --engine or --device "
                f"({first_line(error)})"
            ) from error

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

        return self._run(work)

    def _finite(self, output: _Scored) -> _Scored:
        """NaN scores would pass for a frame with no vehicles."""
        if not output.score_logits.sum().isfinite():
            precision = self._settings.precision
            advice = "; use --precision bf16 or fp32" if precision == Precision.FP16 else ""
            raise InputError(f"{self._path}: the network overflows in {precision}{advice}")
        return output
