"""Running tamp and a reference on the same frames, and judging how far their results are apart."""

import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.data import Dataset, Frame
from tamp.perception.checkout.bridge import CheckoutDetector, CheckoutModel, find_package
from tamp.perception.detector import Detector, ReferenceDetector
from tamp.perception.devices import describe_device, first_line, is_out_of_memory, resolve_device
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.levels import Detections, Engine, Level, Precision
from tamp.perception.models.boxes import ScoredBoxes
from tamp.perception.models.checkpoint import Checkpoint, load_checkpoint
from tamp.perception.models.rules import method_rules
from tamp.perception.runs.settings import InferenceSettings, VerificationSettings

__all__ = ["Verification", "VerificationSettings", "verify"]

BOX_TOLERANCE_M = 0.01
YAW_TOLERANCE_RAD = 0.005  # a centimetre at a car's bumper
SCORE_TOLERANCE = 0.001
MATCHED_SHARE = 0.995
AP_TOLERANCE = 0.002
ROUGH_AP_TOLERANCE = 0.005  # with --fast, TF32 or half precision
VOLUME_TOLERANCE = 0.001
QUANTISED_VOLUME_TOLERANCE = 0.01
_THRESHOLDS = 4

_Found = list[list[Detections]]  # by frame, then by level
_Timed = tuple[_Found, float]  # and a frame's seconds in the network and NMS, at all levels


@dataclass(frozen=True)
class Agreement:
    """Both sides at one threshold. Volumes are means per frame."""

    threshold: float
    boxes: int
    reference_boxes: int
    matched_boxes: int
    volume_bytes: float
    reference_volume_bytes: float
    ap_50: float
    reference_ap_50: float
    ap_difference: float  # the largest over IoU 0.3, 0.5, 0.7 and both rankings


@dataclass(frozen=True)
class Verification:
    """The result of `verify`. Times cover the network and NMS at all thresholds."""

    subject: str
    reference: str
    frames: int
    synthetic: bool
    exact: bool  # False with TF32 or half precision: only AP is judged, within 0.005
    thresholds: tuple[Agreement, ...]
    frame_s: float
    reference_frame_s: float
    fast: bool = False  # boxes may be missing, as long as AP stays within 0.005
    others: tuple["Verification", ...] = ()  # the other engines, against the same reference
    notes: tuple[str, ...] = ()  # what was not compared; each was also issued as a warning
    errors: tuple[str, ...] = ()  # each engine that raised, and what it said
    quantised: bool = False  # by a codec: boxes come from the reference's messages, bytes from own

    @property
    def matched_share(self) -> float:
        """Boxes that agree, out of those on whichever side has more, or with `fast` on tamp's."""
        sides = [(row.boxes, 0 if self.fast else row.reference_boxes) for row in self.thresholds]
        return sum(row.matched_boxes for row in self.thresholds) / max(sum(map(max, sides)), 1)

    @property
    def failures(self) -> tuple[str, ...]:
        """Each limit that was exceeded, in words. Empty if every engine agrees."""
        failures = list(self.errors)
        if not any(row.boxes or row.reference_boxes for row in self.thresholds):
            failures.append("neither side found a box, so nothing was compared")
        elif self.exact and self.matched_share < MATCHED_SHARE:
            failures.append(f"{self.matched_share:.2%} of boxes agree; {MATCHED_SHARE:.1%} must")
        ap_limit = AP_TOLERANCE if self.exact and not self.fast else ROUGH_AP_TOLERANCE
        volume_limit = QUANTISED_VOLUME_TOLERANCE if self.quantised else VOLUME_TOLERANCE
        for row in self.thresholds:
            place = f"threshold {row.threshold:g}"
            if row.ap_difference > ap_limit:
                failures.append(f"{place}: AP differs by {row.ap_difference:.4f}, over {ap_limit}")
            gap_bytes = abs(row.volume_bytes - row.reference_volume_bytes)
            if self.exact and gap_bytes > volume_limit * row.reference_volume_bytes:
                failures.append(f"{place}: volume differs by more than {volume_limit:.1%}")
        failures += [f"{each.subject}: {fault}" for each in self.others for fault in each.failures]
        return tuple(failures)

    def to_dict(self) -> dict[str, object]:
        """The fields, with `agrees`, `failures` and `matched_share`, as `--json` prints them."""
        verdict = {"agrees": not self.failures, "failures": self.failures}
        others = {"others": [other.to_dict() for other in self.others]}
        return {**verdict, "matched_share": self.matched_share, **asdict(self), **others}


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
    reference = _Reference(dataset, checkpoint, settings, show_progress)

    engines = [Engine.SPARSE, Engine.DENSE] if settings.engine == Engine.AUTO else [settings.engine]
    variants = [replace(settings, engine=engine, fast=False) for engine in engines]
    if settings.fast:  # it falls back on the exact engines, so they are checked too
        variants.insert(0, replace(variants[0], fast=True))
    results, errors, notes = [], [], reference.notes
    for variant in variants:
        modes = {variant.engine: True, variant.precision: True, "fast": variant.fast}
        shown = ", ".join(mode for mode, on in (modes | {"TF32": variant.tf32}).items() if on)
        name = f"tamp on {variant.device} ({shown})"
        try:
            results.append(reference.compare(name, variant))
        except Exception as error:  # a device's library may raise anything
            said = f"{type(error).__name__}: {first_line(error)}"
            if is_out_of_memory(error):
                notes.append(f"{name} runs out of memory, and was not compared ({said})")
            else:
                errors.append(f"{name} raised {said}")
    if not results:
        raise InputError("no engine could be compared: " + "; ".join(errors + notes))

    if device.type != "cpu":  # as `auto` chooses
        results.sort(key=lambda result: (not result.fast, result.frame_s))
    first, *others = results
    if not first.exact and not any(row.reference_ap_50 for row in first.thresholds):
        notes.append("the reference's AP@0.5 is 0 on these frames, so equal AP says little")
    for note in notes:
        warn(note)
    return replace(first, others=tuple(others), notes=tuple(notes), errors=tuple(errors))


