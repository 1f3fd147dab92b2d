"""A checkout's model as a detector of tamp's: its rules, and the conversation with `worker.py`."""

import io
import json
import math
import os
import pickle
import shutil
import subprocess
import sys
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp.data import Dataset, Frame
from tamp.data.benchmarks import Benchmark
from tamp.data.dataset import announce
from tamp.perception.checkout.files import CheckoutModel
from tamp.perception.levels import Detections, Level, Receiver
from tamp.perception.models.checkpoint import some_names
from tamp.perception.runs.job import Setup
from tamp.perception.runs.manifest import StoredSettings
from tamp.perception.runs.settings import InferenceSettings, refuse_native_options
from tamp.perception.selection import spread_thresholds

_ANSWER_MARK = "tamp-answer "
_LINES_SHOWN = 12
_LIMITS = ("truth_range_m", "max_extent_m", "box_z_range_m")
_FRAME_S = 0.1  # OpenCOOD counts a delay in such frames
# Without these, glibc's page faults nearly double OpenCOOD's time on a CPU.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def set_up_checkout(dataset: Dataset, model: CheckoutModel, settings: InferenceSettings) -> Setup:
    """Start the checkout, and settle the rules from what it tells of its model."""
    refuse_native_options(settings, "--opencood")
    benchmark = dataset.benchmark.for_method(
        model.fusion,
        point_range_m=tuple(model.value("preprocess.cav_lidar_range")),
        max_sensors=model.value("train_params.max_cav") or 7,
        v2v4real_plugin=model.package.parent.name == "v2v4real_plugin",
    )
    if settings.keep_intensity:
        benchmark = replace(benchmark, keep_intensity=True)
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
    ranges_m = model.value("comm_range"), facts["com_range"], benchmark.communication_range_m
    senders_m = next(range_m for range_m in ranges_m if range_m is not None)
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


def load_sensors(frame: Frame) -> tuple[Any, ...]:
    """Read what `CheckoutDetector.prepare` takes. It holds no arrays, as numpy's pickles vary."""
    earlier = frame.senders_from or frame
    earlier_receiver = np.linalg.inv(frame.world_from_receiver()) @ earlier.world_from_receiver()
    clouds, poses, sensors = frame.load_sensor_points(), frame.receiver_from_sensor(), []
    for place, cloud, pose in zip(frame.taking_part(), clouds, poses, strict=True):
        points, kept = io.BytesIO(), [True, True, True, frame.benchmark.keep_intensity]
        np.save(points, np.where(kept, cloud, np.float32(1)))
        # As in OpenCOOD's datasets. RCooper's converted copy marks none of its sensors.
        folder = frame.cloud_paths[place].parent
        sensor = {
            "points": points.getvalue(),
            "pose": pose.tolist(),
            "earlier_receiver": (earlier_receiver if place else np.eye(4)).tolist(),
            "delay_frames": round(frame.sender_delay_s / _FRAME_S) if place else 0,
            "roadside": folder.name[0] == "-" or folder.parent.name == "infrastructure-side",
        }
        sensors.append(sensor)
    return sensors, None


