"""Which frames are learnt from, and which are kept for validation."""

from dataclasses import replace
from pathlib import Path

from tamp._errors import InputError, warn
from tamp.data import Dataset, Frame, open_dataset
from tamp.data.opening import NoSuchSplit, NotADataset

_HELD_OUT_EVERY = 10


def hold_out(
    dataset: Dataset | str | Path, validation: Dataset | str | Path | None, scenario: str | None
) -> tuple[Dataset, Dataset]:
    """Divide into training and validation data; the second may have no sequence.

    In order of preference: the `validation` given, the dataset's own split, every tenth sequence.
    Sequences stay whole, since neighbouring frames are nearly the same.
    """
    if scenario is not None and any(isinstance(part, Dataset) for part in (dataset, validation)):
        raise InputError("give `scenario` to open_dataset when passing an opened dataset")
    if isinstance(dataset, Dataset):
        training = dataset
    elif published := _split(dataset, "train", scenario):
        training, validation = published, validation or _split(dataset, "val", scenario)
        beside = training.root.absolute().parent / "validate"  # OpenCOOD's users name `train`
        if validation is None and training.layout == "vehicle" and beside.is_dir():
            validation = _split(beside, "val", scenario)
    else:
        training = open_dataset(dataset, scenario=scenario)
        if training.benchmark.on_vehicle:
            warn(
                f"{training.root}: has no train split, so training takes the frames that are "
                "there; AP on these will read too high"
            )
    if validation is None:
        return _every_tenth(training)
    if not isinstance(validation, Dataset):
        validation = open_dataset(validation, scenario=scenario)
    if validation.benchmark.on_vehicle != training.benchmark.on_vehicle:
        raise InputError(
            f"{validation.root}: is {validation.benchmark.name}, and cannot validate a network for "
            f"{training.benchmark.name}: one is seen from a car and the other from the roadside"
        )
    learnt = {sequence.frames[0].cloud_paths[0].resolve() for sequence in training.sequences}
    for sequence in validation.sequences:
        if sequence.frames[0].cloud_paths[0].resolve() in learnt:
            warn(f"{sequence.name} is also trained on, so validation AP will read too high")
            break
    return training, validation


def spread(frames: list[Frame], most: int) -> list[Frame]:
    """Thin a list evenly."""
    count = min(most, len(frames))
    return [frames[index * len(frames) // count] for index in range(count)]


def validation_frames(validation: Dataset, most: int) -> list[tuple[str, Frame]]:
    """At most so many frames of each scenario, evenly spread, each with the scenario's name."""
    frames: dict[str, list[Frame]] = {}
    for sequence in validation.sequences:
        frames.setdefault(sequence.scenario, []).extend(sequence.frames)
    return [(name, frame) for name in sorted(frames) for frame in spread(frames[name], most)]


def _split(path: str | Path, split: str, scenario: str | None) -> Dataset | None:
    try:
        return open_dataset(path, split=split, scenario=scenario)
    except (NoSuchSplit, NotADataset):
        return None


def _every_tenth(dataset: Dataset) -> tuple[Dataset, Dataset]:
    held = []
    for scenario in sorted({sequence.scenario for sequence in dataset.sequences}):
        alike = [sequence for sequence in dataset.sequences if sequence.scenario == scenario]
        if len(alike) == 1:
            warn(f"there is only one {scenario} sequence, so none is kept for validation AP")
        held += alike[:0:-_HELD_OUT_EVERY]
    names = {sequence.name for sequence in held}
    training = tuple(sequence for sequence in dataset.sequences if sequence.name not in names)
    return replace(dataset, sequences=training), replace(dataset, sequences=tuple(held))
