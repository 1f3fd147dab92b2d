"""A dataset is sequences of frames, and a frame reads its files only when asked."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._errors import InputError, warn
from tamp._files.text import file_version
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.data.geometry import from_zyx_radians, move_points
from tamp.data.labels import SensorLabels, SensorReader, collect
from tamp.data.linking import SequenceLabels, id_agreement, moved_labels
from tamp.data.perturbation import delay_notes, perturb
from tamp.data.settings import PerturbationSettings
from tamp.data.truth import Truth, merge_truth

# A sensor's origin this far away means that its points are in map coordinates, where float32
# has steps of up to half a metre.
_MAP_COORDINATES_M = 1000.0
_PCD_READER = SensorReader()
_SEQUENCES_SHOWN = 3
_T = TypeVar("_T")


@dataclass(frozen=True)
class Frame:
    """One scan of every sensor. The paths are in sensor order, and the first is the receiver's.

    A layout makes one as `Frame(time_s, cloud_paths, label_paths, readers)`, with a `SensorReader`
    for each sensor.

    Attributes:
        time_s: The receiver's time stamp.
        cloud_paths: Of all sensors, whether they take part or not.
        label_paths: Likewise.
        benchmark: The rules by which the frame is read.
        senders_from: With late senders, the earlier frame that gives their clouds and poses.
        pose_errors: With pose noise, what is added to each sender's world x, y, z in metres and
            to its yaw in radians.
    """

    time_s: float
    cloud_paths: tuple[Path, ...]
    label_paths: tuple[Path, ...]
    _annotations: tuple[SensorReader, ...] = field(repr=False, compare=False)
    benchmark: Benchmark = field(default=RCOOPER, repr=False)
    _sequence: SequenceLabels | None = field(default=None, repr=False, compare=False)
    senders_from: "Frame | None" = field(default=None, repr=False)
    pose_errors: tuple[tuple[float, ...], ...] = field(default=(), repr=False)

    @property
    def sender_delay_s(self) -> float:
        """How much older than this frame the senders' scans are."""
        return self.time_s - (self.senders_from or self).time_s

    def taking_part(self) -> tuple[int, ...]:
        """The places in `sensors` of those that give points, labels and bytes; 0 comes first."""
        return tuple(self._poses())

    def world_from_receiver(self) -> Floats:
        """Read the receiver's (4, 4) pose, in metres."""
        return self._world_from(0).copy()

    def receiver_from_sensor(self) -> Floats:
        """Read the (S, 4, 4) poses of the sensors that take part, as the receiver believes them."""
        return np.stack(list(self._poses().values()))

    def load_points(self) -> list[NDArray[np.float32]]:
        """Read the clouds of the sensors that take part, less the points on their own cars.

        Each is (N, 4) x, y, z in metres and intensity, in the receiver's frame and in file order.
        """
        return [self._moved_points(sensor, pose) for sensor, pose in self._poses().items()]

    def load_sensor_points(self) -> list[NDArray[np.float32]]:
        """Read the same (N, 4) points as `load_points`, each cloud in its own sensor's frame."""
        return [self._points(sensor, np.float32) for sensor in self._poses()]

    def load_labels(self) -> list[SensorLabels]:
        """Read the labels of the sensors that take part, each in its own frame, with no range test.

        Ids that are no track ids are replaced.
        """
        return [self._labels(sensor) for sensor in self._poses()]

    def load_truth(self) -> Truth:
        """Read the ground truth in the receiver's frame: the labels' union, under the rules."""
        # Labels are of the present and at their true poses, whatever the senders' scans are.
        sensors = self.taking_part()
        labels = [self._labels(sensor) for sensor in sensors]
        if self.benchmark.drops_empty_sensors and self._is_empty(0, np.eye(4)):
            labels[0] = collect([])
        return merge_truth(labels, np.stack([*map(self._world_from, sensors)]), self.benchmark)

    def _world_from(self, sensor: int) -> Floats:
        return self._annotations[sensor].world_from_sensor(self.label_paths[sensor])

    def _poses(self) -> dict[int, Floats]:
        """`receiver_from_sensor` of each sensor that takes part, by its place."""
        rules = self.benchmark
        senders = range(1, len(self.label_paths[: rules.max_sensors]))
        scanned = self.senders_from or self
        in_world = np.stack([self._world_from(0), *map(scanned._world_from, senders)])
        poses = np.linalg.inv(in_world[0]) @ in_world
        distant = np.hypot(*(in_world - in_world[0])[:, :2, 3].T) > rules.communication_range_m
        used = [
            sensor
            for sensor in senders
            if not (rules.drops_distant_sensors and distant[sensor])
            and not (rules.drops_empty_sensors and self._is_empty(sensor, poses[sensor]))
        ]
        if self.pose_errors:  # only now, or senders and their labels would flicker at the limits
            for pose, (x, y, z, yaw) in zip(in_world[1:], self.pose_errors, strict=False):
                turn = from_zyx_radians(np.array([0, 0, 0, yaw, 0, 0]))
                pose[:3, :3] = turn[:3, :3] @ pose[:3, :3]
                pose[:3, 3] += x, y, z
            poses = np.linalg.inv(in_world[0]) @ in_world
        return {0: np.eye(4)} | {sensor: poses[sensor] for sensor in used}

    def _labels(self, sensor: int) -> SensorLabels:
        labels = self._annotations[sensor].labels(self.label_paths[sensor])
        if self._sequence is None or self.time_s not in self._sequence.files:
            return labels
        return self._sequence.with_track_ids(self.time_s, sensor, labels)

    def _points(self, sensor: int, dtype: type) -> NDArray[Any]:
        points = read_cloud(self, sensor, dtype)
        if self.benchmark.own_car_m is None:
            return points
        (x, y), (x0, y0, x1, y1) = points[:, :2].T, self.benchmark.own_car_m
        return points.compress(~((x >= x0) & (x <= x1) & (y >= y0) & (y <= y1)), axis=0)

    def _moved_points(self, sensor: int, pose: Floats) -> NDArray[np.float32]:
        far = np.abs(pose[:3, 3]).max() > _MAP_COORDINATES_M
        points = self._points(sensor, np.float64 if far else np.float32)
        return move_points(points, pose) if sensor else points

    def _is_empty(self, sensor: int, pose: Floats) -> bool:
        if (range_m := self.benchmark.point_range_m) is None:
            return False

        def inside(points: NDArray[Any]) -> bool:
            xyz = move_points(points, pose)[:, :3]
            return bool(((xyz > range_m[:3]) & (xyz < range_m[3:])).all(axis=1).any())

        points = self._points(sensor, np.float32)
        return not (inside(points[::64]) or inside(points))  # a sample nearly always settles it


