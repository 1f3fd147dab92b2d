"""tamp's side of a checkout: finding a model in its files, and running that through `worker.py`.

None of the checkout's code runs until a `CheckoutDetector` is made.
"""

import hashlib
import io
import json
import math
import os
import pickle
import re
import shutil
import subprocess
import sys
import weakref
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
import yaml

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.safe_yaml import read_yaml
from tamp._files.text import file_sha256
from tamp.data import Dataset, Frame
from tamp.data.benchmarks import Benchmark
from tamp.data.dataset import announce
from tamp.perception.levels import Detections, Level, Receiver
from tamp.perception.models.checkpoint import CONFIG, find_weights, read_weights, some_names
from tamp.perception.models.config import value_at
from tamp.perception.runs.job import Setup
from tamp.perception.runs.manifest import StoredSettings
from tamp.perception.runs.settings import InferenceSettings, refuse_native_options
from tamp.perception.selection import spread_thresholds

_NEEDED = ("model.core_method", "fusion.core_method", "postprocess.core_method")
_PLACES = ("name", "root_dir", "validate_dir", "test_dir", "data_dir")  # no result depends on them
_ANSWER_MARK = "tamp-answer "
_LINES_SHOWN = 12
_LIMITS = ("truth_range_m", "max_extent_m", "box_z_range_m")
_FRAME_S = 0.1  # OpenCOOD counts a delay in such frames
# Without these, glibc's page faults nearly double OpenCOOD's time on a CPU.
_ALLOCATOR = {"MALLOC_MMAP_THRESHOLD_": str(2**32), "MALLOC_TRIM_THRESHOLD_": str(2**34)}

_Facts = dict[str, Any]  # what the worker tells of a model when it has loaded it


@dataclass(frozen=True)
class CheckoutModel:
    """Weights and a config, with the package whose code runs them."""

    package: Path  # like `OpenCOOD/opencood`
    path: Path  # the weights file
    sha256: str
    weights: dict[str, torch.Tensor] = field(repr=False)
    opencood_config: dict[str, Any] = field(repr=False)

    def value(self, key: str) -> Any:
        """Look up a dotted key of the config; None if it is absent."""
        return value_at(self.opencood_config, key)

    @property
    def fusion(self) -> Literal["intermediate", "early", "late"]:
        """What the sensors share: features, points or boxes."""
        name = str(self.value("fusion.core_method")).lower()
        return "late" if "late" in name else "early" if "early" in name else "intermediate"

    @property
    def name(self) -> str:
        """The method's name in runs and tables. One model class may serve several methods."""
        variant = self.value("model.args.fusion_method") or self.fusion
        core = self.value("model.core_method")
        return str(core) if variant == "intermediate" else f"{core} {variant}"

    @property
    def modality(self) -> str | None:
        """The one LiDAR encoder that a `heter` config of HEAL gives to every sensor."""
        if self.value("heter") is None:
            return None
        used = set((self.value("heter.mapping_dict") or {}).values())
        kinds = [self.value(f"heter.modality_setting.{name}.sensor_type") for name in used]
        if kinds != ["lidar"] or used & set(self.value("heter.lidar_channels_dict") or ()):
            raise InputError(
                f"{self.path.with_name(CONFIG)}: tamp gives every sensor's full LiDAR scan to one "
                "encoder, so heter.mapping_dict must map all to one such modality"
            )
        return str(used.pop())

    def hashes(self, imported: Iterable[str | None]) -> dict[str, str]:
        """Hash the config, the imported source files, and those that they may import later."""
        config = {key: value for key, value in self.opencood_config.items() if key not in _PLACES}
        hashes = {CONFIG: hashlib.sha256(json.dumps(config, default=str).encode()).hexdigest()}
        root, files = self.package.parent, [Path(file) for file in imported if file]
        imports = rf"(?m)^\s*(?:from|import) ({self.package.name}[\w.]*)(?: import (\w+))?"
        for file in files:  # grows meanwhile
            if not file.is_relative_to(root):
                raise InputError(f"{self.package}: its Python imports another copy, {file}")
            name = file.relative_to(root).as_posix()
            if name not in hashes and file.is_file():
                hashes[name] = file_sha256(file)
                for module, member in re.findall(imports, file.read_text(errors="replace")):
                    folder = module.replace(".", "/")
                    files += [root / f"{folder}.py", root / folder / f"{member}.py"]
        return {name: digest[:12] for name, digest in sorted(hashes.items())}


def load_checkout_model(checkpoint: Path, checkout: Path, plugin: str | None) -> CheckoutModel:
    """Read a checkpoint of any model as data, and find the package that has this model."""
    if not checkpoint.exists():
        raise InputError(f"{checkpoint}: no such checkpoint folder or file")
    config_path = (checkpoint if checkpoint.is_dir() else checkpoint.parent) / CONFIG
    if not config_path.is_file():
        raise InputError(f"{config_path}: not found; a checkpoint needs its config beside it")
    config = read_yaml(config_path)
    if missing := [key for key in _NEEDED if value_at(config, key) is None]:
        raise InputError(f"{config_path}: not an OpenCOOD config; it lacks {', '.join(missing)}")
    range_m = value_at(config, "preprocess.cav_lidar_range")
    if not isinstance(range_m, list) or [type(x) in (int, float) for x in range_m] != [True] * 6:
        raise InputError(f"{config_path}: preprocess.cav_lidar_range must be six numbers")
    if not str(config.get("yaml_parser", "absent")).isidentifier():  # checkouts `eval` it
        raise InputError(f"{config_path}: yaml_parser must be the name of a function")
    if "camera" in str(config.get("input_source")) and "heter" not in config:
        raise InputError(f"{config_path}: its input_source has cameras, and tamp reads only LiDAR")
    package = find_package(checkout, str(value_at(config, "model.core_method")), plugin)
    path = _weights_file(checkpoint, package)
    weights = read_weights(path)
    if all(name.startswith("module.") for name in weights):  # of DistributedDataParallel
        weights = {name.removeprefix("module."): tensor for name, tensor in weights.items()}
    if broken := [name for name, tensor in weights.items() if tensor.isnan().any()]:
        raise InputError(f"{path}: NaN values in {some_names(broken)}")
    return CheckoutModel(package, path, file_sha256(path), weights, config)


