"""The processes that torchrun started, or this one alone."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

from tamp._errors import InputError

_T = TypeVar("_T")
_PATIENCE = timedelta(minutes=30)


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    @property
    def leader(self) -> bool:
        """Only the leader touches the output folder, so hosts need not share one."""
        return self.rank == 0

    def add_up(self, tensor: torch.Tensor) -> None:
        """Replace the tensor by its sum over all processes."""
        if self.size > 1:
            distributed.all_reduce(tensor)

    def gather(self, work: Callable[[], _T]) -> list[_T]:
        """Every process's result of `work`, by rank. Bad input for one is raised in all."""
        if self.size == 1:
            return [work()]
        outcome: _T | InputError | OSError
        try:
            outcome = work()
        except (InputError, OSError) as error:
            outcome = error
        outcomes: list[Any] = [None] * self.size
        distributed.all_gather_object(outcomes, outcome)
        for each in outcomes:
            if isinstance(each, InputError | OSError):
                raise each
        return outcomes

    def by_leader(self, work: Callable[[], _T]) -> _T:
        """Let the leader do `work`, and give everyone the result."""
        results: list[Any] = self.gather(lambda: work() if self.leader else None)
        result: _T = results[0]
        return result


@contextmanager
def join_team(device: torch.device) -> Iterator[Team]:
    """Join the process group that the environment describes, if there is one."""
    if distributed.is_available() and distributed.is_initialized():  # the caller's own
        yield Team(distributed.get_rank(), distributed.get_world_size())
        return
    if os.environ.get("WORLD_SIZE", "1").strip() in ("", "1"):
        yield Team()
        return
    if missing := [key for key in ("RANK", "MASTER_ADDR", "MASTER_PORT") if key not in os.environ]:
        raise InputError(
            f"WORLD_SIZE is set but not {', '.join(missing)}; start with torchrun, or unset it"
        )
    on_gpu = device.type == "cuda"
    if on_gpu:
        torch.cuda.set_device(device)
    backend = "nccl" if on_gpu and distributed.is_nccl_available() else "gloo"
    distributed.init_process_group(backend, timeout=_PATIENCE)
    try:
        yield Team(distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
