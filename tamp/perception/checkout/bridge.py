"""tamp's end of the conversation with `worker.py`, for `infer` and `verify` alike."""

import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import weakref
from collections import deque
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp.data import Frame
from tamp.data.benchmarks import Benchmark
from tamp.perception.checkout.files import CheckoutModel
from tamp.perception.levels import Detections, Level, Receiver
from tamp.perception.runs.settings import InferenceSettings
from tamp.perception.selection import spread_thresholds

_ANSWER_MARK = "tamp-answer "
_LINES_SHOWN = 12
_LIMITS = ("truth_range_m", "max_extent_m", "box_z_range_m")
_FRAME_S = 0.1  # OpenCOOD counts a delay in such frames
# Without these, glibc's page faults nearly double OpenCOOD's time on a CPU.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**34)}


def load_sensors(frame: Frame) -> tuple[Any, ...]:
    """Read what `CheckoutDetector.prepare` takes. It holds no arrays, as numpy's pickles vary."""
    earlier = frame.senders_from or frame
    earlier_receiver = np.linalg.inv(frame.world_from_receiver()) @ earlier.world_from_receiver()
    clouds, poses, sensors = frame.load_sensor_points(), frame.receiver_from_sensor(), []
    for place, cloud, pose in zip(frame.taking_part(), clouds, poses, strict=True):
        kept = [True, True, True, frame.benchmark.keep_intensity]
        # As in OpenCOOD's datasets. RCooper's converted copy marks none of its sensors.
        folder = frame.cloud_paths[place].parent
        sensor = {
            "points": _saved(np.where(kept, cloud, np.float32(1))),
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
        weights = {
            name: _saved(
                (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
            )
            for name, tensor in model.weights.items()
        }
        self.facts: dict[str, Any] = self._ask("load", job=job, weights=weights)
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


def _saved(array: Any) -> bytes:
    np.save(stream := io.BytesIO(), array, allow_pickle=False)
    return stream.getvalue()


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
