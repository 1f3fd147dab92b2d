"""Choosing a torch device, and its arithmetic."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from tamp._errors import InputError


def resolve_device(name: str | torch.device = "auto") -> torch.device:
    """Find a device, and prove it usable.

    Args:
        name: A torch device, or `auto` for CUDA if there is one and else the CPU. Under torchrun,
            `auto` and `cuda` mean the process's own GPU.

    Returns:
        The device; with an index if it is a GPU.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError as error:
        raise InputError(f"--device {name}: not a torch device; try auto, cpu or cuda") from error
    if device.type == "cuda":
        return _cuda_device(device)
    try:
        torch.zeros(1, device=device).cpu()
    except Exception as error:  # each backend has its own way to be absent
        cause = str(error).splitlines()[0][:120]
        raise InputError(f"--device {name}: torch cannot compute there ({cause})") from error
    return device


def _cuda_device(device: torch.device) -> torch.device:
    if not torch.cuda.is_available():
        cause = (
            "no GPU is visible; check the driver and CUDA_VISIBLE_DEVICES"
            if torch.version.cuda or torch.version.hip
            else f"torch {torch.__version__} was built without CUDA"
        )
        raise InputError(f"--device {device}: {cause}. Use --device cpu to run without one")
    count = torch.cuda.device_count()
    index: int | None = device.index
    if index is None:
        index = int(os.environ.get("LOCAL_RANK", "0")) % count
    if index >= count:
        raise InputError(f"--device {device}: only {count} CUDA device(s) are visible")
    return torch.device("cuda", index)


@contextmanager
def tf32_allowed(allowed: bool) -> Iterator[None]:
    """Switch TF32, which cuDNN uses by default and which keeps only 10 bits, then switch back.

    Args:
        allowed: Whether convolutions and matrix products on CUDA may use it within the block.
    """
    backends = torch.backends
    # Since torch 2.9 the old switches raise an error once anyone has used the new ones.
    new = hasattr(backends.cudnn, "conv")
    switches = (backends.cuda.matmul, getattr(backends.cudnn, "conv", backends.cudnn))
    name = "fp32_precision" if new else "allow_tf32"
    before = [getattr(switch, name) for switch in switches]
    for switch in switches:
        setattr(switch, name, ("tf32" if allowed else "ieee") if new else allowed)
    try:
        yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            setattr(switch, name, value)
