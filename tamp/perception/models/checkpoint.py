"""Finding a checkpoint's files and making sure that its weights fit its config."""

import re
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tamp._errors import InputError, warn
from tamp._files.documents import read_json, read_yaml
from tamp._files.hashes import file_sha256
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.method import Method
from tamp.perception.models.opencood_config import network_config
from tamp.perception.models.opencood_schema import USE_CHECKOUT, value_at
from tamp.perception.models.registry import method_of
from tamp.perception.models.weight_choice import CONFIG, TRAINING_RECORD, find_weights, some_names
from tamp.perception.models.weight_files import read_weights
from tamp.perception.models.where2comm import Where2comm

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
    weights_path = find_weights(Path(path))
    config_path = weights_path.parent / CONFIG
    if not config_path.is_file():
        raise InputError(f"{config_path}: not found; a checkpoint needs its config beside it")
    document = read_yaml(config_path)
    method = method_of(document, config_path)
    weights = _unwrapped(read_weights(weights_path), weights_path)
    if dropped := method.drop_unused(document, weights):
        warn(f"{config_path}: {dropped}")
    config = network_config(document, config_path)
    weights = _fitted(weights, _without_storage(method, config), weights_path)
    return Checkpoint(weights_path, config, file_sha256(weights_path), weights, document, method)


def build_network(checkpoint: Checkpoint) -> Method:
    """Build the reference network of a checkpoint's method."""
    network = _without_storage(checkpoint.method, checkpoint.config)
    weights = {name: tensor.clone() for name, tensor in checkpoint.weights.items()}
    network.load_state_dict(weights, assign=True)
    return network.eval()


def _without_storage(method: type[Method], config: NetworkConfig) -> Method:
    with torch.device("meta"):
        return method(config)


def _unwrapped(weights: dict[str, Tensor], path: Path) -> dict[str, Tensor]:
    unwrapped = {_WRAPPERS.sub("", name): tensor for name, tensor in weights.items()}
    if len(unwrapped) < len(weights):
        raise InputError(f"{path}: holds tensors both with and without module. or _orig_mod.")
    return unwrapped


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
    if any(faults.values()):
        listed = "; ".join(
            f"{kind}: {some_names(names)}" for kind, names in faults.items() if names
        )
        raise InputError(f"{path}: does not fit {path.parent / CONFIG}; {listed}. {USE_CHECKOUT}")
    weights = {name: weights[name].to(tensor.dtype) for name, tensor in needed.items()}
    if broken := [name for name, tensor in weights.items() if not tensor.isfinite().all()]:
        raise InputError(f"{path}: NaN or infinite values in {some_names(broken)}")
    for name, tensor in needed.items():
        # Only a table that follows from the config has values in a network without storage.
        if tensor.ndim and not tensor.is_meta and not tensor.equal(weights[name]):
            raise InputError(f"{path}: {name} has other values than {CONFIG} gives it")
    return weights
