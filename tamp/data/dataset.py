"""A dataset is sequences of frames, and a frame reads its files only when asked."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.data.labels import SensorLabels, Truth, merge_truth
from tamp.data.pcd import read_pcd
from tamp.data.poses import move_points


class Annotations(Protocol):
    """How a layout stores one sensor's pose and labels. Must be picklable."""

    def world_from_sensor(self, label_path: Path) -> Floats:
        """Read the sensor's pose.

        Args:
            label_path: The sensor's label file in the frame that is asked about.

        Returns:
            A rigid (4, 4) matrix, in metres.
        """

    def labels(self, label_path: Path) -> SensorLabels:
        """Read the sensor's labels.

        Args:
            label_path: The sensor's label file in the frame that is asked about.

        Returns:
            The boxes in the sensor's frame.
        """


@dataclass(frozen=True)
class Frame:
    """One scan of every sensor. Each tuple is in sensor order; the first is the receiver."""

    time_s: float  # the receiver's stamp
    cloud_paths: tuple[Path, ...]
    label_paths: tuple[Path, ...]
    _annotations: tuple[Annotations, ...] = field(repr=False, compare=False)

    def receiver_from_sensor(self) -> Floats:
        """Read the sensors' poses.

        Returns:
            (S, 4, 4) matrices that move each sensor's coordinates to the receiver's, in metres.
        """
        world_from_sensor = np.stack(
            [
                source.world_from_sensor(path)
                for source, path in zip(self._annotations, self.label_paths, strict=True)
            ]
        )
        poses: Floats = np.linalg.inv(world_from_sensor[0]) @ world_from_sensor
        poses[0] = np.eye(4)
        return poses

    def load_points(self) -> list[NDArray[np.float32]]:
        """Read the clouds.

        Returns:
            Each sensor's (N, 4) x, y, z in metres and intensity, in the receiver's frame and in
            file order.
        """
        poses = self.receiver_from_sensor()
        own, *others = (read_pcd(path) for path in self.cloud_paths)
        return [own, *map(move_points, others, poses[1:])]

    def load_truth(self) -> Truth:
        """Read all sensors' labels.

        Returns:
            Their union by track, in the receiver's frame.
        """
        pairs = zip(self._annotations, self.label_paths, strict=True)
        labels = [source.labels(path) for source, path in pairs]
        return merge_truth(labels, self.receiver_from_sensor())


@dataclass(frozen=True)
class Sequence:
    """Frames of one scene in time order. Track ids hold within a sequence."""

    name: str  # like "106-105/seq-0"
    scenario: str  # "corridor" or "intersection"
    sensors: tuple[str, ...]
    frames: tuple[Frame, ...] = field(repr=False)


@dataclass(frozen=True)
class Dataset:
    """What `open_dataset` found."""

    root: Path
    layout: str  # "raw" or "converted"
    synthetic: bool
    notes: tuple[str, ...]  # what was assumed or left out; each was also issued as a warning
    sequences: tuple[Sequence, ...] = field(repr=False)
    benchmark: Benchmark = field(default=RCOOPER, repr=False)
