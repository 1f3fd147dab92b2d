"""Ways that a dataset lies on disk. A new one is a module here and a line in `LAYOUTS`."""

from collections.abc import Callable
from pathlib import Path
from types import ModuleType, SimpleNamespace

from tamp._errors import InputError
from tamp.data.layouts import converted, dair_v2x, raw, vehicle
from tamp.data.layouts.base import Findings, ListedSequence

Find = Callable[[Path, float | None, Findings], list[ListedSequence]]

LAYOUTS: dict[str, ModuleType | SimpleNamespace] = {  # each has SHAPE and find; tried in this order
    "dair-v2x": dair_v2x,
    "raw": raw,
    "vehicle": vehicle,
    "converted": converted,
}
_BUILT_IN = frozenset(LAYOUTS)


def register_layout(name: str, *, shape: str) -> Callable[[Find], Find]:
    """Teach every command a dataset layout of your own. It is tried before the built-in ones.

    Args:
        name: What `tamp inspect` calls it.
        shape: An example path, for the message when no layout fits a folder.

    Returns:
        A decorator for a function `find(root, frame_rate_hz, findings)`. That function returns a
        `ListedSequence` for each sequence under `root`, or `[]` for a folder in another layout.
    """
    if name in _BUILT_IN:
        raise InputError(f"layout {name!r}: is built in; choose another name")

    def register(find: Find) -> Find:
        LAYOUTS[name] = SimpleNamespace(SHAPE=shape, find=find)
        for other in [key for key in LAYOUTS if key in _BUILT_IN]:
            LAYOUTS[other] = LAYOUTS.pop(other)  # to the back
        return find

    return register