def read_cloud(frame: Frame, sensor: int, dtype: type = np.float32) -> NDArray[Any]:
    """One sensor's (N, 4) points as its layout reads them, before any rule is applied."""
    reader, path = frame._annotations[sensor], frame.cloud_paths[sensor]
    read = getattr(reader, "points", _PCD_READER.points)  # readers written for tamp 0.1 have none
    if frame.benchmark.drops_empty_sensors:  # then poses and labels need the points too
        return np.array(read_cached(read, path, dtype), dtype)
    return np.asarray(read(path, dtype), dtype)


def read_cached(read: Callable[..., _T], path: Path, *arguments: object) -> _T:
    """`read(path, *arguments)`, kept for the last few files while they do not change."""
    return cast(_T, _recently_read(read, path.absolute(), file_version(path), *arguments))


@lru_cache(maxsize=32)
def _recently_read(read: Callable[..., Any], path: Path, _version: object, *rest: object) -> Any:
    return read(path, *rest)


@dataclass(frozen=True)
class Sequence:
    """Frames of one scene in time order. Track ids hold within a sequence.

    Attributes:
        name: Like "106-105/seq-0", or a vehicle dataset's scenario folder.
        scenario: "corridor", "intersection", "opv2v", "v2xset", "v2v4real" or "dair-v2x".
        sensors: Their names, the receiver's first.
        frames: At least one.
    """

    name: str
    scenario: str
    sensors: tuple[str, ...]
    frames: tuple[Frame, ...] = field(repr=False)

    @property
    def scene(self) -> str:
        """What sequences of one place share: RCooper's scene, or a vehicle dataset's name."""
        scene, found, _ = self.name.rpartition("/seq-")
        return scene if found else self.scenario


@dataclass(frozen=True)
class Dataset:
    """What `open_dataset` found.

    Attributes:
        root: The folder that was opened.
        layout: "raw", "converted", "vehicle", "dair-v2x", or a registered one.
        synthetic: It was generated.
        notes: What was assumed or left out; each was also issued as a warning.
        sequences: At least one.
        benchmark: The rules by which every frame is read.
        perturbation: What `perturbed` has done to the senders' data.
    """

    root: Path
    layout: str
    synthetic: bool
    notes: tuple[str, ...]
    sequences: tuple[Sequence, ...] = field(repr=False)
    benchmark: Benchmark = field(default=RCOOPER, repr=False)
    perturbation: PerturbationSettings = field(default=PerturbationSettings(), repr=False)

    def under(self, benchmark: Benchmark) -> "Dataset":
        """Read the same frames by other rules, such as those of a checkpoint's method.

        The first frame of each scene is read, to warn of what the rules leave out or cannot find.

        Args:
            benchmark: The rules; see `Benchmark.for_method`.

        Returns:
            The dataset with those rules, and with the warnings added to its notes.
        """
        sequences = tuple(
            replace(old, frames=tuple(replace(frame, benchmark=benchmark) for frame in old.frames))
            for old in self.sequences
        )
        notes = [note for note in check_sequences(sequences, benchmark) if note not in self.notes]
        announce(notes)
        return replace(self, notes=(*self.notes, *notes), sequences=sequences, benchmark=benchmark)

    def perturbed(self, settings: PerturbationSettings | None = None, **options: Any) -> "Dataset":
        """Make the senders late, or their poses wrong. The labels stay as they are.

        A late sender gives the cloud and the pose of the recorded frame that is nearest to the
        delay, so a sequence's first frames have a shorter one. A warning gives the real delays.

        Args:
            settings: The delay and the noise.
            **options: Fields of `PerturbationSettings`, which win over `settings`.

        Returns:
            The dataset whose frames give such clouds and poses to any model.
        """
        settings = PerturbationSettings.of(settings, options)
        if settings == self.perturbation:
            return self
        if self.perturbation != PerturbationSettings():
            raise InputError(
                f"{self.root}: is perturbed already, with {self.perturbation}; give the same "
                "options here, or pass the dataset as it was opened"
            )
        sequences = tuple(perturb(sequence, settings) for sequence in self.sequences)
        with_senders = [sequence for sequence in sequences if len(sequence.sensors) > 1]
        if not with_senders:
            raise InputError(f"{self.root}: has one sensor, so no sender can be late or misplaced")
        delay_s = settings.sender_delay_s
        notes = delay_notes(with_senders, delay_s) if delay_s else []
        announce(notes)
        return replace(
            self, notes=(*self.notes, *notes), sequences=sequences, perturbation=settings
        )


