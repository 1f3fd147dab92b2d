"""Find a dataset's layout and choose its sequences and frames."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.data.benchmarks import Benchmark
from tamp.data.dataset import Dataset, Frame, Sequence, announce
from tamp.data.layouts import LAYOUTS
from tamp.data.layouts.base import Findings, ListedSequence, child_folder, folders
from tamp.data.layouts.raw import LABEL_FOLDERS
from tamp.data.settings import DatasetSettings
from tamp.data.splits import missing_validation, split_of
from tamp.data.untracked import SequenceLabels

_LEFT_OUT_SHOWN = 5


class NotADataset(InputError):
    """The folder is in none of the layouts."""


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
    """
    dataset, _ = survey(path, DatasetSettings.of(settings, options))
    announce(dataset.notes)
    return dataset


def survey(path: str | Path, settings: DatasetSettings) -> tuple[Dataset, list[str]]:
    """`open_dataset` without the warnings."""
    root = Path(path).expanduser()
    layout, listed, findings = _find(root, settings.frame_rate_hz)
    synthetic = (root / "synthetic.json").is_file()

    listed = _named(listed, settings.sequences, root)
    listed = _of_scenario(listed, settings.scenario, root)
    listed = _of_split(listed, settings.split, root, findings)
    for first, second in pairwise(listed):
        if first.name == second.name:
            raise InputError(f"{root}: holds {first.name} twice; remove one, or name a subfolder")

    benchmark = listed[0].benchmark
    if settings.truth_range_m is not None:
        benchmark = benchmark.with_truth_range(settings.truth_range_m)
    found = [
        Sequence(one.name, one.scenario, one.sensors, _prepared(frames, benchmark))
        for one in listed
        if (frames := one.list_frames())
    ]
    if not found:
        raise InputError(f"{root}: no complete frame: {_first_few(findings.left_out)}")
    if settings.split == "val" and settings.sequences is None:
        findings.notes += missing_validation(_used(listed, found), settings.scenario)
    if findings.left_out:
        findings.notes.append(f"left out: {_first_few(findings.left_out)}")
    if settings.max_frames is not None:
        found = _first_frames(found, settings.max_frames, findings)
    if settings.split == "all" and not synthetic:
        findings.notes += _mixed_splits(_used(listed, found))
    notes = tuple(dict.fromkeys(findings.notes))
    return Dataset(root, layout, synthetic, notes, tuple(found), benchmark), findings.left_out


def _prepared(frames: list[Frame], benchmark: Benchmark) -> tuple[Frame, ...]:
    """The frames with their rules, and with what they need to link labels that have no ids."""
    labels = None
    if not benchmark.on_vehicle:  # those datasets define their own ids
        paths = {frame.time_s: tuple(map(str, frame.label_paths)) for frame in frames}
        labels = SequenceLabels(frames[0]._annotations, paths)
    return tuple(replace(frame, benchmark=benchmark, _sequence=labels) for frame in frames)


def _used(listed: list[ListedSequence], found: list[Sequence]) -> list[ListedSequence]:
    names = {sequence.name for sequence in found}
    return [one for one in listed if one.name in names]


def _mixed_splits(used: list[ListedSequence]) -> list[str]:
    splits = Counter(filter(None, map(split_of, used)))
    if used[0].benchmark.on_vehicle:
        counts = ", ".join(f"{count} {split}" for split, count in sorted(splits.items()))
        return [
            f"the sequences are of several splits ({counts}), which published AP never mixes; "
            "choose one with --split"
        ] * (len(splits) > 1)
    return [
        f"{splits['train']} of {len(used)} sequences are RCooper training sequences, on which its "
        "checkpoints score too high; use --split val for AP that you report"
    ] * (splits["train"] > 0)


def _find(root: Path, frame_rate_hz: float | None) -> tuple[str, list[ListedSequence], Findings]:
    if not root.is_dir():
        cause = "is a file; name the dataset's folder" if root.exists() else "no such folder"
        raise InputError(f"{root}: {cause}")
    for name, layout in LAYOUTS.items():
        findings = Findings()
        if listed := layout.find(root, frame_rate_hz, findings):
            return name, sorted(listed, key=lambda one: (one.scene, one.number or 0)), findings
    if child_folder(root, *LABEL_FOLDERS):
        hint = "; it has labels but no point clouds"
    else:
        nearby = (*root.absolute().parents[:5], *folders(root))
        roots = [near for near in nearby if _looks_like_root(near)]
        hint = f"; did you mean {roots[0]}?" if roots else ""
    shapes = " or ".join(layout.SHAPE for layout in LAYOUTS.values())
    raise NotADataset(f"{root}: not a dataset: expected {shapes}{hint}")


def _looks_like_root(folder: Path) -> bool:
    try:
        return (folder / "calib").is_dir() and (folder / "data").is_dir()
    except OSError:
        return False


def _named(
    listed: list[ListedSequence], names: Iterable[str] | None, root: Path
) -> list[ListedSequence]:
    if names is None:
        return listed
    known = {name for one in listed for name in (one.name, one.scene)}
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
    return [one for one in listed if {one.name, one.scene} & wanted]


def _of_scenario(
    listed: list[ListedSequence], scenario: str | None, root: Path
) -> list[ListedSequence]:
    if scenario is None:
        return listed
    kept = [one for one in listed if scenario.lower() in (one.scenario, one.scene.lower())]
    if not kept:
        present = ", ".join(sorted({one.scenario for one in listed}))
        raise InputError(f"{root}: no scenario {scenario!r}; it has {present}")
    return kept


def _of_split(
    listed: list[ListedSequence], split: str, root: Path, findings: Findings
) -> list[ListedSequence]:
    if split == "all":
        return listed
    kept = [one for one in listed if split_of(one) == split]
    unknown = ", ".join(sorted({one.scene for one in listed if split_of(one) is None}))
    if listed[0].benchmark.on_vehicle:
        if not kept:
            present = ", ".join(sorted({one.split for one in listed if one.split})) or "none"
            raise InputError(f"{root}: no {split} split; its split folders are: {present}")
        if unknown:
            findings.notes.append(f"{unknown} is left out: it is in no split's folder")
        return kept
    if split not in ("train", "val"):
        raise InputError(
            f"split {split!r}: for RCooper's layouts it must be one of all, train, val"
        )
    if not kept:
        cause = f" (RCooper's split does not cover scene {unknown})" if unknown else ""
        raise InputError(f"{root}: no sequence is in the {split} split{cause}; use --split all")
    if unknown:
        findings.notes.append(f"scene {unknown} is left out: RCooper's split does not cover it")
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
