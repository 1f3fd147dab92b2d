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
        """Do some work in every process. Bad input for one is raised in all."""
        if self.size == 1:
            return [work()]
        from torch import distributed

        outcome: _T | InputError | OSError
        try:
            outcome = work()
        except (InputError, OSError) as error:
            outcome = error
        outcomes: list[Any] = [None] * self.size
        with self._explaining_failure():
            distributed.all_gather_object(outcomes, outcome)
        for each in outcomes:
            if isinstance(each, InputError | OSError):
                raise each
        return outcomes

    def on_rank_0(self, work: Callable[[], _T]) -> _T:
        """Do some work in rank 0 alone, while the others wait."""
        results: list[Any] = self.gather(lambda: work() if self.is_rank_0 else None)
        result: _T = results[0]
        return result

    def on_every_rank(self, work: Callable[[], _T]) -> _T:
        """Do some work in every process, and wait until all have succeeded."""
        own: list[_T] = []
        self.gather(lambda: own.append(work()))
        return own[0]

    def add_up(self, tensor: "torch.Tensor") -> None:
        """Replace a tensor, of one shape in all and on the group's device, by their sum."""
        if self.size > 1:
            from torch import distributed

            with self._explaining_failure():
                distributed.all_reduce(tensor)

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            # Whole, since NCCL gives its cause on the last line.
            cause = " ".join(str(error).partition("\nException raised from")[0].split())
            if "nccl" in cause.lower():
                advice = "NCCL_DEBUG=INFO makes NCCL say more"
            else:
                advice = "Perhaps another worker has stopped; then its own message says why"
            raise InputError(
                f"worker {self.rank} of {self.size} cannot reach the others: {cause}\n{advice}. "
                "What was saved is kept, and the same command resumes from there"
            ) from error


def spare_cores() -> int:
    """This process's share of the cores that the host, or the container's quota, allows."""
    from joblib import cpu_count

    return max(int(cpu_count()) // int(os.environ.get("LOCAL_WORLD_SIZE") or 1), 1)


@contextmanager
def join_process_group(
    device: "torch.device | None" = None, *, patience: timedelta = timedelta(minutes=30)
) -> Iterator[ProcessGroup]:
    """Make a GPU the current one, and join the process group that the environment describes."""
    import torch
    from torch import distributed

    on_gpu = device is not None and device.type == "cuda"
    if on_gpu:  # else pinned memory and NCCL would take up room on GPU 0
        torch.cuda.set_device(device)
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
    backend = "nccl" if on_gpu and distributed.is_nccl_available() else "gloo"
    group = ProcessGroup(int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]))
    with group._explaining_failure():
        distributed.init_process_group(backend, timeout=patience)
    try:
        yield group
    finally:
        distributed.destroy_process_group()
