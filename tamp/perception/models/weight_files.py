"""Reading and writing files of named tensors, without ever running code from them."""

import pickle
import re
from collections.abc import Mapping
from pathlib import Path

import torch
from torch import Tensor

from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path
from tamp._files.documents import check_format

OWN_WEIGHTS = "weights.safetensors"
_FORMAT, _VERSION = "tamp-weights", 1
_SAFE_TORCH = (2, 10)  # before it: CVE-2025-32434 and CVE-2026-24747


def read_weights(path: Path) -> dict[str, Tensor]:
    """Read tensors as data."""
    return _read_safetensors(path) if path.suffix == ".safetensors" else _read_torch(path)


def write_weights(path: Path, weights: Mapping[str, Tensor]) -> None:
    """Write a versioned `.safetensors` file. Equal weights give equal bytes."""
    from safetensors.torch import save

    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in weights.items()}
    # One entry, because safetensors writes several in a random order.
    content = save(tensors, metadata={_FORMAT: str(_VERSION)})
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _read_safetensors(path: Path) -> dict[str, Tensor]:
    from safetensors import SafetensorError, safe_open

    try:
        with safe_open(path, "pt") as file:
            version = (file.metadata() or {}).get(_FORMAT, str(_VERSION))
            stated = {"format": _FORMAT, "version": int(version) if version.isdigit() else version}
            check_format(stated, path, _FORMAT, _VERSION)
            names = file.keys()
            return {name: file.get_tensor(name).clone() for name in names}
    except SafetensorError as error:
        raise InputError(f"{path}: cut off, or not a safetensors file ({error})") from error


def _read_torch(path: Path) -> dict[str, Tensor]:
    if tuple(map(int, re.findall(r"\d+", torch.__version__)[:2])) < _SAFE_TORCH:
        warn(
            f"{path}: in torch {torch.__version__} a crafted file can get past weights_only; "
            "use torch 2.10 or later for checkpoints that you do not trust"
        )
    with path.open("rb") as stream:
        try:
            content = torch.load(stream, map_location="cpu", weights_only=True)
        except Exception as error:  # a damaged file fails with nearly any type
            raise InputError(f"{path}: {_why_unreadable(error)}") from error
    if isinstance(content, dict):
        for key in ("state_dict", "model_state_dict", "model"):  # saved beside an optimizer
            if isinstance(content.get(key), dict):
                content = content[key]
                break
    if not isinstance(content, dict):
        raise InputError(f"{path}: holds a {type(content).__name__}, not a state dict")
    for name, value in content.items():
        if not isinstance(name, str) or not isinstance(value, Tensor):
            raise InputError(f"{path}: entry {name!r} is not a named tensor")
    return dict(content)


def _why_unreadable(error: Exception) -> str:
    refused = re.search(r"GLOBAL ([\w.]+)", str(error))
    if isinstance(error, pickle.UnpicklingError) and refused:
        return (
            f"holds a Python object ({refused[1]}), not only tensors. torch's weights_only loader "
            "refuses it because unpickling could run any code, and tamp never loads it another "
            "way. If you trust the file, open it where it was trained and save the weights "
            "alone: torch.save(model.state_dict(), path)"
        )
    return (
        "cut off, or not a file of tensors that torch's weights_only loader can read "
        f"({type(error).__name__}); download or save it again"
    )
