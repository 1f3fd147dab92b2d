"""Which engine runs: the one asked for, or the faster of those that work on this device."""

import time
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import torch

from tamp._errors import warn
from tamp.perception.devices import first_line, is_out_of_memory
from tamp.perception.levels import Engine

TIMED_FRAMES = 2

_Result = TypeVar("_Result")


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

    def time(self, work: Callable[[Engine], object]) -> None:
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

    def run(self, work: Callable[[Engine], _Result]) -> _Result:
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
