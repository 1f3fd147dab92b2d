"""Find a dataset's layout, and choose its split, sequences and frames."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise, product
from os.path import isdir
from pathlib import Path
from typing import Any

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.data.benchmarks import RCOOPER, RCOOPER_VALIDATION, Benchmark
from tamp.data.dataset import Dataset, Sequence, announce
from tamp.data.layouts import LAYOUTS
from tamp.data.layouts.base import Findings, ListedSequence, child_folder, folders
from tamp.data.layouts.raw import LABEL_FOLDERS
from tamp.data.linking import SequenceLabels
from tamp.data.settings import DatasetSettings

_LEFT_OUT_SHOWN = 5
_ROOT_FOLDERS = ("calib", "data"), ("cooperative", "vehicle-side")


class NotADataset(InputError):
    """The folder is in none of the layouts."""


class NoSuchSplit(InputError):
    """No sequence is in the split that was asked for."""


def open_dataset(
    path: str | Path, *, settings: DatasetSettings | None = None, **options: Any
) -> Dataset:
    """List a dataset's frames. Clouds and labels are read when a frame is asked for them.

    Whatever is assumed or left out is kept in `Dataset.notes` and issued as a warning; under
    torchrun, by rank 0 alone.

    Args:
        path: The dataset's folder, in any layout.
        settings: Which frames are kept.
        **options: Fields of `DatasetSettings`, which win over `settings`.

    Returns:
        The chosen sequences, each with at least one complete frame.

    Example:
        >>> frame = open_dataset("RCooper", split="val").sequences[0].frames[0]
        >>> clouds, boxes = frame.load_points(), frame.load_truth().boxes
    """
    dataset, _ = survey(path, DatasetSettings.of(settings, options))
    announce(dataset.notes)
    return dataset


def survey(path: str | Path, settings: DatasetSettings) -> tuple[Dataset, Findings]:
    """`open_dataset` without the warnings, and with all that the layout found."""
    root = Path(path).expanduser()
    layout, listed, findings = _find(root, settings.frame_rate_hz)
    synthetic = (root / "synthetic.json").is_file()

    if settings.sequences is not None:
        listed = _named(listed, settings.sequences, root)
    if settings.scenario is not None:
        listed = _of_scenario(listed, settings.scenario, root)
    if settings.split != "all":
        listed = _of_split(listed, settings.split, root, findings.notes)
    for first, second in pairwise(listed):
        if first.name == second.name:
            raise InputError(f"{root}: holds {first.name} twice; remove one, or name a subfolder")

    benchmark = listed[0].benchmark
    if settings.truth_range_m is not None:
        benchmark = benchmark.with_truth_range(settings.truth_range_m)
    found = [_sequence(entry, benchmark) for entry in listed]
    found = [sequence for sequence in found if sequence.frames]
    if not found:
        raise InputError(f"{root}: no complete frame: {_first_few(findings.left_out)}")
    entries = {entry.name: entry for entry in listed}
    if settings.split == "val" and settings.sequences is None:
        findings.notes += _missing_validation([entries[s.name] for s in found], settings.scenario)
    if findings.left_out:
        findings.notes.append(f"left out: {_first_few(findings.left_out)}")
    if settings.max_frames is not None:
        found = _first_frames(found, settings.max_frames, findings)
    if settings.split == "all" and not synthetic:
        findings.notes += _mixed_splits([entries[sequence.name] for sequence in found])
    notes = tuple(dict.fromkeys(findings.notes))
    return Dataset(root, layout, synthetic, notes, tuple(found), benchmark), findings


def _sequence(listed: ListedSequence, benchmark: Benchmark) -> Sequence:
    """List the frames, with their rules and with what they need to link labels that have no ids."""
    frames = listed.list_frames()
    if not all(before.time_s < after.time_s for before, after in pairwise(frames)):
        raise InputError(f"{listed.name}: its layout must list frames in order of rising time")
    sensors, files = len(listed.sensors), {}
    for frame in frames:
        if {len(frame.cloud_paths), len(frame.label_paths), len(frame._annotations)} != {sensors}:
            raise InputError(f"{listed.name}: each sensor needs a cloud, a label file and a reader")
        files[frame.time_s] = [*zip(frame._annotations, map(str, frame.label_paths), strict=True)]
    labels = None if listed.trusted_ids else SequenceLabels(sensors, files)
    frames = [replace(frame, benchmark=benchmark, _sequence=labels) for frame in frames]
    return Sequence(listed.name, listed.scenario, listed.sensors, tuple(frames))


def _find(root: Path, frame_rate_hz: float | None) -> tuple[str, list[ListedSequence], Findings]:
    if not root.is_dir():
        cause = "is a file; name the dataset's folder" if root.exists() else "no such folder"
        raise InputError(f"{root}: {cause}")
    for name, layout in LAYOUTS.items():
        findings = Findings()
        if listed := layout.find(root, frame_rate_hz, findings):
            listed = sorted(listed, key=lambda entry: (entry.scene, entry.number or 0))
            return name, listed, findings
    nearby = (*root.absolute().parents[:5], *folders(root))
    hint = "; it has labels but no point clouds" if child_folder(root, *LABEL_FOLDERS) else ""
    for near, names in product(nearby, _ROOT_FOLDERS):
        if all(isdir(near / name) for name in names):  # noqa: PTH112 (it never raises)
            hint = f"; did you mean {near}?"
            break
    shapes = " or ".join(layout.SHAPE for layout in LAYOUTS.values())
    raise NotADataset(f"{root}: not a dataset: expected {shapes}{hint}")


def _named(listed: list[ListedSequence], names: Iterable[str], root: Path) -> list[ListedSequence]:
    known = {name for entry in listed for name in (entry.name, entry.scene)}
    wanted = set()
    for name in names:
        plain = name.strip()
        if plain not in known:
            plain = re.sub(r"[_/\\]seq-0*(?=\d)", "/seq-", plain)  # as the converter spells it
        if plain not in known:
            raise InputError(f"{root}: no sequence {name!r}{suggestion(plain, sorted(known))}")
        wanted.add(plain)
    if not wanted:
        raise InputError(f"{root}: the list of sequences to use is empty")
    return [entry for entry in listed if {entry.name, entry.scene} & wanted]


def _of_scenario(listed: list[ListedSequence], scenario: str, root: Path) -> list[ListedSequence]:
    kept = [entry for entry in listed if scenario.lower() in (entry.scenario, entry.scene.lower())]
    if not kept:
        present = ", ".join(sorted({entry.scenario for entry in listed}))
        raise InputError(f"{root}: no scenario {scenario!r}; it has {present}")
    return kept


def _first_frames(sequences: list[Sequence], limit: int, findings: Findings) -> list[Sequence]:
    """Consecutive frames, since ages need neighbours, and some of every scenario."""
    available: Counter[str] = Counter()
    for sequence in sequences:
        available[sequence.scenario] += len(sequence.frames)
    if limit >= available.total():
        return sequences
    turns = [
        scenario for turn in range(limit) for scenario, frames in available.items() if turn < frames
    ]
    quota = Counter(turns[:limit])
    shares = ", ".join(f"{quota[name]} of {total} {name}" for name, total in available.items())
    findings.notes.append(f"--max-frames keeps the first {shares} frames")
    kept = []
    for sequence in sequences:
        if frames := sequence.frames[: quota[sequence.scenario]]:
            quota[sequence.scenario] -= len(frames)
            kept.append(replace(sequence, frames=frames))
    return kept


def _first_few(left_out: list[str]) -> str:
    more = len(left_out) - _LEFT_OUT_SHOWN
    rest = [f"and {more} more (`tamp inspect --json` lists them)"] if more > 0 else []
    return "; ".join(left_out[:_LEFT_OUT_SHOWN] + rest)


def _of_split(
    listed: list[ListedSequence], split: str, root: Path, notes: list[str]
) -> list[ListedSequence]:
    """Keep one split's frames, and note the scenes that are in no split."""
    kept = [
        replace(sequence, list_frames=sequence.by_split.get(split, sequence.list_frames))
        for sequence in listed
        if split in _splits_of(sequence)
    ]
    if not kept:
        present = ", ".join(sorted({name for sequence in listed for name in _splits_of(sequence)}))
        cause = f"it has {present}" if present else "it has no split folders or lists"
        raise NoSuchSplit(f"{root}: no sequence is in the {split} split: {cause}; use --split all")
    if unknown := sorted({sequence.scene for sequence in listed if not _splits_of(sequence)}):
        notes.append(f"no split covers {', '.join(unknown)}, which is therefore left out")
    return kept


