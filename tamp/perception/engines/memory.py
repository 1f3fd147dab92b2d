"""How many levels fit in one batch, and what to do when they do not."""

import ctypes
import math
import platform

import torch

from tamp.perception.models.config import NetworkConfig

# Fixed, so that batches, and with them every rounding, repeat from run to run.
_HOST_BUDGET_BYTES = 4 * 2**30
_MAX_LEVELS = 64
# Many CUDA kernels count elements in 32 bits. No tensor of a batch is larger than the whole batch.
_MAX_BATCH_BYTES = 4 * (2**31 - 1)
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h
_GLIBC_REUSES_BYTES = 32 * 2**20  # freed blocks up to this size, with no help


def levels_that_fit(level_bytes: int, device: torch.device) -> int:
    """A first guess at the batch size; running out of memory lowers it."""
    budget_bytes = _HOST_BUDGET_BYTES
    if device.type == "cuda":
        cached_bytes = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        budget_bytes = int(0.7 * (torch.cuda.mem_get_info(device)[0] + cached_bytes))
    return min(max(min(budget_bytes, _MAX_BATCH_BYTES) // level_bytes, 1), _MAX_LEVELS)


def is_out_of_memory(error: BaseException) -> bool:
    """Recognise each device's way of saying that its memory may be full."""
    phrases = ["out of memory", "can't allocate memory", "alloc_failed", "allocation_failed"]
    # cuDNN says these when no algorithm's workspace fits, but for other causes too.
    phrases += ["unable to find an engine", "unable to find a valid cudnn algorithm"]
    return isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or any(
        phrase in str(error).lower() for phrase in phrases
    )


def first_line(error: BaseException) -> str:
    """The start of what an error says, to quote in a message of ours."""
    return (str(error).strip() or type(error).__name__).splitlines()[0][:160]


def keep_freed_memory(config: NetworkConfig) -> None:
    """Have glibc keep large freed blocks, if this network needs such blocks.

    By default it hands each back to the system, and the next layer pays for every page again.
    This holds for the rest of the process.
    """
    upsampled_bytes = 4 * math.prod(config.upsampled_sizes[0]) * config.upsampled_width
    if upsampled_bytes > _GLIBC_REUSES_BYTES and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
