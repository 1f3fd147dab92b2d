"""Find a dataset's layout and choose its sequences and frames."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from tamp._errors import InputError, warn
from tamp._files.documents import suggestion
from tamp.data.dataset import Dataset, Sequence
from tamp.data.layouts import LAYOUTS
from tamp.data.layouts.base import Findings, ListedSequence, child_folder, folders
from tamp.data.layouts.raw import LABEL_FOLDERS
from tamp.data.splits import SPLITS, split_of

_LEFT_OUT_SHOWN = 5


class NotADataset(InputError):
    """The folder is in none of the layouts."""


def open_dataset(
    path: str | Path,
    *,
    split: str = "all",
    scenario: str | None = None,
    sequences: Iterable[str] | None = None,
    max_frames: int | None = None,
    frame_rate_hz: float | None = None,
) -> Dataset:
    """List a raw or converted RCooper dataset. No cloud or label is read until it is asked for.

    Whatever is assumed or left out is issued as a warning and kept in `Dataset.notes`.

    Args:
        split: "all", or RCooper's "train" or "val" sequences.
        scenario: keep only "corridor" or "intersection".
        sequences: keep only these, each like "106-105/seq-0", or a whole scene like "106-105".
        max_frames: at most this many in all: the first ones of each scenario, in equal shares.
        frame_rate_hz: of a layout that has no time stamps; 3 if not given.
    """
    dataset, _ = survey(path, split, scenario, sequences, max_frames, frame_rate_hz)
    for note in dataset.notes:
        warn(note)
    return dataset


def survey(
    path: str | Path,
    split: str,
    scenario: str | None,
    sequences: Iterable[str] | None,
    max_frames: int | None,
    frame_rate_hz: float | None,
) -> tuple[Dataset, list[str]]:
    """`open_dataset` without the warnings, and the full list of what was left out."""
    if split not in SPLITS:
        raise InputError(f"split {str(split)!r}: must be one of {', '.join(SPLITS)}")
    if max_frames is not None and max_frames < 1:
        raise InputError(f"max frames {max_frames}: must be 1 or more")
    if frame_rate_hz is not None and not 0 < frame_rate_hz < math.inf:
        raise InputError(f"frame rate {frame_rate_hz} Hz: must be above 0")
    root = Path(path).expanduser()
    layout, candidates, findings = _find(root, frame_rate_hz)
    synthetic = (root / "synthetic.json").is_file()

    candidates = _named(candidates, sequences, root)
    candidates = _of_scenario(candidates, scenario, root)
    candidates = _of_split(candidates, split, root, findings)
    for first, second in pairwise(candidates):
        if first.name == second.name:
            raise InputError(f"{root}: holds {first.name} twice; remove one, or name a subfolder")

    listed = [Sequence(c.name, c.scenario, c.sensors, tuple(c.list_frames())) for c in candidates]
    found = [sequence for sequence in listed if sequence.frames]
    if not found:
        raise InputError(f"{root}: no complete frame: {_first_few(findings.left_out)}")
    if findings.left_out:
        findings.notes.append(f"left out: {_first_few(findings.left_out)}")
    if max_frames is not None:
        found = _first_frames(found, max_frames, findings)
    used = {sequence.name for sequence in found}
    training = sum(split_of(c) == "train" for c in candidates if c.name in used)
    if split == "all" and training and not synthetic:
        findings.notes.append(
            f"{training} of {len(used)} sequences are RCooper training sequences, on which its "
            "checkpoints score too high; use --split val for AP that you report"
        )
    return Dataset(root, layout, synthetic, tuple(findings.notes), tuple(found)), findings.left_out


def _find(root: Path, frame_rate_hz: float | None) -> tuple[str, list[ListedSequence], Findings]:
    if not root.is_dir():
        cause = "is a file; name the dataset's folder" if root.exists() else "no such folder"
        raise InputError(f"{root}: {cause}")
    for name, layout in LAYOUTS.items():
        findings = Findings()
        if candidates := layout.find(root, frame_rate_hz, findings):
            return name, sorted(candidates, key=lambda c: (c.scene, c.number)), findings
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
    candidates: list[ListedSequence], names: Iterable[str] | None, root: Path
) -> list[ListedSequence]:
    if names is None:
        return candidates
    known = {name for candidate in candidates for name in (candidate.name, candidate.scene)}
    wanted = set()
    for name in [names] if isinstance(names, str) else names:
        plain = re.sub(r"[_/\\]seq-0*(?=\d)", "/seq-", name.strip())  # as the converter spells it
        if plain not in known:
            raise InputError(f"{root}: no sequence {name!r}{suggestion(plain, sorted(known))}")
        wanted.add(plain)
    if not wanted:
        raise InputError(f"{root}: the list of sequences to use is empty")
    return [candidate for candidate in candidates if {candidate.name, candidate.scene} & wanted]


def _of_scenario(
    candidates: list[ListedSequence], scenario: str | None, root: Path
) -> list[ListedSequence]:
    if scenario is None:
        return candidates
    kept = [c for c in candidates if scenario.lower() in (c.scenario, c.scene.lower())]
    if not kept:
        present = ", ".join(sorted({candidate.scenario for candidate in candidates}))
        raise InputError(f"{root}: no scenario {scenario!r}; it has {present}")
    return kept


def _of_split(
    candidates: list[ListedSequence], split: str, root: Path, findings: Findings
) -> list[ListedSequence]:
    if split == "all":
        return candidates
    kept = [candidate for candidate in candidates if split_of(candidate) == split]
    unknown = ", ".join(sorted({c.scene for c in candidates if split_of(c) is None}))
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
