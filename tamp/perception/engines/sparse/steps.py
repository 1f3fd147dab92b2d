"""Cutting a layer's work into steps, and spreading the steps over a CPU's cores.

A step gathers, transforms and multiplies within one core's cache. That scales better than having
all cores share each of those small operations, and the rounding does not depend on their number.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar

import torch

# Values handled in one step: within the cache on a CPU, enough to keep a GPU busy elsewhere.
_CPU_STEP_VALUES = 2**20
_DEVICE_STEP_VALUES = 2**26


class _Pool(ThreadPoolExecutor):
    def __init__(self, threads: int) -> None:
        super().__init__(threads, "tamp-step", torch.set_num_threads, (1,))
        self.pending: list[Future[object]] = []


_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)


@contextmanager
def cores_take_steps(device: torch.device) -> Iterator[None]:
    """Within this, `in_steps` has as many threads as torch had, and torch has one.

    Torch's idle threads would otherwise spin on the cores that the steps need.
    """
    threads = torch.get_num_threads()
    if device.type != "cpu" or threads == 1:
        yield
        return
    with _Pool(threads) as pool:
        torch.set_num_threads(1)
        token = _pool.set(pool)
        try:
            yield
            finish_steps()
        finally:
            _pool.reset(token)
            pool.shutdown(cancel_futures=True)
            torch.set_num_threads(threads)


def in_steps(
    work: Callable[[slice], object],
    count: int,
    values_each: int,
    device: torch.device,
    *,
    wait: bool = True,
) -> None:
    """Call `work` on equal slices that cover `count` items, in any order, after earlier steps."""
    finish_steps()
    budget = _CPU_STEP_VALUES if device.type == "cpu" else _DEVICE_STEP_VALUES
    parts = -(-count // max(budget // values_each, 1))
    steps = (slice(count * part // parts, count * (part + 1) // parts) for part in range(parts))
    pool = _pool.get()
    if pool is None or parts == 1:
        for step in steps:
            work(step)
    else:
        in_thread = torch.inference_mode()(work)  # the mode is each thread's own
        pool.pending += [pool.submit(in_thread, step) for step in steps]
        if wait:
            finish_steps()


def finish_steps() -> None:
    """Wait for the steps that are still running, and raise their errors."""
    pool = _pool.get()
    while pool is not None and pool.pending:
        pool.pending.pop().result()