class _Reference:
    """The reference's detections in a dataset, and `notes` on what cannot be compared with them.

    The reference network chooses the levels and calibrates, so no engine depends on another.
    """

    def __init__(
        self, dataset: Dataset, checkpoint: Checkpoint, settings: VerificationSettings, show: bool
    ) -> None:
        self._checkpoint, self._synthetic, self._show_progress = checkpoint, dataset.synthetic, show
        self._rules = method_rules(checkpoint, dataset.benchmark, settings)
        sequences = dataset.under(self._rules.benchmark).sequences
        frames = [frame for sequence in sequences for frame in sequence.frames]
        self._truths = [frame.load_truth().boxes for frame in frames]
        if not any(map(len, self._truths)):
            raise InputError(
                f"{dataset.root}: these frames hold no labelled box; raise --max-frames"
            )
        plain = replace(settings, device="cpu", precision=Precision.FP32, fast=False, tf32=False)
        self._network = network = ReferenceDetector(checkpoint, rules=self._rules, settings=plain)
        self._levels = [Level(threshold) for threshold in settings.thresholds or ()]
        self._rules.require_levels(self._levels)
        self._prepared = [network.prepare_frame(frame) for frame in frames]
        if not self._levels:  # a receiver that is alone sends nothing
            sample = max(self._prepared, key=lambda frame: frame.sensors > 1)
            self._levels = list(map(Level, network.choose_thresholds([sample], _THRESHOLDS)))
        network.calibrate(self._prepared[:2])
        self.notes: list[str] = []
        if settings.opencood is None:
            self._name = "the reference network on cpu"
            self._found, self._frame_s = self._timed(self._name, network.detect, self._prepared)
        else:
            self._name = f"OpenCOOD on {settings.device}"
            self._found, self._frame_s = self._run_checkout(frames, settings)

    def compare(self, name: str, settings: VerificationSettings) -> Verification:
        """Run one engine on the same frames."""
        detector = Detector(self._checkpoint, rules=self._rules, settings=settings)
        if calibration := self._network.calibration:
            detector.calibration = calibration
        # A GPU chooses kernels for each shape, and `fast` computes its first frame exactly.
        on_cpu, levels = detector.device.type == "cpu", self._levels
        for frame in self._prepared[:1] if on_cpu else self._prepared:
            detector.detect(frame, levels[-1:] if on_cpu and not settings.fast else levels)
        found, frame_s = self._timed(name, detector.detect, self._prepared)
        if calibration:  # rounding can tip a quantised value, so both ends decode one message
            for frame, by_level in zip(self._prepared, found, strict=True):
                for k, level in enumerate(levels):
                    decoded = detector.receive(frame, self._network.send(frame, level))
                    by_level[k] = replace(decoded, sensor_bytes=by_level[k].sensor_bytes)
        if settings.fast and all(result.exact for by_level in found for result in by_level):
            why = "it does not pay for this network and engine, or it lost boxes and was dropped"
            self.notes.append(f"--fast took no shortcut on these frames: {why}")
        return Verification(
            subject=name,
            reference=self._name,
            frames=len(found),
            synthetic=self._synthetic,
            exact=settings.precision == Precision.FP32 and not settings.tf32,
            thresholds=tuple(self._agreement(found, k) for k in range(len(levels))),
            frame_s=frame_s,
            reference_frame_s=self._frame_s,
            fast=settings.fast,
            quantised=bool(calibration),
        )

    def _agreement(self, found: _Found, level: int) -> Agreement:
        ours, theirs = ([by_level[level] for by_level in side] for side in (found, self._found))
        scored = [[(frame.boxes, frame.scores) for frame in side] for side in (ours, theirs)]
        our_ap, their_ap = (
            np.array([score_frames(side, self._truths, ranking) for ranking in ("global", "frame")])
            for side in scored
        )
        sent = [frame.volume_bytes if frame.sensor_bytes else np.nan for frame in theirs]
        return Agreement(
            threshold=self._levels[level].threshold or 0.0,
            boxes=sum(len(frame.scores) for frame in ours),
            reference_boxes=sum(len(frame.scores) for frame in theirs),
            matched_boxes=sum(map(matched_boxes, *scored)),
            volume_bytes=float(np.mean([frame.volume_bytes for frame in ours])),
            reference_volume_bytes=float(np.mean(sent)),
            ap_50=float(our_ap[0, 1]),
            reference_ap_50=float(their_ap[0, 1]),
            ap_difference=float(np.abs(our_ap - their_ap).max()),
        )

    def _run_checkout(self, frames: list[Frame], settings: VerificationSettings) -> _Timed:
        """Boxes come from full float32, and times from torch's defaults, as OpenCOOD is run."""
        given, benchmark = self._checkpoint, self._rules.benchmark
        config, kind = dict(given.opencood_config), f"{given.method.fusion.title()}FusionDataset"
        config["fusion"] = {"core_method": kind, **(config.get("fusion") or {})}
        checkout_path = Path(settings.opencood or "").expanduser()
        package = find_package(checkout_path, config["model"]["core_method"], self._rules.plugin)
        model = CheckoutModel(package, given.path, given.sha256, given.weights, config)
        options = ("opencood", "opencood_python", "device", "receiver", "no_fusion")
        exact = InferenceSettings(**{name: getattr(settings, name) for name in options})
        checkout = CheckoutDetector(model, benchmark, exact, as_native=True)
        on_gpu, seconds = settings.device.startswith("cuda"), list[float]()

        def detect(frame: Frame, levels: Sequence[Level]) -> list[Detections]:
            prepared = checkout.prepare(*checkout.load_sensors(frame))
            if on_gpu or not seconds:  # warms up for this number of sensors
                checkout.detect(prepared, levels[:1], torch_defaults=True)
            found = checkout.detect(prepared, levels, torch_defaults=True)
            seconds.append(checkout.seconds)
            return checkout.detect(prepared, levels) if on_gpu else found

        found, _ = self._timed(self._name, detect, frames)
        checkout.close()
        if not checkout.facts["has_spconv"]:
            said = f"{checkout.python} has no spconv, so pillars were compared with a stand-in"
            self.notes.append(said)
        if checkout.facts["gt_range"] not in (None, list(benchmark.truth_range_m)):
            self.notes.append(
                f"{package} has another range than {benchmark.name} has here, so it was given "
                "tamp's limits on a box's size, height and place; those limits were not compared"
            )
        if not all(result.sensor_bytes for by_level in found for result in by_level):
            self.notes.append("the checkout's bytes cannot be seen, so volumes were not compared")
        return found, float(np.mean(seconds))

    def _timed(self, name: str, detect: Callable[..., Any], frames: Sequence[Any]) -> _Timed:
        """Boxes arrive on the host, so by then a device has finished."""
        found = []
        with progress(name, len(frames), show=self._show_progress) as advance:
            started_s = time.perf_counter()
            for frame in frames:
                found.append(detect(frame, self._levels))
                advance(1)
            return found, (time.perf_counter() - started_s) / len(frames)


def matched_boxes(first: ScoredBoxes, second: ScoredBoxes) -> int:
    """Count the (N, 7) boxes with a counterpart on the other side, give or take a half turn."""
    gaps = np.abs(first[0][:, None] - second[0])
    close = (
        (gaps[..., :6] <= BOX_TOLERANCE_M).all(-1)
        & (np.abs(np.sin(gaps[..., 6])) <= YAW_TOLERANCE_RAD)
        & (np.abs(first[1][:, None] - second[1]) <= SCORE_TOLERANCE)
    )
    return int(min(close.any(0).sum(), close.any(1).sum()))
