"""A checkpoint run over a dataset at many levels, into a run folder."""

import json
from dataclasses import asdict, replace
from datetime import UTC, datetime, timedelta
from functools import cache, partial
from pathlib import Path
from typing import Any

import torch

from tamp import __version__
from tamp._errors import InputError, warn
from tamp._files.names import name_as_text
from tamp.data.dataset import Dataset, announce
from tamp.data.opening import open_dataset
from tamp.data.perturbation import config_notes
from tamp.data.settings import PerturbationSettings
from tamp.perception.checkout.bridge import CheckoutModel, load_checkout_model, set_up_checkout
from tamp.perception.detector import Detector
from tamp.perception.devices import describe_device, resolve_device
from tamp.perception.models.checkpoint import Checkpoint, load_checkpoint
from tamp.perception.models.rules import method_rules
from tamp.perception.own_model import OWN_MODELS, OwnModel, set_up_own_model
from tamp.perception.process_group import join_process_group
from tamp.perception.runs.filling import fill_run
from tamp.perception.runs.folder import Run
from tamp.perception.runs.job import Job, Setup
from tamp.perception.runs.manifest import Pass, StoredSettings
from tamp.perception.runs.settings import InferenceSettings

# A worker that is done waits for the slowest one's whole share.
INFERENCE_PATIENCE = timedelta(days=14)

Model = Checkpoint | OwnModel | CheckoutModel


def infer(
    dataset: Dataset | str | Path,
    checkpoint: Model | str | Path,
    out: str | Path,
    *,
    settings: InferenceSettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> Run:
    """Store every frame's ground truth, and its detections at every level, in a run folder.

    Only what the folder lacks is computed, so calling again resumes a run or adds levels or
    sequences to it. Under torchrun every worker makes this call, and they share the sequences.

    Args:
        dataset: From `open_dataset`, or a path to open with its defaults.
        checkpoint: From `load_checkpoint`, or a path for it; or a model of your own, from
            `register_model`, or its name. With `opencood`, of any model that the checkout has.
        out: The run folder to make, resume or extend.
        settings: The levels, and how the network is run. With no levels, a run keeps its own,
            and a new run gets about 12 thresholds spread evenly over log volume.
        show_progress: Report on standard error.
        **options: Fields of `InferenceSettings`, which win over `settings`.

    Returns:
        The state of the folder once every worker has finished.

    Example:
        >>> run = infer("RCooper", "corridor_where2comm", "run", volumes_mb=[0.5, 2, 8])
        >>> ap_table(run).write("ap_table.csv")
    """
    settings = InferenceSettings.of(settings, options)
    device = resolve_device(settings.device)
    if not isinstance(dataset, Dataset):
        dataset = open_dataset(dataset)
    model = find_model(checkpoint, settings)
    setup = set_up(dataset, model, settings)
    with join_process_group(patience=INFERENCE_PATIENCE) as group:
        source = model.name if isinstance(model, OwnModel) else model.path.absolute()
        record = Pass(
            started=datetime.now(UTC).isoformat(timespec="milliseconds"),
            dataset=name_as_text(str(dataset.root.absolute())),
            checkpoint=name_as_text(str(source)),
            checkout=name_as_text(str(model.package)) if isinstance(model, CheckoutModel) else None,
            device=device.type,
            workers=group.size,
            versions={"tamp": __version__, "torch": str(torch.__version__), **setup.versions},
            notes=tuple(map(name_as_text, setup.dataset.notes)),
        )
        job = Job(
            **vars(setup), run=Path(out), record=record, group=group, show_progress=show_progress
        )
        job.say(f"Device: {describe_device(device, settings.device)}", by_worker=True)
        return fill_run(job)


def find_model(given: Model | str | Path, settings: InferenceSettings | None = None) -> Model:
    """Load a checkpoint, or look up a registered model. No code runs here."""
    if settings and settings.opencood is not None and isinstance(given, Checkpoint | str | Path):
        path = given.path if isinstance(given, Checkpoint) else Path(given)
        return load_checkout_model(path, Path(settings.opencood).expanduser(), settings.plugin)
    if isinstance(given, Model):
        return given
    if callable(given):
        raise InputError("to run your own model, pass what `register_model` returns for it")
    if str(given) not in OWN_MODELS:
        return load_checkpoint(given)
    if Path(given, "config.yaml").exists():
        raise InputError(f"{given}: is both a registered model and a checkpoint; rename one")
    return OWN_MODELS[str(given)]


def set_up(dataset: Dataset, model: Model, settings: InferenceSettings) -> Setup:
    """Settle the rules of one model on one dataset, and refuse options that do not fit them."""
    if not any(sequence.frames for sequence in dataset.sequences):
        raise InputError(f"{dataset.root}: no frames are selected")
    settings = replace(settings, device=str(resolve_device(settings.device)))
    model = find_model(model, settings)
    if isinstance(model, OwnModel):
        setup = set_up_own_model(dataset, model, settings)
    elif isinstance(model, CheckoutModel):
        setup = set_up_checkout(dataset, model, settings)
    else:
        setup = _set_up_checkpoint(dataset, model, settings)
    announce(notes := config_notes(getattr(model, "opencood_config", {}), settings))
    dataset = replace(setup.dataset, notes=(*setup.dataset.notes, *notes))
    return replace(setup, dataset=dataset.perturbed(PerturbationSettings.of(settings, {})))


def _set_up_checkpoint(dataset: Dataset, model: Checkpoint, settings: InferenceSettings) -> Setup:
    rules = method_rules(model, dataset.benchmark, settings)
    rules.require_levels(settings.levels)
    if not rules.has_levels:
        settings = replace(settings, thresholds=(0.0,))
    elif model.config.fully and not settings.codec:
        warn(f"{model.path}: its config says `fully: true`, so every level sends everything")
    stored = StoredSettings.of(
        settings,
        checkpoint_sha256=model.sha256,
        method=rules.method,
        plugin=rules.plugin,
        plugin_guessed=rules.plugin_guessed,
        code_sha256=rules.code_sha256,
        one_volume=not rules.has_levels,
        keep_intensity=rules.benchmark.keep_intensity,
        benchmark=rules.benchmark,
        volume_counting=rules.volume_counting,
        bytes_per_cell=rules.bytes_per_cell,
        range_m=rules.range_m,
        max_extent_m=rules.benchmark.max_extent_m,
        network=json.loads(json.dumps(asdict(model.config))),  # as it will read back
    )
    detector = cache(partial(Detector, model, rules=rules, settings=settings))
    return Setup(dataset.under(rules.benchmark), settings, stored, rules.load, detector)
