"""Running both sides of a verification on the same frames."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data import Dataset, Frame
from tamp.perception.checkout.bridge import CheckoutDetector, load_sensors
from tamp.perception.checkout.files import CheckoutModel, find_package
from tamp.perception.detector import Detector, PreparedFrame, ReferenceDetector
from tamp.perception.devices import describe_device, resolve_device
from tamp.perception.engines.memory import first_line, is_out_of_memory
from tamp.perception.levels import Detections, Engine, Level, Precision
from tamp.perception.models.checkpoint import Checkpoint, load_checkpoint
from tamp.perception.models.rules import MethodRules, method_rules
from tamp.perception.runs.settings import InferenceSettings
from tamp.perception.verification.comparison import Side, Verification, agreement
from tamp.perception.verification.settings import VerificationSettings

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
        in `others`, and the limits that any of them exceeded. An engine that raises is listed in
        `errors`, and the others are still compared.

    Example:
        >>> verify(open_dataset("RCooper", max_frames=2), "corridor_where2comm").failures
        ()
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

    # The reference sets the task, so that an engine which fails cannot keep the other from it.
    plain = replace(settings, device="cpu", precision=Precision.FP32, fast=False, tf32=False)
    detector = ReferenceDetector(checkpoint, rules=rules, settings=plain)
    levels = [Level(threshold) for threshold in settings.thresholds or ()]
    rules.require_levels(levels)
    prepared = [detector.prepare_frame(frame) for frame in frames]
    if not levels:  # a receiver that is alone sends nothing
        sample = max(prepared, key=lambda frame: frame.sensors > 1)
        levels = [Level(each) for each in detector.choose_thresholds([sample], _THRESHOLDS)]
    detector.calibrate(prepared[:2])
    work = _Workload(checkpoint, rules, prepared, levels, detector, show_progress)
    if settings.opencood is None:
        reference = work.timed("the reference network on cpu", detector.detect, prepared)
    else:
        reference = work.by_checkout(frames, settings)

    sides, notes, errors = work.by_engines(settings)
    results = [
        Verification(
            subject=side.name,
            reference=reference.name,
            frames=len(frames),
            synthetic=dataset.synthetic,
            exact=settings.precision == Precision.FP32 and not settings.tf32,
            thresholds=tuple(
                map(partial(agreement, truths=truths), levels, side.found, reference.found)
            ),
            frame_s=side.frame_s,
            reference_frame_s=reference.frame_s,
            fast=variant.fast,
            quantised=bool(detector.calibration),
        )
        for variant, side in sides.items()
    ]
    if device.type != "cpu":  # as `auto` chooses
        results.sort(key=lambda result: (not result.fast, result.frame_s))
    first, *others = results
    if not first.exact and not any(row.reference_ap_50 for row in first.thresholds):
        notes.append("the reference's AP@0.5 is 0 on these frames, so equal AP says little")
    for note in (notes := [*reference.notes, *notes]):
        warn(note)
    return replace(first, others=tuple(others), notes=tuple(notes), errors=tuple(errors))


@dataclass(frozen=True)
class _Workload:
    """What every side is given."""

    checkpoint: Checkpoint
    rules: MethodRules
    frames: Sequence[PreparedFrame]
    levels: Sequence[Level]
    reference: Detector
    show_progress: bool

    def by_engines(
        self, settings: VerificationSettings
    ) -> tuple[dict[VerificationSettings, Side], list[str], list[str]]:
        """Run every way that `infer` may with these settings. Also returns notes and errors."""
        both = Engine.SPARSE, Engine.DENSE
        engines = both if settings.engine == Engine.AUTO else (settings.engine,)
        variants = [replace(settings, engine=engine, fast=False) for engine in engines]
        if settings.fast:  # it falls back on the exact engines, so they are checked too
            variants.insert(0, replace(variants[0], fast=True))
        sides: dict[VerificationSettings, Side] = {}
        notes: list[str] = []
        errors: list[str] = []
        for variant in variants:
            modes = {variant.engine: True, variant.precision: True, "fast": variant.fast}
            shown = ", ".join(mode for mode, on in (modes | {"TF32": variant.tf32}).items() if on)
            name = f"tamp on {variant.device} ({shown})"
            try:
                sides[variant] = self._by_engine(name, variant)
                notes += sides[variant].notes
            except Exception as error:  # a device's library may raise anything
                said = f"{type(error).__name__}: {first_line(error)}"
                if is_out_of_memory(error):
                    notes.append(f"{name} runs out of memory, and was not compared ({said})")
                else:
                    errors.append(f"{name} raised {said}")
        if not sides:
            raise InputError("no engine could be compared: " + "; ".join(errors + notes))
        return sides, notes, errors

    def _by_engine(self, name: str, settings: VerificationSettings) -> Side:
        detector = Detector(self.checkpoint, rules=self.rules, settings=settings)
        if calibration := self.reference.calibration:
            detector.calibration = calibration
        # A GPU chooses kernels for each shape, and `fast` computes its first frame exactly.
        on_cpu = detector.device.type == "cpu"
        for frame in self.frames[:1] if on_cpu else self.frames:
            detector.detect(
                frame, self.levels[-1:] if on_cpu and not settings.fast else self.levels
            )
        side = self.timed(name, detector.detect, self.frames)
        if calibration:  # rounding can tip a quantised value, so both ends decode one message
            by_level = [
                [
                    replace(
                        detector.receive(frame, self.reference.send(frame, level)),
                        sensor_bytes=own.sensor_bytes,
                    )
                    for frame, own in zip(self.frames, found, strict=True)
                ]
                for level, found in zip(self.levels, side.found, strict=True)
            ]
            side = replace(side, found=by_level)
        if settings.fast and all(found.exact for level in side.found for found in level):
            why = "it does not pay for this network and engine, or it lost boxes and was dropped"
            return replace(side, notes=(f"--fast took no shortcut on these frames: {why}",))
        return side

    def by_checkout(self, frames: Sequence[Frame], settings: VerificationSettings) -> Side:
        """Boxes come from full float32, and times from torch's defaults, as OpenCOOD is run."""
        given, benchmark = self.checkpoint, self.rules.benchmark
        kind = {"core_method": f"{given.method.fusion.title()}FusionDataset"}
        config = given.opencood_config | {
            "fusion": kind | (given.opencood_config.get("fusion") or {})
        }
        checkout_path = Path(settings.opencood or "").expanduser()
        package = find_package(checkout_path, config["model"]["core_method"], self.rules.plugin)
        model = CheckoutModel(package, given.path, given.sha256, given.weights, config)
        options = ("opencood", "opencood_python", "device", "receiver", "no_fusion")
        exact = InferenceSettings(**{name: getattr(settings, name) for name in options})
        checkout = CheckoutDetector(model, benchmark, exact, as_native=True)
        on_gpu, seconds = settings.device.startswith("cuda"), list[float]()

        def detect(frame: Frame, levels: Sequence[Level]) -> list[Detections]:
            prepared = checkout.prepare(*load_sensors(frame))
            if on_gpu or not seconds:  # warms up for this number of sensors
                checkout.detect(prepared, levels[:1], torch_defaults=True)
            found = checkout.detect(prepared, levels, torch_defaults=True)
            seconds.append(checkout.seconds)
            return checkout.detect(prepared, levels) if on_gpu else found

        side, notes = self.timed(f"OpenCOOD on {settings.device}", detect, frames), []
        checkout.close()
        if not checkout.facts["has_spconv"]:
            notes.append(
                f"{checkout.python} has no spconv, so pillars were compared with a stand-in"
            )
        if checkout.facts["gt_range"] not in (None, list(benchmark.truth_range_m)):
            notes.append(
                f"{package} has another range than {benchmark.name} has here, so it was given "
                "tamp's limits on a box's size, height and place; those limits were not compared"
            )
        if not all(found.sensor_bytes for level in side.found for found in level):
            notes.append("the checkout's bytes cannot be seen, so volumes were not compared")
        return replace(side, frame_s=float(np.mean(seconds)), notes=tuple(notes))

    def timed(
        self, name: str, detect: Callable[..., list[Detections]], frames: Sequence[Any]
    ) -> Side:
        """Boxes arrive on the host, so by then a device has finished."""
        by_frame = []
        with progress(name, len(frames), show=self.show_progress) as advance:
            started_s = time.perf_counter()
            for frame in frames:
                by_frame.append(detect(frame, self.levels))
                advance(1)
            frame_s = (time.perf_counter() - started_s) / len(frames)
        return Side(name, list(zip(*by_frame, strict=True)), frame_s)
