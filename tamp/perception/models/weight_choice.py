"""Which file of a checkpoint folder holds the weights to run."""

import re
from pathlib import Path

from tamp._errors import InputError, warn
from tamp.perception.models.weight_files import OWN_WEIGHTS

CONFIG, TRAINING_RECORD = "config.yaml", "training.json"
# In order of preference, and among those of one pattern the highest epoch.
_USUAL_NAMES = (
    re.escape(OWN_WEIGHTS),
    r"latest\.pth",
    r"net_epoch(\d+)\.pth",
    r"net_epoch_bestval_at(\d+)\.pth",
)
_NAMES_SHOWN = 5


def find_weights(path: Path) -> Path:
    """Choose the weights file, and say which where there is a choice."""
    if path.is_file():
        if path.name != CONFIG:
            return path
        path = path.parent
    if not path.is_dir():
        raise InputError(f"{path}: no such checkpoint folder or file")
    names = [file.name for file in path.iterdir() if file.is_file() and _is_weights(file)]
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


def _is_weights(file: Path) -> bool:
    return file.name == OWN_WEIGHTS or (file.suffix in (".pth", ".pt") and file.name[0] != ".")


def _rank(name: str) -> tuple[int, int, str]:
    for place, pattern in enumerate(_USUAL_NAMES):
        if found := re.fullmatch(pattern, name):
            return place, -int(found[1]) if found.groups() else 0, name
    return len(_USUAL_NAMES), 0, name
