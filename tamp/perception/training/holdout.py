"""Which frames are learnt from and which are kept for validation."""

from collections.abc import Sequence as Many
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from tamp._errors import InputError, warn
from tamp.data import Dataset, Frame, Sequence, open_dataset

_T = TypeVar("_T")
_HELD_OUT_EVERY = 10


@dataclass(frozen=True)
class Holdout:
    """A dataset, divided by whole sequences."""

    learnt: Dataset
    held: Dataset  # may have no sequence

    @property
    def training(self) -> tuple[Sequence, ...]:
        """The sequences to learn from."""
        return self.learnt.sequences

    @property
    def validation(self) -> tuple[Sequence, ...]:
        """The sequences to score."""
        return self.held.sequences

    @property
    def synthetic(self) -> bool:
        """Whether either part was generated."""
        return self.learnt.synthetic or self.held.synthetic

    @property
    def training_frames(self) -> list[Frame]:
        """The frames to learn from, in the dataset's order."""
        return [frame for sequence in self.training for frame in sequence.frames]

    def validation_frames(self, most: int) -> list[tuple[str, Frame]]:
        """Choose the frames to score, spread evenly over the held-out sequences."""
        frames: dict[str, list[Frame]] = {}
        for sequence in self.validation:
            frames.setdefault(sequence.scenario, []).extend(sequence.frames)
        return [(name, frame) for name in sorted(frames) for frame in spread(frames[name], most)]


def spread(items: Many[_T], most: int) -> list[_T]:
    """Thin a list evenly."""
    count = min(most, len(items))
    return [items[index * len(items) // count] for index in range(count)]


def hold_out(
    dataset: Dataset | str | Path, validation: Dataset | str | Path | None, scenario: str | None
) -> Holdout:
    """Divide by whole sequences, since neighbouring frames are nearly the same.

    In order of preference: the `validation` given, the dataset's own split, every tenth sequence.
    """
    published = None if isinstance(dataset, Dataset) else _split(dataset, "train", scenario)
    if published and validation is None:
        validation = _split(published.root, "val", scenario) or _beside(published, scenario)
    given_as_path, dataset = (
        not isinstance(dataset, Dataset),
        published or _opened(dataset, scenario),
    )
    if dataset.benchmark.on_vehicle and given_as_path and not published:
        warn(
            f"{dataset.root}: has no train split, so training takes the frames that are there; "
            "AP on these will read too high"
        )
    if validation is None:
        return _every_tenth(dataset)
    validation = _opened(validation, scenario)
    if validation.benchmark.on_vehicle != dataset.benchmark.on_vehicle:
        raise InputError(
            f"{validation.root}: is {validation.benchmark.name}, and cannot validate a network for "
            f"{dataset.benchmark.name}: one is seen from a car and the other from the roadside"
        )
    learnt = {sequence.frames[0].cloud_paths[0].resolve() for sequence in dataset.sequences}
    for sequence in validation.sequences:
        if sequence.frames[0].cloud_paths[0].resolve() in learnt:
            warn(f"{sequence.name} is also trained on, so validation AP will read too high")
            break
    return Holdout(dataset, validation)


def _opened(dataset: Dataset | str | Path, scenario: str | None) -> Dataset:
    if not isinstance(dataset, Dataset):
        return open_dataset(dataset, scenario=scenario)
    if scenario is not None:
        raise InputError("give `scenario` to open_dataset when passing an opened dataset")
    return dataset


def _split(path: str | Path, split: str, scenario: str | None) -> Dataset | None:
    """Opening the whole dataset afterwards reports any fault other than a missing split."""
    try:
        return open_dataset(path, split=split, scenario=scenario)
    except InputError:
        return None


def _beside(training: Dataset, scenario: str | None) -> Dataset | None:
    """OpenCOOD's users name a vehicle dataset's `train` folder, which `validate` lies next to."""
    folder = training.root.absolute().parent / "validate"
    return _split(folder, "val", scenario) if training.benchmark.on_vehicle else None


def _every_tenth(dataset: Dataset) -> Holdout:
    held: list[Sequence] = []
    for scenario in sorted({sequence.scenario for sequence in dataset.sequences}):
        alike = [sequence for sequence in dataset.sequences if sequence.scenario == scenario]
        if len(alike) == 1:
            warn(f"there is only one {scenario} sequence, so none is kept for validation AP")
        held += alike[:0:-_HELD_OUT_EVERY]
    names = {sequence.name for sequence in held}
    training = tuple(sequence for sequence in dataset.sequences if sequence.name not in names)
    return Holdout(replace(dataset, sequences=training), replace(dataset, sequences=tuple(held)))
