"""Choosing a torch device, and its arithmetic."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn import functional

from tamp._errors import InputError, warn

_OLD_HARDWARE = (
    "A CUDA 13 build of torch needs driver 580 and a Turing card (RTX 20, T4) or newer; "
    "for older ones install its CUDA 12.6 build"
)


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """Find a device, and prove it usable by computing on it.

    Warns if `auto` passes over a GPU that does not work.
    """
    device, fault = _try_device("cuda" if name == "auto" else name)
    if not fault:
        return device
    if name == "auto" and not _has_gpu(fault):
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
    sums = functional.conv2d(ones, ones, padding=1)[0, 0]
    (sums @ sums).cpu()


def _with_advice(fault: str, error: Exception) -> str:
    cause = str(error).strip().partition("\n")[0].partition(". ")[0][:160]
    is_old = any(words in str(error) for words in ("too old", "no kernel image", "ARCH_MISMATCH"))
    return f"{fault}: {cause}. {_OLD_HARDWARE}" if is_old else f"{fault}: {cause}"


def _has_gpu(fault: str) -> bool:
    """Whether a fault is that of a card, and not merely that there is none."""
    return fault.startswith("torch cannot compute") or fault.endswith(_OLD_HARDWARE)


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
