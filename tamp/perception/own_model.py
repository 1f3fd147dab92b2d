"""A researcher's own detector, run by `infer` like a checkpoint."""

import gc
import hashlib
import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from types import CodeType
from typing import Any

import numpy as np
import torch

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.data import Dataset
from tamp.perception.devices import resolve_device, tf32_allowed
from tamp.perception.levels import Detections, Level, Receiver
from tamp.perception.models.registry import METHODS
from tamp.perception.runs.job import Setup, points_and_poses
from tamp.perception.runs.manifest import StoredSettings
from tamp.perception.runs.settings import InferenceSettings, refuse_native_options

_DEEPEST = 4  # enough for a function, its helper, a dict, and the module in that


@dataclass(frozen=True)
class OwnModel:
    """What `register_model` was given."""

    name: str
    model: Callable[..., Any]
    version: str
    levels: tuple[float, ...]


OWN_MODELS: dict[str, OwnModel] = {}


def register_model(
    name: str, model: Callable[..., Any], *, version: str, levels: Iterable[float] = ()
) -> OwnModel:
    """Let `infer` run your own detector, with resuming, torchrun, tables and replay.

    `model(clouds)` gets one (N, 4) float32 cloud of x, y, z, intensity for each sensor that takes
    part, in the receiver's frame and the receiver's first. It returns `boxes, scores, sent_bytes`:
    (M, 7) x, y, z, l, w, h, yaw in metres and radians, in that frame and after NMS; (M,) scores;
    and the bytes transmitted, as a total or as one number a sensor. If it names them, it also gets
    `level`, `receiver_from_sensor` (S, 4, 4) and `device`.

    Args:
        name: The method's name in runs and tables. Registering it again replaces the model.
        model: A function, which gets arrays; or a `torch.nn.Module`, which is moved to the device,
            set to `eval()`, and gets tensors there.
        version: Change it whenever the results change: a run refuses to mix versions. The weights
            of a module, or of those that the function refers to, are checked besides.
        levels: Numbers of 0 or more that set how much is sent, each passed as `level`. Runs and
            tables list them as thresholds. Without any, the model has one volume.

    Returns:
        What `infer` takes in place of a checkpoint. The name serves too.
    """
    if not isinstance(name, str) or not re.fullmatch(r"\w[\w .+-]*", name) or name in METHODS:
        raise InputError(
            f"model name {name!r}: use letters, digits and . + -, and none of {', '.join(METHODS)}"
        )
    if inspect.isclass(model) or not callable(model):
        raise InputError(f"model {name}: give a function, or an instance of torch.nn.Module")
    own = OwnModel(name, model, str(version), tuple(levels))
    for level in own.levels:
        if not isinstance(level, int | float | np.number) or not 0 <= level < np.inf:
            raise InputError(f"model {name}: the level {level!r} is not a number of 0 or more")
    if own.levels and "level" not in _parameters(model):
        raise InputError(f"model {name}: has levels, so it needs a parameter named `level`")
    OWN_MODELS[name] = own
    return own


def set_up_own_model(dataset: Dataset, own: OwnModel, settings: InferenceSettings) -> Setup:
    """Check the options against an own model, and describe it for a run folder."""
    one_volume = settings.no_fusion or not own.levels
    refuse_native_options(settings, f"model {own.name}", "plugin", "opencood")
    if one_volume and any(settings.thresholds or ()):
        cause = "--no-fusion sends nothing" if own.levels else "it was registered without levels"
        raise InputError(f"model {own.name}: has one volume, as {cause}; leave out --thresholds")
    formula = "0: nothing is sent" if settings.no_fusion else "the bytes that the model reported"
    stored = StoredSettings.of(
        settings,
        checkpoint_sha256=weights_sha256(own.model),
        method=own.name,
        plugin=None,
        one_volume=one_volume,
        keep_intensity=True,
        benchmark=dataset.benchmark,
        volume_counting={"formula": formula},
        network={"version": own.version},
    )
    thresholds = (0.0,) if one_volume else settings.thresholds or own.levels
    settings = replace(settings, thresholds=thresholds)
    detector = cache(partial(OwnDetector, own, settings))
    return Setup(dataset.under(dataset.benchmark), settings, stored, points_and_poses, detector)


