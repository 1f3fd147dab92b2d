"""tamp's own sides of a verification: its engines, and the reference network on the CPU."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch

from tamp._progress import progress
from tamp.perception.detector import Detector, PreparedFrame
from tamp.perception.engines.reference import detect_by_reference
from tamp.perception.levels import Detections, Level
from tamp.perception.models.checkpoint import Checkpoint, build_network
from tamp.perception.models.rules import MethodRules
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.settings import DetectorSettings
from tamp.perception.verification.comparison import Outputs, Side


@dataclass(frozen=True)
class Workload:
    """What every side is given."""

    checkpoint: Checkpoint
    rules: MethodRules
    frames: Sequence[PreparedFrame]
    levels: Sequence[Level]
    show_progress: bool

    def by_engine(self, settings: DetectorSettings) -> Side:
        """Detect as `infer` does."""
        detector = Detector(self.checkpoint, rules=self.rules, settings=settings)
        # A GPU chooses kernels for each shape, and `fast` computes its first frame exactly.
        on_cpu = detector.device.type == "cpu"
        for frame in self.frames[:1] if on_cpu else self.frames:
            detector.detect(
                frame, self.levels[-1:] if on_cpu and not settings.fast else self.levels
            )
        side, exact = self._timed(engine_name(settings), detector.detect)
        if settings.fast and exact:
            why = "it does not pay for this network and engine, or it lost boxes and was dropped"
            return replace(side, notes=(f"--fast took no shortcut on these frames: {why}",))
        return side

    def by_reference(self, settings: DetectorSettings) -> Side:
        """Detect with the method's own `torch.nn.Module` on the CPU, with no engine."""
        network, rules = build_network(self.checkpoint), self.rules
        name = "the reference network on cpu"
        if rules.has_levels:
            assert isinstance(network, Where2comm)
            at_levels = partial(
                detect_by_reference, network, receiver=settings.receiver, benchmark=rules.benchmark
            )
            return self._timed(name, at_levels)[0]
        decode = Detector(self.checkpoint, rules=rules, settings=settings, device="cpu").decode_once

        @torch.inference_mode()
        def detect(frame: PreparedFrame, levels: Sequence[Level]) -> list[Detections]:
            return [decode(network.predict(network, frame), frame)] * len(levels)

        return self._timed(name, detect)[0]

    def _timed(
        self, name: str, detect: Callable[[PreparedFrame, Sequence[Level]], list[Detections]]
    ) -> tuple[Side, bool]:
        """Also whether no shortcut ran. Boxes arrive on the host, so a device has finished."""
        outputs, exact = [Outputs([], []) for _ in self.levels], True
        with progress(name, len(self.frames), show=self.show_progress) as advance:
            started_s = time.perf_counter()
            for frame in self.frames:
                for own, found in zip(outputs, detect(frame, self.levels), strict=True):
                    own.found.append((found.boxes, found.scores))
                    own.volumes_bytes.append(found.volume_bytes)
                    exact &= found.exact
                advance(1)
            return Side(name, outputs, (time.perf_counter() - started_s) / len(self.frames)), exact


def engine_name(settings: DetectorSettings) -> str:
    """Name one way of running tamp.

    Args:
        settings: With one engine, and a resolved device.

    Returns:
        Like `tamp on cuda:0 (dense, fp32, TF32)`.
    """
    modes = [settings.engine, settings.precision, *["fast"] * settings.fast]
    return f"tamp on {settings.device} ({', '.join(modes + ['TF32'] * settings.tf32)})"
