"""The fusion methods, and which of them a config describes."""

from pathlib import Path

from tamp._errors import InputError
from tamp.perception.models.method import Method
from tamp.perception.models.where2comm import Where2comm

METHODS: dict[str, type[Method]] = {method.name: method for method in (Where2comm,)}


def method_of(document: object, path: Path) -> type[Method]:
    """Recognise a config's method. Its names are looked up here, and never imported.

    Args:
        document: A parsed `config.yaml`.
        path: Its file, for messages.

    Returns:
        The method's network class.
    """
    methods = list(METHODS.values())
    for section, attribute in ("model", "core_method"), ("fusion", "fusion_dataset"):
        part = document.get(section) if isinstance(document, dict) else None
        stated = part.get("core_method") if isinstance(part, dict) else None
        known = dict.fromkeys(getattr(method, attribute) for method in methods)
        methods = [method for method in methods if stated in (None, getattr(method, attribute))]
        if not methods:
            raise InputError(
                f"{path}: {section}.core_method {stated!r} is not implemented; "
                f"it must be {' or '.join(known)}"
            )
    return methods[0]
