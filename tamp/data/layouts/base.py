"""What a layout provides, and the folder listing that all layouts share."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from tamp._errors import InputError
from tamp.data.dataset import Frame

_SYSTEM_NAMES = {"__macosx", "@eadir", "$recycle.bin", "system volume information", "lost+found"}
_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?")


@dataclass
class Findings:
    """What a layout tells the user about a dataset."""

    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)  # "path: why", one per frame, file or folder


@dataclass(frozen=True)
class ListedSequence:
    """A sequence that is known by name. Its files are listed only if it is chosen."""

    scene: str
    number: int
    sensors: tuple[str, ...]
    list_frames: Callable[[], list[Frame]]
    split: str | None = None  # where the layout itself says so

    @property
    def name(self) -> str:
        return f"{self.scene}/seq-{self.number}"

    @property
    def scenario(self) -> str:
        return "corridor" if len(self.sensors) <= 3 else "intersection"


class Layout(Protocol):
    """A module with these two names."""

    SHAPE: str  # one example path, for the message when no layout fits

    def find(
        self, root: Path, frame_rate_hz: float | None, findings: Findings
    ) -> list[ListedSequence]:
        """The sequences under `root`; none if it is not in this layout."""


def folders(parent: Path) -> list[Path]:
    """The folders in `parent` that no operating system put there, sorted."""
    return [parent / item.name for item in _entries(parent) if item.is_dir()]


def child_folder(parent: Path, *names: str) -> Path | None:
    """The first of these folders that exists, in any case."""
    for name in names:
        if (parent / name).is_dir():
            return parent / name
    return next((folder for folder in folders(parent) if folder.name.lower() in names), None)


def numbered_files(folder: Path, suffix: str, findings: Findings) -> list[tuple[float, Path]]:
    """The files named `<number><suffix>`, sorted by that number."""
    found: dict[float, Path] = {}
    for item in _entries(folder):
        if item.name.lower().endswith(suffix):
            path, stem = folder / item.name, item.name[: -len(suffix)]
            if not _NUMBER.fullmatch(stem):
                findings.left_out.append(f"{path}: its name is not a number")
            elif found.setdefault(float(stem), path) is not path:
                findings.left_out.append(f"{path}: same number as {found[float(stem)].name}")
    return sorted(found.items())


def _entries(folder: Path) -> list[os.DirEntry[str]]:
    try:
        with os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda item: item.name)
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from None
    return [
        item
        for item in entries
        if not item.name.startswith((".", "~$")) and item.name.lower() not in _SYSTEM_NAMES
    ]
