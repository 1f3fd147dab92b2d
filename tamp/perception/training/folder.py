"""The output folder: a checkpoint, its record, and the state from which training resumes."""

import json
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
import yaml
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from tamp._errors import InputError
from tamp._files.atomic import PARTIAL_PREFIX, atomic_path, exclusive, write_json, write_text
from tamp._files.documents import check_format, read_json
from tamp.perception.models.checkpoint import OWN_WEIGHTS, write_weights

RECORD, STATE = "training.json", "training-state.safetensors"
_RECORD_FORMAT, _STATE_FORMAT, _VERSION = "tamp-training", "tamp-training-state", 1
_OPENCOOD_WEIGHTS = "net_epoch1.pth"
_MEMORY_KEYS = ("crop_m", "precision", "validation_data")  # may change after out-of-memory
_DIFFERENCES = {
    "training_data": "other training frames",
    "validation_data": "other validation frames",
    "network": "another network or range",
    "start_sha256": "other starting weights",
}


@dataclass
class State:
    """All that the next step depends on. Random numbers follow from the step alone."""

    weights: dict[str, Tensor]
    moments: dict[str, Tensor] = field(default_factory=dict)
    step: int = 0
    epoch_loss_sum: float = 0.0
    history: list[dict[str, Any]] = field(default_factory=list)
    out_of_memory: bool = False  # the run stopped here for that reason


class TrainingFolder:
    """The files of one training run. Only rank 0 opens and writes it."""

    def __init__(self, path: Path, settings: Mapping[str, Any], document: dict[str, Any]) -> None:
        self.path = path
        self._settings = json.loads(json.dumps(settings))  # as they will be read back
        self.synthetic = bool(settings["synthetic"])
        self._document = document

    def open(self, until: ExitStack) -> State | None:
        """Lock a folder that is new, empty or begun alike, and return its saved state, if any."""
        path = self.path
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file; name a folder for the checkpoint")
        path.mkdir(parents=True, exist_ok=True)
        if not (path / RECORD).exists() and any(e.name[0] != "." for e in path.iterdir()):
            raise InputError(
                f"{path}: is not empty and holds no training to resume; name a new folder "
                "(to go on from a checkpoint, give it as --start-from)"
            )
        busy = f"{path}: another tamp train is writing to it"
        until.enter_context(exclusive(path / ".lock", busy=busy))
        for leftover in path.glob(f"{PARTIAL_PREFIX}*"):
            leftover.unlink()
        if (path / RECORD).exists():
            before = {"on_vehicle": False} | read_settings(path / RECORD)  # absent in tamp 0.1.0
            if (path / STATE).exists():
                state = read_state(path / STATE)
                self._take_over(before, state)
                return state
        if (path / OWN_WEIGHTS).exists():
            raise InputError(
                f"{path}: has weights but no {STATE} to resume from; "
                "give it as --start-from and name a new folder"
            )
        self._write_record([])  # an earlier run that saved nothing has nothing to lose
        return None

    def save_state(self, state: State) -> None:
        """Replace the saved state, atomically."""
        tensors = {f"weights/{name}": tensor for name, tensor in state.weights.items()}
        tensors |= {f"moments/{name}": tensor for name, tensor in state.moments.items()}
        header = {"format": _STATE_FORMAT, "version": _VERSION, "step": state.step}
        header |= {"epoch_loss_sum": state.epoch_loss_sum, "history": state.history}
        header |= {"out_of_memory": state.out_of_memory}
        with atomic_path(self.path / STATE) as partial:
            partial.write_bytes(save(tensors, metadata={"state": json.dumps(header)}))

    def publish(self, state: State, *, opencood: bool) -> None:
        """Save the state, and make the folder a checkpoint."""
        self.save_state(state)
        # Through JSON, so that a list used twice is not written as a YAML alias.
        document = json.loads(json.dumps(self._document, default=str))
        text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None)
        write_text(self.path / "config.yaml", text)
        write_weights(self.path / OWN_WEIGHTS, state.weights)
        if opencood or (self.path / _OPENCOOD_WEIGHTS).exists():  # never leave a stale one
            with atomic_path(self.path / _OPENCOOD_WEIGHTS) as partial, partial.open("wb") as file:
                torch.save(state.weights, file)
        self._write_record(state.history)

    def _write_record(self, history: list[dict[str, Any]]) -> None:
        record = {"format": _RECORD_FORMAT, "version": _VERSION, "settings": self._settings}
        write_json(self.path / RECORD, {**record, "history": history})

    def _take_over(self, before: Mapping[str, Any], state: State) -> None:
        """Refuse other settings than a run's own, but record those that answer a lack of memory."""
        now = self._settings
        changed = {key: before.get(key) for key in now if before.get(key) != now[key]}
        for key, earlier in changed.items():
            if not (state.out_of_memory and key in _MEMORY_KEYS):
                change = f"{key} {earlier}, not {now[key]}"
                raise InputError(
                    f"{self.path}: was begun with {_DIFFERENCES.get(key, change)}; repeat the "
                    "first command to resume, or name a new folder (see --start-from)"
                )
        changes = [{"until_step": state.step, **changed}] if changed else []
        if changes := before.get("earlier", []) + changes:
            self._settings["earlier"] = changes
            self._write_record(state.history)


def read_settings(path: Path) -> dict[str, Any]:
    """Read what a run was begun with."""
    record = read_json(path)
    check_format(record, path, _RECORD_FORMAT, _VERSION)
    settings = record.get("settings")
    if not isinstance(settings, dict):
        raise InputError(f"{path}: the key 'settings' is missing")
    return settings


def read_state(path: Path) -> State:
    """Read where a run stopped."""
    parts: dict[str, dict[str, Tensor]] = {"weights": {}, "moments": {}}
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["state"])
            check_format(header, path, _STATE_FORMAT, _VERSION)
            for key in list(file.keys()):
                part, _, name = key.partition("/")
                parts[part][name] = file.get_tensor(key).clone()
        progress = header["step"], header["epoch_loss_sum"], header["history"]
    except (SafetensorError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path}: cut off, or not a training state ({error})") from error
    return State(parts["weights"], parts["moments"], *progress, header.get("out_of_memory", False))
