"""A checkpoint's files: finding the weights, reading them as data, and fitting them to a config."""

import pickle
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path
from tamp._files.documents import check_format, read_json
from tamp._files.safe_yaml import read_yaml
from tamp._files.text import file_sha256
from tamp.perception.models.config import USE_CHECKOUT, NetworkConfig, value_at
from tamp.perception.models.method import Method
from tamp.perception.models.registry import method_of, network_config
from tamp.perception.models.where2comm import Where2comm

CONFIG, TRAINING_RECORD, OWN_WEIGHTS = "config.yaml", "training.json", "weights.safetensors"
# In order of preference, and among those of one pattern the highest epoch.
_USUAL_NAMES = (
    re.escape(OWN_WEIGHTS),
    r"latest\.pth",
    r"net_epoch(\d+)\.pth",
    r"net_epoch_bestval_at(\d+)\.pth",
)
_NAMES_SHOWN = 5
_FORMAT, _VERSION = "tamp-weights", 1
_SAFE_TORCH = (2, 10)  # before it: CVE-2025-32434 and CVE-2026-24747
# DistributedDataParallel and torch.compile add these, around the network or a part of it.
_WRAPPERS = re.compile(r"(?<![^.])(module|_orig_mod)\.")
_DEFAULT_MAX_CAV = 7  # OpenCOOD's


@dataclass(frozen=True)
class Checkpoint:
    """Weights that fit their config, tensor for tensor."""

    path: Path  # the weights file
    config: NetworkConfig
    sha256: str  # of the weights file
    weights: dict[str, Tensor] = field(repr=False)
    opencood_config: dict[str, Any] = field(repr=False)
    method: type[Method] = Where2comm

    @property
    def max_sensors(self) -> int:
        """How many sensors of a scene OpenCOOD would use: `train_params.max_cav`."""
        return int(value_at(self.opencood_config, "train_params.max_cav") or _DEFAULT_MAX_CAV)

    @property
    def trained_with_intensity(self) -> bool | None:
        """What `tamp train` recorded beside the weights; None if there is no such record."""
        try:
            record = read_json(self.path.with_name(TRAINING_RECORD))
        except (InputError, OSError):
            return None
        stated = value_at(record, "settings.keep_intensity")
        return stated if isinstance(stated, bool) else None


def load_checkpoint(path: str | PathLike[str]) -> Checkpoint:
    """Load a checkpoint folder, or one weights file that has a `config.yaml` beside it.

    In a folder, `weights.safetensors` comes first, then `latest.pth`, then the highest
    `net_epoch<N>.pth`, then the highest `net_epoch_bestval_at<N>.pth`. Where there is a choice, a
    warning names the file taken. The files are read as data, never as general pickles.

    Args:
        path: The folder or the file.

    Returns:
        The weights, with the method and the sizes that the config names.
    """
    file = find_weights(Path(path))
    config_path = file.parent / CONFIG
    if not config_path.is_file():
        raise InputError(f"{config_path}: not found; a checkpoint needs its config beside it")
    document = read_yaml(config_path)
    method = method_of(document, config_path)
    stored = read_weights(file)
    weights = {_WRAPPERS.sub("", name): tensor for name, tensor in stored.items()}
    if len(weights) < len(stored):
        raise InputError(f"{file}: holds tensors both with and without module. or _orig_mod.")
    if dropped := method.drop_unused(document, weights):
        warn(f"{config_path}: {dropped}")
    config = network_config(document, config_path)
    weights = _fitted(weights, _without_storage(method, config), file)
    return Checkpoint(file, config, file_sha256(file), weights, document, method)


def build_network(checkpoint: Checkpoint) -> Method:
    """Build the reference network of a checkpoint's method."""
    network = _without_storage(checkpoint.method, checkpoint.config)
    weights = {name: tensor.clone() for name, tensor in checkpoint.weights.items()}
    network.load_state_dict(weights, assign=True)
    return network.eval()


def find_weights(path: Path) -> Path:
    """Choose the weights file, and say which where there is a choice."""
    if path.is_file():
        if path.name != CONFIG:
            return path
        path = path.parent
    if not path.is_dir():
        raise InputError(f"{path}: no such checkpoint folder or file")
    files = [file.name for file in path.iterdir() if file.is_file()]
    names = [name for name in files if name == OWN_WEIGHTS or re.fullmatch(r"[^.].*\.pth?", name)]
    if not names:
        raise InputError(f"{path}: holds no latest.pth, net_epoch<N>.pth or {OWN_WEIGHTS}")
    taken, *others = sorted(names, key=_rank)
    # `tamp train --opencood` writes one set of weights in two formats.
    copies = 1 if taken == OWN_WEIGHTS and (path / TRAINING_RECORD).is_file() else 0
    if len(others) > copies:
        listed = some_names(others[::-1])  # unusual names first: one may be the one meant
        if _rank(taken)[0] == len(_USUAL_NAMES):
            raise InputError(f"{path}: name the weights file to use: {taken}, {listed}")
        warn(f"{path}: took {taken}, not {listed}; name a file to choose it")
    return path / taken


def some_names(names: list[str]) -> str:
    """Shorten a list for a message."""
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more" if more > 0 else "")


def _rank(name: str) -> tuple[int, int, str]:
    for place, pattern in enumerate(_USUAL_NAMES):
        if found := re.fullmatch(pattern, name):
            return place, -int(found[1]) if found.groups() else 0, name
    return len(_USUAL_NAMES), 0, name


def write_weights(path: Path, weights: Mapping[str, Tensor]) -> None:
    """Write a versioned `.safetensors` file. Equal weights give equal bytes."""
    tensors = {name: tensor.detach().cpu().contiguous() for name, tensor in weights.items()}
    # One entry, because safetensors writes several in a random order.
    content = save(tensors, metadata={_FORMAT: str(_VERSION)})
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def read_weights(path: Path) -> dict[str, Tensor]:
    """Read named tensors, without ever running code from the file."""
    if path.suffix != ".safetensors":
        return _read_torch(path)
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


def _without_storage(method: type[Method], config: NetworkConfig) -> Method:
    with torch.device("meta"):
        return method(config)


def _fitted(weights: dict[str, Tensor], network: Method, path: Path) -> dict[str, Tensor]:
    needed = network.state_dict()
    for name in needed:
        if name.endswith("num_batches_tracked"):  # a counter that no result depends on
            weights.setdefault(name, torch.tensor(0, device="cpu"))
    faults = {
        "missing": [name for name in needed if name not in weights],
        "not in the network": [name for name in weights if name not in needed],
        "wrong shape": [
            f"{name} is {list(weights[name].shape)}, not {list(tensor.shape)}"
            for name, tensor in needed.items()
            if name in weights and weights[name].shape != tensor.shape
        ],
    }
    if listed := "; ".join(f"{kind}: {some_names(own)}" for kind, own in faults.items() if own):
        raise InputError(f"{path}: does not fit {path.parent / CONFIG}; {listed}. {USE_CHECKOUT}")
    weights = {name: weights[name].to(tensor.dtype) for name, tensor in needed.items()}
    if broken := [name for name, tensor in weights.items() if not tensor.isfinite().all()]:
        raise InputError(f"{path}: NaN or infinite values in {some_names(broken)}")
    for name, tensor in needed.items():
        # Only a table that follows from the config has values in a network without storage.
        if tensor.ndim and not tensor.is_meta and not tensor.equal(weights[name]):
            raise InputError(f"{path}: {name} has other values than {CONFIG} gives it")
    return weights
