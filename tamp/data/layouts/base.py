"""What a layout provides, and the folder listing that all layouts share."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from tamp._errors import InputError
from tamp.data.benchmarks import RCOOPER, Benchmark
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
    number: int | None  # None where the scene is the one sequence
    sensors: tuple[str, ...]
    list_frames: Callable[[], list[Frame]]
    split: str | None = None  # where the layout itself says so
    benchmark: Benchmark = RCOOPER

    @property
    def name(self) -> str:
        """Like `106-105/seq-0`."""
        return self.scene if self.number is None else f"{self.scene}/seq-{self.number}"

    @property
    def scenario(self) -> str:
        """A vehicle dataset's name; else corridor or intersection, by the number of sensors."""
        if self.benchmark.on_vehicle:
            return self.benchmark.name
        return "corridor" if len(self.sensors) <= 3 else "intersection"


Candidate = ListedSequence  # the name that layouts written for tamp 0.1 import


class Layout(Protocol):
    """A module with these two names."""

    SHAPE: str  # one example path, for the message when no layout fits

    def find(
        self, root: Path, frame_rate_hz: float | None, findings: Findings
    ) -> list[ListedSequence]:
        """List the sequences under a folder."""


def folders(parent: Path) -> list[Path]:
    """List the folders that no operating system put there."""
    return [parent / item.name for item in _entries(parent) if item.is_dir()]


def child_folder(parent: Path, *names: str) -> Path | None:
    """Find a folder by name, in any case.

    Args:
        parent: The folder to look in.
        names: Its possible names, in lower case.

    Returns:
        The first that exists, or None.
    """
    for name in names:
        if (parent / name).is_dir():
            return parent / name
    return next((folder for folder in folders(parent) if folder.name.lower() in names), None)


def numbered_files(
    folder: Path, suffix: str, findings: Findings, ignored: re.Pattern[str] | None = None
) -> list[tuple[float, Path]]:
    """List the files named `<number><suffix>`."""
    found: dict[float, Path] = {}
    for item in _entries(folder):
        if item.name.lower().endswith(suffix):
            path, stem = folder / item.name, item.name[: -len(suffix)]
            if not _NUMBER.fullmatch(stem):
                if not (ignored and ignored.fullmatch(stem)):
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