class CheckoutDetector:
    """A checkout's model in a process of its own, which ends when this object or tamp does.

    With `as_native`, the checkout takes the benchmark's limits on points and boxes for its own.
    """

    engine, engine_reason, audit = None, "", None

    def __init__(
        self,
        model: CheckoutModel,
        benchmark: Benchmark,
        settings: InferenceSettings,
        *,
        as_native: bool = False,
    ) -> None:
        self._checkout, self._settings, self._benchmark = model.package.parent, settings, benchmark
        self._first_sender = int(settings.no_fusion or settings.receiver == Receiver.EGO)
        # The dataset class reads these keys of training, which a config for tamp may lack.
        config = {"data_augment": [], **model.opencood_config}
        config["postprocess"] = {"max_num": 100, **config["postprocess"]}
        config["fusion"] = fusion = {"args": [], **config["fusion"]}
        config.pop("box_align", None)
        if fusion.get("dataset") == "v2xsim":  # differs only in how it reads files
            fusion["dataset"] = "opv2v"
        job = {
            "root": str(self._checkout),
            "package": model.package.name,
            "config": yaml.safe_dump(config, sort_keys=False),  # their loader would run any tag
            "device": settings.device,
            "fusion": model.fusion,
            "is_dair": "dair" in f"{fusion['core_method']} {fusion.get('dataset')}".lower(),
            "clips_receiver": "dataset" not in fusion and model.value("fusion.args.clip_pc"),
            "modality": model.modality,
            "first_sender": self._first_sender,
            "point_bytes": 16 if benchmark.keep_intensity else 12,
            "sender_bytes": int(settings.sender_bytes or 0),
            "limits": {name: getattr(benchmark, name) for name in _LIMITS} if as_native else None,
        }
        self.python = os.fspath(settings.opencood_python or sys.executable)
        if (program := shutil.which(Path(self.python).expanduser())) is None:
            raise InputError(f"--opencood-python {self.python}: no such program")
        self._process = subprocess.Popen(
            [Path(program).absolute(), "-B", "-u", Path(__file__).with_name("worker.py")],
            cwd=self._checkout,  # configs name files from there
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=_ALLOCATOR | dict(os.environ),
            start_new_session=True,  # Ctrl-C is for this process to handle
        )
        self.close = weakref.finalize(self, _end, self._process)
        weights = io.BytesIO()
        torch.save(dict(model.weights), weights)
        self.facts: dict[str, Any] = self._ask("load", job=job, weights=weights.getvalue())
        if not self._first_sender and not self.facts["serves_edge"]:
            raise InputError(f"{self._checkout}: never masks the receiver; use --receiver ego")
        self.seconds = 0.0  # in the model and its post-processor, over the last call's levels

    def prepare(self, sensors: list[Any], _: None = None) -> Any:
        """Take what `load_sensors` read, less the senders if there is no fusion."""
        return (sensors[:1] if self._settings.no_fusion else sensors), len(sensors)

    def detect(
        self, prepared: Any, levels: Sequence[Level], *, torch_defaults: bool = False
    ) -> list[Detections]:
        """Call the model once for each threshold."""
        sensors, taking_part = prepared
        thresholds = [float(level.threshold or 0) for level in levels]
        tf32 = None if torch_defaults else self._settings.tf32
        answers = self._ask("detect", sensors=sensors, thresholds=thresholds, tf32=tf32)
        self.seconds, found = sum(answer["seconds"] for answer in answers), []
        for threshold, answer in zip(thresholds, answers, strict=True):
            corners, scores = _corners(answer["corners"]), np.array(answer["scores"])
            if not np.isfinite(corners).all():
                raise InputError(f"{self._checkout}: gave a box that is not finite")
            kept = np.argsort(-scores, kind="stable")
            if self._benchmark.truth_range_given:
                kept = kept[self._benchmark.within_xy(corners[kept])]
            sent = [0] * taking_part if self._settings.no_fusion else answer["sensor_bytes"] or ()
            if not sent and (self.facts["counted"] or self._settings.sender_bytes):
                warn(f"{self._checkout}: its masks or maps were not seen, so the volume is unknown")
            no_masks = np.empty((taking_part, 0, 0), bool)
            boxes = _boxes(corners[kept])
            found.append(Detections(boxes, scores[kept], threshold, tuple(sent), no_masks))
        return found

    def choose_thresholds(self, prepared: Iterable[Any], count: int = 12) -> list[float]:
        """The config's own threshold, and others that spread evenly over log volume."""
        seen = (self._ask("confidence", sensors=sensors) for sensors, _ in prepared)
        maps = [each for frame in seen for each in (frame or [])[self._first_sender :]]
        spread = spread_thresholds(np.array(maps, np.float32), count - 1) if maps else [0.0]
        return sorted({*spread, self.facts["threshold"]})

    def _ask(self, method: str, **arguments: Any) -> Any:
        process, said = self._process, deque[str](maxlen=_LINES_SHOWN)
        assert process.stdin and process.stdout
        with suppress(OSError):  # it has ended, and what it said last tells why
            pickle.dump((method, arguments), process.stdin, protocol=4)
            process.stdin.flush()
        for line in process.stdout:
            text, marked, content = line.decode(errors="replace").partition(_ANSWER_MARK)
            if marked:
                if "refusal" in (answer := json.loads(content)):
                    raise InputError(f"{self._checkout}: {answer['refusal']}")
                return answer["result"]
            if text.strip(" ^~\r\n"):
                said.append(f"  {text.rstrip()[-500:]}\n")
        advice = "Finished frames are kept"
        if method == "load":
            advice = "Name the Python of its own environment with --opencood-python"
        raise InputError(
            f"{self._checkout}: stopped in {self.python}, with exit code {process.wait()}:\n"
            f"{''.join(said)}{advice}"
        )


def _end(process: "subprocess.Popen[bytes]") -> None:
    process.kill()
    with suppress(OSError), process:  # closes the pipes, and waits
        pass


def _corners(given: list[Any]) -> Floats:
    """(N, 8, 3). PIXOR gives (N, 4, 2), seen from above as AP is; these get a car's usual z."""
    if np.shape(given)[1:] != (4, 2):
        return np.reshape(given, (-1, 8, 3))
    z_m = np.broadcast_to(np.repeat([-1.78, -0.22], 4)[:, None], (len(given), 8, 1))
    return np.concatenate([np.tile(given, (1, 2, 1)), z_m], axis=2)


def _boxes(corners: Floats) -> Floats:
    """Upright, from OpenCOOD corners, of which the 4th, 2nd and 5th share an edge with the 1st."""
    edges = corners[:, :1] - corners[:, [3, 1, 4]]
    yaws = np.arctan2(edges[:, 0, 1], edges[:, 0, 0])
    length_width = np.linalg.norm(edges[:, :2, :2], axis=2)
    return np.column_stack([corners.mean(1), length_width, np.abs(edges[:, 2, 2]), yaws])
