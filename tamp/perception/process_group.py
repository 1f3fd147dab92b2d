"""The processes that torchrun started, or this one alone, which needs no torch."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import TYPE_CHECKING, Any, TypeVar

from tamp._errors import InputError

if TYPE_CHECKING:
    import torch

_T = TypeVar("_T")


@dataclass(frozen=True)
class ProcessGroup:
    """Every process must make the same calls in the same order."""

    rank: int = 0
    size: int = 1

    @property
    def is_rank_0(self) -> bool:
        """Whether this is the process that writes files and prints."""
        return self.rank == 0

    def gather(self, work: Callable[[], _T]) -> list[_T]:
        """Do some work in every process. Bad input for one is raised in all.

        Args:
            work: Its result must be picklable.

        Returns:
            Every process's result, by rank.
        """
        if self.size == 1:
            return [work()]
        from torch import distributed

        outcome: _T | InputError | OSError
        try:
            outcome = work()
        except (InputError, OSError) as error:
            outcome = error
        outcomes: list[Any] = [None] * self.size
        try:
            distributed.all_gather_object(outcomes, outcome)
        except RuntimeError as error:
            raise InputError(
                f"worker {self.rank} of {self.size}: another worker has stopped. What was saved "
                "is kept, and the same command resumes from there"
            ) from error
        for each in outcomes:
            if isinstance(each, InputError | OSError):
                raise each
        return outcomes

    def on_rank_0(self, work: Callable[[], _T]) -> _T:
        """Do some work in rank 0 alone, while the others wait.

        Args:
            work: Its result must be picklable.

        Returns:
            That result, in every process.
        """
        results: list[Any] = self.gather(lambda: work() if self.is_rank_0 else None)
        result: _T = results[0]
        return result

    def on_every_rank(self, work: Callable[[], _T]) -> _T:
        """Do some work in every process, and wait until all have succeeded.

        Args:
            work: Its result stays in its process.

        Returns:
            This process's own result.
        """
        own: list[_T] = []
        self.gather(lambda: own.append(work()))
        return own[0]


@contextmanager
def join_process_group(
    device: "torch.device | None" = None, *, patience: timedelta = timedelta(minutes=30)
) -> Iterator[ProcessGroup]:
    """Join the process group that the environment describes, if there is one.

    Args:
        device: Give it if tensors on it are to be exchanged.
        patience: How long a process waits for the others.

    Yields:
        The group; of size 1 outside torchrun.
    """
    import torch
    from torch import distributed

    if distributed.is_available() and distributed.is_initialized():  # the caller's own
        yield ProcessGroup(distributed.get_rank(), distributed.get_world_size())
        return
    if os.environ.get("WORLD_SIZE", "1").strip() in ("", "1"):
        yield ProcessGroup()
        return
    if missing := [key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if key not in os.environ]:
        raise InputError(
            f"WORLD_SIZE is set but not {', '.join(missing)}; start with torchrun, or unset it"
        )
    on_gpu = device is not None and device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    backend = "nccl" if on_gpu and distributed.is_nccl_available() else "gloo"
    distributed.init_process_group(backend, timeout=patience)
    try:
        yield ProcessGroup(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