def _mixed_splits(used: list[ListedSequence]) -> list[str]:
    """Warn where AP over all these sequences would include training data."""
    counts = Counter(split for sequence in used for split in _splits_of(sequence))
    if used[0].benchmark.name == RCOOPER.name and counts["train"]:
        return [
            f"{counts['train']} of {len(used)} sequences are RCooper training sequences, on which "
            "its checkpoints score too high; use --split val for AP that you report"
        ]
    if len(counts) > 1:
        shares = ", ".join(f"{count} {split}" for split, count in sorted(counts.items()))
        return [
            f"the sequences are of several splits ({shares}), which published AP never mixes; "
            "choose one with --split"
        ]
    return []


def _missing_validation(used: list[ListedSequence], asked: str | None) -> list[str]:
    """Warn where these sequences are only part of RCooper's validation set for a scenario."""
    found = {(listed.scene, listed.number) for listed in used if listed.scene in RCOOPER_VALIDATION}
    notes = []
    for scenario, sensors in (("corridor", 2), ("intersection", 4)):
        wanted = {
            (scene, number)
            for scene, numbers in RCOOPER_VALIDATION.items()
            if scene.count("-") + 1 == sensors and (asked or scene).lower() in (scene, scenario)
            for number in numbers
        }
        if found and wanted - found:
            notes.append(
                f"{len(wanted & found)} of {len(wanted)} {scenario} validation sequences are "
                "present, so AP from --split val does not compare with RCooper's published figures"
            )
    return notes


def _splits_of(listed: ListedSequence) -> set[str]:
    if listed.split or listed.scene not in RCOOPER_VALIDATION:
        return {listed.split} if listed.split else set(listed.by_split)
    return {"val" if listed.number in RCOOPER_VALIDATION[listed.scene] else "train"}
