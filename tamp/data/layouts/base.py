"""What a layout provides, and the folder listing that all layouts share."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from tamp._errors import InputError
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.data.dataset import Frame

_SYSTEM_NAMES = {"__macosx", "@eadir", "$recycle.bin", "system volume information", "lost+found"}
_NUMBER = re.compile(r"[0-9]+(\.[0-9]+)?")


@dataclass
class Findings:
    """What a layout tells the user about a dataset.

    Attributes:
        notes: What was assumed. Each is issued as a warning.
        left_out: "path: why", for each frame, file or folder that cannot be used.
        facts: Further rows for `tamp inspect`, by name.
    """

    notes: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ListedSequence:
    """A sequence that a layout has found. Its files are listed only if it is chosen.

    Attributes:
        scene: The name of the place, or of the drive.
        number: Among the scene's sequences; None if the scene is the one sequence.
        sensors: Their names, the receiver's first.
        list_frames: Gives the complete frames, in time order.
        split: Like "train" or "val", if all its frames are in one.
        benchmark: The ranges and limits under which it is scored.
        by_split: Where splits go by frame, a `list_frames` for each.
        trusted_ids: Its track ids are never questioned, nor replaced by linking.
    """

    scene: str
    number: int | None
    sensors: tuple[str, ...]
    list_frames: Callable[[], list[Frame]]
    split: str | None = None
    benchmark: Benchmark = RCOOPER
    by_split: Mapping[str, Callable[[], list[Frame]]] = field(default_factory=dict, compare=False)
    trusted_ids: bool = False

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


def folders(parent: Path) -> list[Path]:
    """List the folders that no operating system put there."""
    return [parent / item.name for item in _entries(parent) if item.is_dir()]


def named_path(folder: Path) -> Path:
    """The absolute path, which ends in the folder's own name even if it was given as `.`."""
    return folder.resolve() if folder.name in ("", "..") else folder.absolute()


def child_folder(parent: Path, *names: str) -> Path | None:
    """The first child that has one of these lower-case names, in any case; or None."""
    for name in names:
        if (parent / name).is_dir():
            return parent / name
    return next((folder for folder in folders(parent) if folder.name.lower() in names), None)


def numbered_files(
    folder: Path, suffix: str, findings: Findings, ignored: re.Pattern[str] | None = None
) -> list[tuple[float, Path]]:
    """The files named `<number><suffix>`, with their numbers and in that order."""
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