class OwnDetector:
    """An own model behind the methods of `Detector`, with its answers checked."""

    engine, engine_reason, audit = None, "", None

    def __init__(self, own: OwnModel, settings: InferenceSettings) -> None:
        self._own, self._settings, self._device = own, settings, resolve_device(settings.device)
        self._parameters = _parameters(own.model)
        if isinstance(own.model, torch.nn.Module):
            own.model.to(self._device).eval()

    def prepare(self, points: Sequence[Any], receiver_from_sensor: Floats) -> Any:
        """Take (N, 4) clouds and (S, 4, 4) poses; the receiver's alone if there is no fusion."""
        used = 1 if self._settings.no_fusion else len(points)
        return points[:used], receiver_from_sensor[:used], len(points)

    def detect(self, prepared: Any, levels: Sequence[Level]) -> list[Detections]:
        """Call the model once for each level."""
        with torch.no_grad(), tf32_allowed(self._settings.tf32):
            return [self._at(level.threshold or 0.0, *prepared) for level in levels]

    def choose_thresholds(self, prepared: Iterable[Any]) -> list[float]:
        """Name the model's levels."""
        return list(self._own.levels) or [0.0]

    def _at(self, level: float, points: Sequence[Any], poses: Floats, sensors: int) -> Detections:
        own = self._own
        # Copies, so that a model which changes its input does not change the next level's.
        is_module = isinstance(own.model, torch.nn.Module)
        copy: Any = partial(torch.tensor, device=self._device) if is_module else np.array
        extras = {"receiver_from_sensor": copy(poses.astype(np.float32)), "device": self._device}
        if own.levels:  # as it was registered: a number of bits stays an int
            as_given = (given for given in own.levels if self._settings.no_fusion or given == level)
            extras["level"] = next(as_given, level)
        extras = {name: value for name, value in extras.items() if name in self._parameters}
        answer = own.model([copy(cloud) for cloud in points], **extras)
        try:
            boxes, scores, sent = _checked(answer, len(points))
            if self._settings.no_fusion:
                sent = (0,) * sensors
            elif len(sent) > 1 and sent[0] and self._settings.receiver == Receiver.EGO:
                raise ValueError(
                    f"it counts {sent[0]} bytes for the receiver, which sends nothing; "
                    "return 0 there, or use --receiver edge"
                )
        except ValueError as error:
            raise InputError(f"model {own.name}: {error}") from None
        order = np.argsort(-scores, kind="stable")
        return Detections(boxes[order], scores[order], level, sent, np.ones((sensors, 0, 0), bool))


def _checked(answer: Any, sensors: int) -> tuple[Floats, Floats, tuple[int, ...]]:
    if not isinstance(answer, tuple | list) or len(answer) != 3:
        got = f"{len(answer)} values" if isinstance(answer, tuple | list) else type(answer).__name__
        raise ValueError(f"must return boxes, scores, sent_bytes; it returned {got}")
    boxes, scores, sent = map(_numbers, ("boxes", "scores", "sent_bytes"), answer)
    if not boxes.size and not scores.size:
        boxes, scores = np.empty((0, 7)), np.empty(0)
    if boxes.ndim != 2 or boxes.shape[1] != 7:
        raise ValueError(f"boxes have shape {boxes.shape}, not (M, 7): x, y, z, l, w, h, yaw")
    if scores.shape != (len(boxes),):
        raise ValueError(f"scores have shape {scores.shape}, not one a box: ({len(boxes)},)")
    if (boxes[:, 3:6] <= 0).any():
        raise ValueError("a box has a size of 0 or less; the order is x, y, z, l, w, h, yaw")
    if sent.shape not in ((), (sensors,)):
        raise ValueError(
            f"sent_bytes have shape {sent.shape}; give a total, "
            f"or one for each of {sensors} sensors"
        )
    if (wrong := sent[(sent < 0) | (sent % 1 != 0) | (sent >= 2**53)]).size:
        raise ValueError(f"sent_bytes must be whole bytes, 0 or more, not {wrong[0]:g}")
    return boxes, scores, tuple(int(count) for count in sent.ravel())


def _numbers(name: str, value: Any) -> Floats:
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    elif isinstance(value, list | tuple):
        value = [item.tolist() if isinstance(item, torch.Tensor) else item for item in value]
    try:
        numbers = np.array(value, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} are not an array of numbers") from None
    if not np.isfinite(numbers).all():
        raise ValueError(f"{name} hold None, NaN or infinity")
    return numbers


def _parameters(model: Callable[..., Any]) -> set[str]:
    if isinstance(model, torch.nn.Module):
        model = getattr(model, "_orig_mod", model).forward  # `torch.compile` hides the signature
    try:
        return set(inspect.signature(model).parameters)
    except ValueError:  # TorchScript and builtins have no signature
        return set()


def weights_sha256(model: Any) -> str:
    """Hash the tensors of a module, or of the modules that a function or an object refers to."""
    content, reached = hashlib.sha256(), [model]
    for _ in range(_DEEPEST):
        reached = [referent for value in reached for referent in _referents(value)]
    for module in dict.fromkeys(value for value in reached if isinstance(value, torch.nn.Module)):
        for name, value in module.state_dict().items():
            if isinstance(value, torch.Tensor):
                content.update(f"{name} {value.dtype} {tuple(value.shape)}".encode())
                content.update(value.cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return content.hexdigest()


def _referents(value: Any) -> list[Any]:
    if isinstance(value, torch.nn.Module):
        return [value]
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
