"""Which frames are learnt from and which are kept for validation."""

from collections.abc import Sequence as Many
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

from tamp._errors import InputError, warn
from tamp.data import Dataset, Frame, Sequence, open_dataset

_T = TypeVar("_T")
_HELD_OUT_EVERY = 10


@dataclass(frozen=True)
class Holdout:
    """A dataset, divided by whole sequences."""

    training: tuple[Sequence, ...]
    validation: tuple[Sequence, ...]
    synthetic: bool

    @property
    def training_frames(self) -> list[Frame]:
        """The frames to learn from, in the dataset's order."""
        return [frame for sequence in self.training for frame in sequence.frames]

    def validation_frames(self, most: int) -> list[tuple[str, Frame]]:
        """Choose the frames to score, spread evenly over the held-out sequences.

        Args:
            most: The limit for each scenario.

        Returns:
            Each frame with its scenario.
        """
        frames: dict[str, list[Frame]] = {}
        for sequence in self.validation:
            frames.setdefault(sequence.scenario, []).extend(sequence.frames)
        return [(name, frame) for name in sorted(frames) for frame in spread(frames[name], most)]


def spread(items: Many[_T], most: int) -> list[_T]:
    """Thin a list evenly.

    Args:
        items: In the order along which to spread.
        most: How many to keep at most.

    Returns:
        The kept items, in order, starting with the first.
    """
    count = min(most, len(items))
    return [items[index * len(items) // count] for index in range(count)]


def hold_out(
    dataset: Dataset | str | Path, validation: Dataset | str | Path | None, scenario: str | None
) -> Holdout:
    """Divide by whole sequences, since neighbouring frames are nearly the same.

    In order of preference: the `validation` given, RCooper's split, every tenth sequence.

    Args:
        dataset: Opened, or a path. Only a path is divided by a published split.
        validation: Other data to validate on, if any.
        scenario: Keep only this one, of data given as a path.

    Returns:
        The sequences to learn from, and those to validate on.
    """
    if not isinstance(dataset, Dataset) and (published := _published_split(dataset, scenario)):
        dataset = published[0]
        validation = validation if validation is not None else published[1]
    dataset = _opened(dataset, scenario)
    if validation is None:
        return _every_tenth(dataset)
    validation = _opened(validation, scenario)
    learnt = {sequence.frames[0].cloud_paths[0].resolve() for sequence in dataset.sequences}
    for sequence in validation.sequences:
        if sequence.frames[0].cloud_paths[0].resolve() in learnt:
            warn(f"{sequence.name} is also trained on, so validation AP will read too high")
            break
    synthetic = dataset.synthetic or validation.synthetic
    return Holdout(dataset.sequences, validation.sequences, synthetic)


def _opened(dataset: Dataset | str | Path, scenario: str | None) -> Dataset:
    if not isinstance(dataset, Dataset):
        return open_dataset(dataset, scenario=scenario)
    if scenario is not None:
        raise InputError("give `scenario` to open_dataset when passing an opened dataset")
    return dataset


def _published_split(
    path: str | Path, scenario: str | None
) -> tuple[Dataset, Dataset | None] | None:
    """Opening the whole dataset afterwards reports any fault other than a missing split."""
    try:
        training = open_dataset(path, split="train", scenario=scenario)
    except InputError:
        return None
    try:
        return training, open_dataset(path, split="val", scenario=scenario)
    except InputError:
        return training, None


def _every_tenth(dataset: Dataset) -> Holdout:
    held: list[Sequence] = []
    for scenario in sorted({sequence.scenario for sequence in dataset.sequences}):
        alike = [sequence for sequence in dataset.sequences if sequence.scenario == scenario]
        if len(alike) == 1:
            warn(f"there is only one {scenario} sequence, so none is kept for validation AP")
        held += alike[:0:-_HELD_OUT_EVERY]
    names = {sequence.name for sequence in held}
    training = tuple(sequence for sequence in dataset.sequences if sequence.name not in names)
    return Holdout(training, tuple(held), dataset.synthetic)