def announce(notes: Iterable[str]) -> None:
    """Issue notes as warnings; under torchrun, on rank 0 alone."""
    if os.environ.get("RANK", "0") == "0" or os.environ.get("WORLD_SIZE", "1") == "1":
        for note in notes:
            warn(note)


def check_sequences(
    sequences: Iterable[Sequence], benchmark: Benchmark, *, read_clouds: bool = True
) -> list[str]:
    """Warn of what the rules leave out or take on trust, judged by each scene's first frame."""
    firsts: dict[str, Sequence] = {}
    crowded = []
    for sequence in sequences:
        firsts.setdefault(sequence.scene, sequence)
        if unused := sequence.sensors[benchmark.max_sensors or len(sequence.sensors) :]:
            crowded.append(f"{', '.join(unused)} of {sequence.name}")
    notes = []
    if crowded:
        more = len(crowded) - _SEQUENCES_SHOWN
        rest = f", and some in {more} more sequence(s)" if more > 0 else ""
        notes.append(
            f"only the first {benchmark.max_sensors} sensors take part (max_cav), so these give "
            f"no points or labels: {'; '.join(crowded[:_SEQUENCES_SHOWN])}{rest}"
        )
    for scene, sequence in firsts.items():
        if not sequence.frames:
            continue
        every_sensor = replace(benchmark, drops_distant_sensors=False, drops_empty_sensors=False)
        frame = replace(
            sequence.frames[0], benchmark=every_sensor, senders_from=None, pose_errors=()
        )
        checks = []
        if not benchmark.on_vehicle:  # cars come and go
            checks.append(_check_distances(frame, sequence, benchmark))
        if frame._sequence is not None and benchmark.union_iou is None:
            checks.append(_check_ids(frame))
        if benchmark.keep_intensity and read_clouds:
            checks.append(_check_intensity(frame))
        for check in checks:
            with suppress(InputError):  # reported when the frame is loaded
                notes.extend(f"scene {scene}: {warning}" for warning in check)
    return notes


def _check_distances(frame: Frame, sequence: Sequence, benchmark: Benchmark) -> Iterator[str]:
    limit_m = benchmark.communication_range_m
    distances_m = np.hypot(*frame.receiver_from_sensor()[:, :2, 3].T)
    for sensor, distance_m in zip(sequence.sensors, distances_m, strict=False):
        if distance_m > limit_m:
            fate = "OpenCOOD's Where2comm would leave it out, and tamp uses it"
            if benchmark.drops_distant_sensors:
                fate = "it is left out with its labels, as in OpenCOOD"
            elif benchmark.point_range_m is not None:
                fate = "it is used all the same"
            yield (
                f"the origin of sensor {sensor} is {distance_m:,.0f} m from the receiver, over "
                f"{limit_m:g} m: {fate}; check the calibration"
            )


def _check_ids(frame: Frame) -> Iterator[str]:
    labels = frame.load_labels()
    if any(own.untracked for own in labels):
        yield (
            "labels have no usable track id (none, -1, one for all, or row numbers), so they are "
            "linked by position, across sensors and from frame to frame"
        )
        return
    moved = list(map(moved_labels, labels, frame.receiver_from_sensor()))
    agreeing, differing = id_agreement(moved)
    if differing > agreeing:
        yield (
            f"in its first frame, {differing} of {agreeing + differing} vehicles have another id "
            "or another place from sensor to sensor. The ground truth is the union by id, so check "
            "that the sensors share their ids, and the calibration"
        )


def _check_intensity(frame: Frame) -> Iterator[str]:
    for sensor, path in enumerate(frame.cloud_paths[: frame.benchmark.max_sensors]):
        values = read_cloud(frame, sensor)[:, 3]
        if len(values) and (np.all(values == 1) or np.all(values == 0)):
            yield f"intensity is to be kept, but {path} has none: it is {values[0]:g} everywhere"
            return
        limit = frame.benchmark.max_intensity or np.inf
        if (highest := np.nanmax(values, initial=0)) > limit:
            yield f"intensity reaches {highest:g} in {path}, but should run from 0 to {limit:g}"
            return
