"""Running both sides of a verification on the same frames."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import starmap
from os import PathLike
from typing import Any

from tamp._errors import InputError, warn
from tamp.data import Dataset, Frame
from tamp.perception.detector import Detector
from tamp.perception.devices import describe_device, resolve_device
from tamp.perception.engines.memory import is_out_of_memory
from tamp.perception.levels import Engine, Level, Precision
from tamp.perception.models.checkpoint import Checkpoint, load_checkpoint
from tamp.perception.models.rules import MethodRules, method_rules
from tamp.perception.verification.comparison import Side, Verification, agreement
from tamp.perception.verification.opencood import run_opencood
from tamp.perception.verification.settings import VerificationSettings
from tamp.perception.verification.sides import Workload, engine_name

_THRESHOLDS = 4


def verify(
    dataset: Dataset,
    checkpoint: str | PathLike[str] | Checkpoint,
    *,
    settings: VerificationSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Verification:
    """Compare tamp on a device with a reference, on every frame of a dataset.

    The reference is the checkout at `opencood`, on the same device. With no checkout it is tamp's
    own reference network on the CPU. Unless `engine` names one, both engines are checked and timed.

    Args:
        dataset: All its frames are held in memory, so open it with `max_frames`.
        checkpoint: Loaded, or its folder or weights file.
        settings: How to run each side; the defaults if None.
        show_progress: Whether to show bars on standard error.
        **options: Fields of `VerificationSettings`, which win over `settings`.

    Returns:
        Boxes, bytes, AP and time of the engine that `infer` would take, with the other engines'
        in `others`, and the limits that any of them exceeded.
    """
    settings = VerificationSettings.of(settings, options)
    if not isinstance(checkpoint, Checkpoint):
        checkpoint = load_checkpoint(checkpoint)
    device = resolve_device(settings.device)
    if show_progress:
        print(f"Device: {describe_device(device, settings.device)}", file=sys.stderr)
    settings = replace(settings, device=str(device))
    rules = method_rules(checkpoint, dataset.benchmark, settings)
    sequences = dataset.under(rules.benchmark).sequences
    frames = [frame for sequence in sequences for frame in sequence.frames]
    truths = [frame.load_truth().boxes for frame in frames]
    if not any(map(len, truths)):
        raise InputError(f"{dataset.root}: these frames hold no labelled box; raise --max-frames")
    work = _workload(checkpoint, rules, frames, settings, show_progress)
    thresholds = tuple(level.threshold or 0.0 for level in work.levels)
    if settings.opencood is None:
        reference = work.by_reference(settings)
    else:
        settings = replace(settings, thresholds=thresholds)
        reference = run_opencood(checkpoint, rules, frames, settings, show_progress)

    def compared(variant: VerificationSettings, ours: Side) -> Verification:
        rows = map(partial(agreement, truths=truths), thresholds, ours.outputs, reference.outputs)
        return Verification(
            subject=ours.name,
            reference=reference.name,
            frames=len(frames),
            synthetic=dataset.synthetic,
            exact=variant.precision == Precision.FP32 and not variant.tf32,
            thresholds=tuple(rows),
            frame_s=ours.frame_s,
            reference_frame_s=reference.frame_s,
            fast=variant.fast,
        )

    sides, notes = _run_engines(work, settings)
    results = list(starmap(compared, sides.items()))
    if device.type != "cpu":  # as `auto` chooses
        results.sort(key=lambda one: (not one.fast, one.frame_s))
    first, *others = results
    if not first.exact and not any(row.reference_ap_50 for row in first.thresholds):
        notes.append("the reference's AP@0.5 is 0 on these frames, so equal AP says little")
    for note in (notes := [*reference.notes, *notes]):
        warn(note)
    return replace(first, others=tuple(others), notes=tuple(notes))


def _workload(
    checkpoint: Checkpoint,
    rules: MethodRules,
    frames: Sequence[Frame],
    settings: VerificationSettings,
    show_progress: bool,
) -> Workload:
    levels = [Level(threshold) for threshold in settings.thresholds or ()]
    rules.require_levels(levels)
    detector = Detector(checkpoint, rules=rules, settings=settings)
    prepared = [detector.prepare_frame(frame) for frame in frames]
    if not levels:
        sample = max(
            prepared, key=lambda frame: frame.sensors > 1
        )  # a receiver alone sends nothing
        levels = [Level(each) for each in detector.choose_thresholds([sample], _THRESHOLDS)]
    return Workload(checkpoint, rules, prepared, levels, show_progress)


def _run_engines(
    work: Workload, settings: VerificationSettings
) -> tuple[dict[VerificationSettings, Side], list[str]]:
    """Every way that `infer` may run with these settings; `fast` falls back on the exact ones."""
    both = Engine.SPARSE, Engine.DENSE
    engines = both if settings.engine == Engine.AUTO else (settings.engine,)
    exact = [replace(settings, engine=engine, fast=False) for engine in engines]
    sides: dict[VerificationSettings, Side] = {}
    notes: list[str] = []
    for variant in [replace(exact[0], fast=True)] * settings.fast + exact:
        try:
            sides[variant] = work.by_engine(variant)
            notes += sides[variant].notes
        except InputError as error:
            if not is_out_of_memory(error) or (variant is exact[-1] and not sides):
                raise
            notes.append(f"{engine_name(variant)} runs out of memory, and was not compared")
    return sides, notes
