"""The fusion methods, and which of them a config describes at what size."""

from pathlib import Path
from typing import TypeVar

from tamp._errors import InputError, warn
from tamp._files.documents import validate
from tamp.perception.extension import register
from tamp.perception.models.attfuse import AttFuse
from tamp.perception.models.cobevt import Cobevt
from tamp.perception.models.config import USE_CHECKOUT, NetworkConfig, OpenCoodConfig, value_at
from tamp.perception.models.fcooper import FCooper
from tamp.perception.models.late import Early, Late
from tamp.perception.models.method import Method
from tamp.perception.models.where2comm import Where2comm

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Where2comm, Late, Early, AttFuse, FCooper, Cobevt)
}
_Method = TypeVar("_Method", bound=type[Method])


def register_method(method: _Method) -> _Method:
    """Add a fusion method of your own. This also serves as a class decorator.

    From then on it runs every checkpoint whose config has its `core_method`. So a subclass of
    `Where2comm` that keeps that name runs in its place, on the same weights.

    Args:
        method: A subclass of `Method` with a `name` of its own.

    Returns:
        The same class.
    """
    register(METHODS, method, Method)
    METHODS[method.name] = METHODS.pop(method.name)  # the last one registered wins
    return method


def method_of(document: object, path: Path) -> type[Method]:
    """Recognise a config's method. Its names are looked up here, and never imported."""
    core = value_at(document, "model.core_method")
    if core is None:
        raise InputError(f"{path}: not an OpenCOOD config; the key 'model.core_method' is missing")
    if "where2comm" in str(core) and value_at(document, "model.args.fusion_args") is not None:
        raise InputError(
            f"{path}: model.args.fusion_args belongs to MediaBrain-SJTU's Where2comm, another "
            "implementation with other layers, which is not implemented. tamp runs OpenCOOD's, "
            f"whose configs have model.args.where2comm_fusion. {USE_CHECKOUT}"
        )
    by_dataset = {
        f"{method.fusion.title()}FusionDataset": method
        for method in METHODS.values()
        if core in (method.core_method, *method.other_core_methods)
    }
    if not by_dataset:
        known = ", ".join(dict.fromkeys(method.core_method for method in METHODS.values()))
        raise InputError(
            f"{path}: model.core_method {core!r:.80} is not implemented; tamp runs {known}. "
            f"{USE_CHECKOUT}"
        )
    dataset = value_at(document, "fusion.core_method")
    if dataset is None and len(by_dataset) == 1:
        return by_dataset.popitem()[1]
    if not isinstance(dataset, str) or dataset not in by_dataset:
        fault = "is missing" if dataset is None else f"{dataset!r:.80} is not implemented"
        raise InputError(
            f"{path}: fusion.core_method {fault}; {core} needs {' or '.join(by_dataset)}. "
            f"{USE_CHECKOUT}"
        )
    return by_dataset[dataset]


def network_config(document: object, path: Path) -> NetworkConfig:
    """Read the sizes of a network of any registered method."""
    method = method_of(document, path)
    schema = OpenCoodConfig[method.arguments]  # type: ignore[name-defined]
    try:
        source = validate(schema, document, f"{path} (model.core_method {method.core_method})")
        config = method.configure(source.shared_sizes(), source.model.args)
    except ValueError as error:
        fault = str(error) if isinstance(error, InputError) else f"{path}: {error}"
        raise InputError(f"{fault}. {USE_CHECKOUT}") from None
    if unknown := ", ".join(source.unknown_keys()):
        warn(
            f"{path}: ignored, as OpenCOOD does not read them either: {unknown}. If your fork "
            "does, compare with it by `tamp verify --opencood`"
        )
    return config
