"""The rules of a run whose model is a checkout's: sensors, ranges, levels and bytes."""

import math
import subprocess
from contextlib import suppress
from dataclasses import replace
from typing import Any

from tamp._errors import InputError
from tamp.data import Dataset
from tamp.data.benchmarks import Benchmark
from tamp.data.dataset import announce
from tamp.perception.checkout.bridge import CheckoutDetector, load_sensors
from tamp.perception.checkout.files import CheckoutModel
from tamp.perception.models.weight_choice import some_names
from tamp.perception.runs.job import Setup
from tamp.perception.runs.manifest import StoredSettings
from tamp.perception.runs.settings import InferenceSettings, refuse_native_options


def set_up_checkout(dataset: Dataset, model: CheckoutModel, settings: InferenceSettings) -> Setup:
    """Start the checkout, and settle the rules from what it tells of its model."""
    refuse_native_options(settings, "--opencood")
    benchmark = dataset.benchmark.for_method(
        model.fusion,
        point_range_m=tuple(model.value("preprocess.cav_lidar_range")),
        max_sensors=model.value("train_params.max_cav") or 7,
        v2v4real_plugin=model.package.parent.name == "v2v4real_plugin",
    )
    benchmark = replace(
        benchmark, keep_intensity=benchmark.keep_intensity or settings.keep_intensity
    )
    detector = CheckoutDetector(model, benchmark, settings)
    facts = detector.facts
    one_volume = settings.no_fusion or facts["threshold"] is None
    if one_volume:
        if any(settings.thresholds or ()):
            raise InputError(f"{model.name}: has one volume here, so leave out --thresholds")
        settings = replace(settings, thresholds=(0.0,))
    benchmark, reach_m, notes = _ranges(benchmark, model, facts)
    announce(notes := [*notes, *_notes(model, facts, settings)])
    stored = StoredSettings.of(
        settings,
        checkpoint_sha256=model.sha256,
        method=model.name,
        plugin=None,
        from_checkout=True,
        one_volume=one_volume,
        keep_intensity=benchmark.keep_intensity,
        benchmark=benchmark,
        volume_counting={"formula": _formula(facts, settings)},
        range_m=reach_m,
        network=model.hashes(facts["files"]),
    )
    versions = {f"checkout_{name}": version for name, version in facts["versions"].items()}
    with suppress(OSError, subprocess.CalledProcessError):  # it may be no repository
        head = "git", "-C", model.package, "rev-parse", "HEAD"
        commit = subprocess.check_output(head, text=True, stderr=subprocess.DEVNULL)
        versions["checkout_commit"] = commit.strip()
    dataset = replace(dataset, notes=(*dataset.notes, *notes)).under(benchmark)
    return Setup(dataset, settings, stored, load_sensors, lambda: detector, versions)


def _ranges(
    benchmark: Benchmark, model: CheckoutModel, facts: dict[str, Any]
) -> tuple[Benchmark, tuple[float, ...] | None, list[str]]:
    """Follow the checkout's ranges. Also returns where it can detect, and what to warn of."""
    senders_m = model.value("comm_range") or facts["com_range"] or benchmark.communication_range_m
    benchmark, notes = replace(benchmark, communication_range_m=float(senders_m)), []
    if str(model.value("fusion.core_method")).endswith("DAIR"):  # the code of Where2comm's authors
        benchmark = replace(benchmark, max_sensors=2, drops_distant_sensors=False)
    truth_m = benchmark.truth_range_m
    if facts["gt_range"] not in (None, list(truth_m)) and not benchmark.truth_range_given:
        notes.append(
            f"{model.package}: its limits on boxes are for another dataset (GT_RANGE "
            f"{facts['gt_range']}, not {benchmark.name}'s {list(truth_m)}), and may drop true ones"
        )
    limit_m = facts["gt_range"] or model.value("postprocess.gt_range") or truth_m
    seen_m = benchmark.point_range_m or truth_m
    low, high = seen_m[:2], seen_m[3:5]
    if model.fusion == "late":  # each sender sees around itself
        low, high = (-math.inf,) * 2, (math.inf,) * 2
    low, high = tuple(map(max, low, limit_m[:2])), tuple(map(min, high, limit_m[3:5]))
    beyond = any(low[k] < truth_m[k] or high[k] > truth_m[k + 3] for k in (0, 1))
    if beyond and not benchmark.truth_range_given:  # true boxes there would count as false
        benchmark = replace(benchmark, truth_range_m=(*low, truth_m[2], *high, truth_m[5]))
        notes.append(
            f"{model.name} detects beyond {benchmark.name}'s range, so the ground truth takes its "
            f"x and y. To compare with other methods, give --truth-range="
            f"{','.join(f'{limit:g}' for limit in truth_m)}"
        )
    return benchmark, None if model.fusion == "late" else (*low, seen_m[2], *high, seen_m[5]), notes


def _formula(facts: dict[str, Any], settings: InferenceSettings) -> str:
    if settings.no_fusion:
        return "volume_bytes = 0: the receiver detects alone"
    whole = (
        f"{settings.sender_bytes} bytes, as given" if settings.sender_bytes else facts["counted"]
    )
    if whole is None:
        return "volume_bytes is unknown: the model's messages cannot be seen"
    masked = "" if facts["threshold"] is None else ", times the share of cells in the mask"
    return f"volume_bytes = {whole}{masked}, summed over the senders"


def _notes(model: CheckoutModel, facts: dict[str, Any], settings: InferenceSettings) -> list[str]:
    notes = []
    if unused := facts["unused"]:
        notes.append(f"{model.path}: the model does not use {some_names(unused)}; check its config")
    if not (facts["counted"] or settings.sender_bytes or settings.no_fusion):
        notes.append(
            f"the volume of {model.name} is unknown, as tamp cannot see what it sends; give one "
            "sender's bytes a frame with --sender-bytes"
        )
    if facts["threshold"] is not None and facts["masks_one_scale"]:
        notes.append(
            f"{model.name} masks only its first scale, and fuses the deeper ones whole; the volume "
            "counts the masked scale alone"
        )
    if model.value("box_align") is not None:
        notes.append("box_align needs results stored for the checkout's own frames, so it is off")
    return notes
