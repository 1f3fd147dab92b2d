"""Training and validation splits: a layout's own, or RCooper's published list of sequences."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from tamp._errors import InputError
from tamp.data.benchmarks import RCOOPER

if TYPE_CHECKING:
    from tamp.data.layouts.base import ListedSequence

_VALIDATION = {
    "106-105": {1, 6, 9, 20, 22, 27, 31, 33, 40, 44, 51, 56, 65, 68},
    "116-115": {
        *(1, 3, 8, 11, 12, 17, 20, 23, 26, 28, 31, 45, 61, 69, 70, 75, 83, 84, 89, 91, 96),
        *(101, 107, 117, 118, 124, 130, 140, 141, 155, 159, 165, 166, 170),
    },
    "117-118-120-119": {2, 5, 12, 15, 21, 31, 32},
    "136-137-138-139": {0, 4},
}
RCOOPER_SCENES = frozenset(_VALIDATION)


class NoSuchSplit(InputError):
    """No sequence is in the split that was asked for."""


def of_split(
    listed: list["ListedSequence"], split: str, root: Path, notes: list[str]
) -> list["ListedSequence"]:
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


def mixed_splits(used: list["ListedSequence"]) -> list[str]:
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


def missing_validation(used: list["ListedSequence"], asked: str | None) -> list[str]:
    """Warn where these sequences are only part of RCooper's validation set for a scenario."""
    found = {(listed.scene, listed.number) for listed in used if listed.scene in _VALIDATION}
    notes = []
    for scenario, sensors in (("corridor", 2), ("intersection", 4)):
        wanted = {
            (scene, number)
            for scene, numbers in _VALIDATION.items()
            if scene.count("-") + 1 == sensors and (asked or scene).lower() in (scene, scenario)
            for number in numbers
        }
        if found and wanted - found:
            notes.append(
                f"{len(wanted & found)} of {len(wanted)} {scenario} validation sequences are "
                "present, so AP from --split val does not compare with RCooper's published figures"
            )
    return notes


def _splits_of(listed: "ListedSequence") -> set[str]:
    if listed.split or listed.scene not in _VALIDATION:
        return {listed.split} if listed.split else set(listed.by_split)
    return {"val" if listed.number in _VALIDATION[listed.scene] else "train"}
