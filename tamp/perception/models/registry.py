"""The fusion methods, and which of them a config describes."""

from pathlib import Path

from tamp._errors import InputError
from tamp.perception.models.attfuse import AttFuse
from tamp.perception.models.cobevt import Cobevt
from tamp.perception.models.early import Early
from tamp.perception.models.fcooper import FCooper
from tamp.perception.models.late import Late
from tamp.perception.models.method import Method
from tamp.perception.models.opencood_schema import value_at
from tamp.perception.models.where2comm import Where2comm

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (Where2comm, Late, Early, AttFuse, FCooper, Cobevt)
}


def method_of(document: object, path: Path) -> type[Method]:
    """Recognise a config's method. Its names are looked up here, and never imported."""
    core = value_at(document, "model.core_method")
    if core is None:
        raise InputError(f"{path}: not an OpenCOOD config; the key 'model.core_method' is missing")
    if "where2comm" in str(core) and value_at(document, "model.args.fusion_args") is not None:
        raise InputError(
            f"{path}: model.args.fusion_args belongs to MediaBrain-SJTU's Where2comm, another "
            "implementation with other layers, which is not implemented. tamp runs OpenCOOD's, "
            "whose configs have model.args.where2comm_fusion"
        )
    by_dataset = {
        f"{method.fusion.title()}FusionDataset": method
        for method in METHODS.values()
        if method.core_method == core
    }
    if not by_dataset:
        known = ", ".join(dict.fromkeys(method.core_method for method in METHODS.values()))
        raise InputError(
            f"{path}: model.core_method {core!r:.80} is not implemented; tamp runs {known}"
        )
    dataset = value_at(document, "fusion.core_method")
    if dataset is None and len(by_dataset) == 1:
        return by_dataset.popitem()[1]
    if not isinstance(dataset, str) or dataset not in by_dataset:
        fault = "is missing" if dataset is None else f"{dataset!r:.80} is not implemented"
        raise InputError(
            f"{path}: fusion.core_method {fault}; {core} needs {' or '.join(by_dataset)}"
        )
    return by_dataset[dataset]
