"""A torch device: choosing it, its arithmetic, and its memory."""

import ctypes
import os
import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from tamp._errors import InputError, warn

_OLD_HARDWARE = (
    "A CUDA 13 build of torch needs driver 580 and a Turing card (RTX 20, T4) or newer; "
    "for older ones install its CUDA 12.6 build"
)
# Fixed, so that batches, and with them every rounding, repeat from run to run.
_HOST_BUDGET_BYTES = 4 * 2**30
_MAX_LEVELS = 64
# Many CUDA kernels count elements in 32 bits. No tensor of a batch is larger than the whole batch.
_MAX_BATCH_BYTES = 4 * (2**31 - 1)
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h
_GLIBC_REUSES_BYTES = 32 * 2**20  # freed blocks up to this size, with no help


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """Find a device, and prove it usable by computing on it.

    Warns if `auto` passes over a GPU that does not work.
    """
    device, fault = _try_device("cuda" if name == "auto" else name)
    if not fault:
        return device
    has_gpu = fault.startswith("torch cannot compute") or fault.endswith(_OLD_HARDWARE)
    if name == "auto" and not has_gpu:
        return torch.device("cpu")
    # Under torchrun the others would wait for one process on the CPU, or never meet it.
    if name != "auto" or os.environ.get("WORLD_SIZE", "1").strip() not in ("", "1"):
        raise InputError(f"--device {name}: {fault}. Use --device cpu to run without a GPU")
    warn(f"running on the CPU: {fault}")
    return torch.device("cpu")


def describe_device(device: torch.device, asked: str | torch.device = "") -> str:
    """Say which device is used."""
    if device.type == "cuda":
        return f"{device} ({torch.cuda.get_device_name(device)})"
    if asked == "auto" and (fault := _try_device("cuda")[1]):
        return f"{device} ({fault.removesuffix(f'. {_OLD_HARDWARE}')})"
    return str(device)


def _try_device(name: str | torch.device) -> tuple[torch.device, str]:
    """The device, and why it cannot be used; no text if it can."""
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise InputError(f"--device {name}: not a torch device; try auto, cpu or cuda") from error
    if device.type == "cuda":
        if fault := _why_no_cuda():
            return device, fault
        count = torch.cuda.device_count()
        index: int | None = device.index
        if index is None:
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % count)
        elif index >= count:
            return device, f"only {count} CUDA device(s) are visible"
    try:
        _compute_on(device)
    except Exception as error:  # each backend has its own way to be absent
        return device, _with_advice(f"torch cannot compute on {device}", error)
    return device, ""


def _why_no_cuda() -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch warns once only; `init` tells the cause each time
        if torch.cuda.is_available():
            return ""
    if not (torch.version.cuda or torch.version.hip):
        return f"torch {torch.__version__} was built without CUDA"
    try:
        torch.cuda.init()
    except Exception as error:
        return _with_advice("no GPU is visible", error)
    return "no GPU is visible; check the driver and CUDA_VISIBLE_DEVICES"


def _compute_on(device: torch.device) -> None:
    """`is_available` only counts cards. This needs a kernel of torch's, of cuDNN and of cuBLAS."""
    ones = torch.ones(1, 1, 3, 3, device=device)
    sums = torch.conv2d(ones, ones, padding=1)[0, 0]
    (sums @ sums).cpu()


def _with_advice(fault: str, error: Exception) -> str:
    cause = first_line(error).partition(". ")[0]
    is_old = any(words in str(error) for words in ("too old", "no kernel image", "ARCH_MISMATCH"))
    return f"{fault}: {cause}. {_OLD_HARDWARE}" if is_old else f"{fault}: {cause}"


@contextmanager
def tf32_allowed(allowed: bool) -> Iterator[None]:
    """Switch TF32, which cuDNN uses by default and which keeps only 10 bits, then switch back."""
    cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
    # Since 2.9 torch has new switches too, and reading an old one, as `cudnn.flags` does, raises an
    # error unless they all agree. So the old ones are set first, and never read beside the new.
    new: list[Any] = [matmul, cudnn.conv, cudnn.rnn] if hasattr(cudnn, "conv") else []
    precisions = [switch.fp32_precision for switch in new]
    before = [name == "tf32" for name in precisions[:2]] or [matmul.allow_tf32, cudnn.allow_tf32]

    def switch_to(old: list[bool], names: list[str]) -> None:
        matmul.allow_tf32, cudnn.allow_tf32 = old
        for switch, name in zip(new, names, strict=True):
            switch.fp32_precision = name

    switch_to([allowed] * 2, ["tf32" if allowed else "ieee"] * len(new))
    try:
        yield
    finally:
        switch_to(before, precisions)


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


def keep_freed_memory(block_bytes: int) -> None:
    """Have glibc keep large freed blocks, if blocks of this size are large.

    By default it hands each back to the system, and the next layer pays for every page again.
    This holds for the rest of the process.
    """
    if block_bytes > _GLIBC_REUSES_BYTES and platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
