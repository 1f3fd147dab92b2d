"""Finding and hashing the weights of a user's own model, so that a run never mixes two sets."""

import gc
import hashlib
import inspect
from collections.abc import Iterator
from functools import partial
from types import CodeType
from typing import Any

import torch

_DEEPEST = 4  # enough for a function, its helper, a dict, and the module in that


def weights_sha256(model: Any) -> str:
    """Hash the tensors of a module, or of the modules that a function or an object refers to."""
    content = hashlib.sha256()
    for module in dict.fromkeys(_modules(model, _DEEPEST)):
        for name, value in module.state_dict().items():
            if isinstance(value, torch.Tensor):
                content.update(f"{name} {value.dtype} {tuple(value.shape)}".encode())
                content.update(value.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return content.hexdigest()


def _modules(value: Any, depth: int) -> Iterator[torch.nn.Module]:
    if isinstance(value, torch.nn.Module):
        yield value
    elif depth:
        for one in _referents(value):
            yield from _modules(one, depth - 1)


def _referents(value: Any) -> list[Any]:
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if inspect.isfunction(value):
        return [
            *(held for cell in value.__closure__ or () for held in gc.get_referents(cell)),
            *(value.__globals__.get(name) for name in _names(value.__code__)),
            *(value.__defaults__ or ()),
            *(value.__kwdefaults__ or {}).values(),
        ]
    if isinstance(value, list | tuple | dict):
        return list(value.values() if isinstance(value, dict) else value)
    if inspect.ismodule(value) or inspect.isclass(value):
        return []
    return list(getattr(value, "__dict__", {}).values())


def _names(code: CodeType) -> Iterator[str]:
    """Also those in comprehensions and inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