def find_package(checkout: Path, model: str, plugin: str | None) -> Path:
    """Find the folder that holds `models/<model>.py`. DAIR-RCooper has two; `plugin` chooses."""
    if not checkout.is_dir():
        raise InputError(f"{checkout}: no such folder; --opencood names a checkout of OpenCOOD")
    checkout = checkout.resolve()
    near = [checkout, *checkout.glob("*/"), *checkout.glob("*_plugin/*/")]
    near += checkout.glob("codes/*_plugin/*/")
    if plugin:  # whichever of DAIR-RCooper's folders was named
        near += [path for up in checkout.parents[:2] for path in up.glob("*_plugin/opencood")]
    packages = sorted({path for path in near if (path / "models" / f"{model}.py").is_file()})
    packages = [path for path in packages if path.parent.name == f"{plugin}_plugin"] or packages
    if not packages:
        raise InputError(
            f"{checkout}: not an OpenCOOD checkout with this method; no opencood/models/{model}.py"
        )
    if len(packages) > 1:
        places = " and ".join(str(path) for path in packages)
        raise InputError(f"{places} both have {model}; name the one that trained the checkpoint")
    return packages[0]


def _weights_file(checkpoint: Path, package: Path) -> Path:
    """Take the file that the checkout's own loader would: HEAL's prefers the best epoch."""
    loader = package / "tools" / "train_utils.py"
    best = list(checkpoint.glob("net_epoch_bestval_at*.pth"))
    if len(best) != 1 or not loader.is_file() or b"bestval_at" not in loader.read_bytes():
        return find_weights(checkpoint)
    if len(list(checkpoint.glob("*.pth"))) > 1:
        warn(f"{checkpoint}: took {best[0].name}, as the checkout does; name a file to choose it")
    return best[0]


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
    detector = CheckoutDetector(model, benchmark, settings, as_native=False)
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
    return Setup(dataset, settings, stored, detector.load_sensors, lambda: detector, versions)


def _ranges(
    benchmark: Benchmark, model: CheckoutModel, facts: _Facts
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


def _formula(facts: _Facts, settings: InferenceSettings) -> str:
    if settings.no_fusion:
        return "volume_bytes = 0: the receiver detects alone"
    if facts["counted"] is None:
        return "volume_bytes is unknown: the model's messages cannot be seen"
    masked = "" if facts["threshold"] is None else ", times the share of cells in the mask"
    return f"volume_bytes = {facts['counted']}{masked}, summed over the senders"


def _notes(model: CheckoutModel, facts: _Facts, settings: InferenceSettings) -> Iterator[str]:
    if unused := facts["unused"]:
        yield f"{model.path}: the model does not use {some_names(unused)}; check its config"
    if not (facts["counted"] or settings.no_fusion):
        yield (
            f"the volume of {model.name} is unknown, as tamp cannot see what it sends; give one "
            "sender's bytes a frame with --sender-bytes"
        )
    if facts["threshold"] is not None and facts["masks_one_scale"]:
        yield (
            f"{model.name} masks only its first scale, and fuses the deeper ones whole; the volume "
            "counts the masked scale alone"
        )
    if model.value("box_align") is not None:
        yield "box_align needs results stored for the checkout's own frames, so it is off"


class CheckoutDetector:
    """A checkout's model in a process of its own, which ends when this object or tamp does.

    With `as_native`, the checkout takes the rules' limits on points and boxes for its own.
    """

    engine, engine_reason, audit = None, "", None

    def __init__(
        self, model: CheckoutModel, rules: Benchmark, settings: InferenceSettings, as_native: bool
    ) -> None:
        self._checkout, self._settings, self._benchmark = model.package.parent, settings, rules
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
            "point_bytes": 16 if rules.keep_intensity else 12,
            "sender_bytes": int(settings.sender_bytes or 0),
            "limits": {name: getattr(rules, name) for name in _LIMITS} if as_native else None,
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
        self.facts: _Facts = self._ask("load", job=job, weights=weights.getvalue())
        if not self._first_sender and not self.facts["serves_edge"]:
            raise InputError(f"{self._checkout}: never masks the receiver; use --receiver ego")
        self.seconds = 0.0  # in the model and its post-processor, over the last call's levels

    @staticmethod
    def load_sensors(frame: Frame) -> tuple[Any, ...]:
        """Read what `prepare` takes. It holds no arrays, as numpy's pickles vary."""
        earlier = (frame.senders_from or frame).world_from_receiver()
        earlier_receiver = np.linalg.inv(frame.world_from_receiver()) @ earlier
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
            if not sent and self.facts["counted"]:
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
