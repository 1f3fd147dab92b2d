"""A stand-in for a GPU: tensors that compute on the CPU, but say and act as if they were elsewhere.

Like CUDA tensors, they refuse `.numpy()` and refuse to mix with host tensors.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext
from unittest.mock import patch

import torch
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE = torch.device("meta")
_ATEN = torch.ops.aten
_COPIES = (_ATEN._to_copy, _ATEN.copy_)
# The host needs a value, or the size of the result.
_WAITS = (
    "nonzero",
    "_local_scalar_dense",
    "equal",
    "masked_select",
    "bincount",
    "_unique",
    "unique",
)


class Elsewhere(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, strides=values.stride(), dtype=values.dtype, device=DEVICE
        )
        tensor.on_host = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        raise RuntimeError("used outside other_device()")

    def tolist(self):
        return self.cpu().tolist()


def _each_tensor(change, value):
    """Torch's `tree_map` would take most of these tests' time."""
    if isinstance(value, list | tuple):
        return type(value)([_each_tensor(change, one) for one in value])
    return change(value) if isinstance(value, torch.Tensor) else value


def _on_host(tensor):
    return getattr(tensor, "on_host", tensor)


def _waits(function, arguments, options):
    name = function._opname
    if name in ("index", "index_put", "index_put_"):
        return any(index is not None and index.dtype == torch.bool for index in arguments[1])
    if name == "repeat_interleave":
        return options.get("output_size") is None
    return name.startswith(_WAITS)


class _Mode(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reset()

    def reset(self):
        self.operations = Counter()  # by name, views aside
        self.waits = 0  # times that the host would have to wait for the device
        self.uploads = 0  # copies from the host
        self.downloaded = Counter()  # values copied to the host, by dtype

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        tensors = []
        _each_tensor(tensors.append, (arguments, *options.values()))
        wrappers = {id(each.on_host): each for each in tensors if isinstance(each, Elsewhere)}
        on_host = [each for each in tensors if not isinstance(each, Elsewhere) and each.dim()]
        if wrappers and on_host and function.overloadpacket not in _COPIES:
            raise RuntimeError(f"{function} mixes devices")
        target = options.get("device")
        elsewhere = bool(wrappers) if target is None else target == DEVICE
        if target is not None:
            options["device"] = torch.device("cpu")
        self.operations[function._opname] += not function.is_view
        self.waits += bool(wrappers) and (not elsewhere or _waits(function, arguments, options))
        self.uploads += bool(on_host) and elsewhere and function.overloadpacket in _COPIES
        if wrappers and not elsewhere:
            self.downloaded[arguments[0].dtype] += arguments[0].numel()
        arguments = _each_tensor(_on_host, arguments)
        options = {name: _each_tensor(_on_host, value) for name, value in options.items()}

        def wrap(value):
            if not elsewhere:
                return value
            return wrappers[id(value)] if id(value) in wrappers else Elsewhere(value)

        return _each_tensor(wrap, function(*arguments, **options))


@contextmanager
def other_device():
    """Within this, `DEVICE` works. Yields an object that counts `operations` and `waits`."""
    with (
        # Wrappers cannot be inference tensors, and this device type has no autocast.
        patch("torch.inference_mode", torch.no_grad),
        patch("torch.autocast", lambda *_, **__: nullcontext()),
        _Mode() as mode,
    ):
        yield mode
