"""Training examples and their anchors' targets. Each depends only on the seed and its place."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tamp._arrays import Bools, Floats, Ints
from tamp._errors import InputError
from tamp.data import Frame
from tamp.perception.models.boxes import anchor_boxes, encode_boxes
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.stages import Pillars, make_pillars
from tamp.perception.process_group import ProcessGroup, spare_cores
from tamp.perception.read_ahead import read_ahead
from tamp.perception.training.settings import Recipe

_ORDER, _SAMPLE = 0, 1  # separate random streams
_SEND_ALL_CHANCE = 0.25
_LEAST_SENT_SHARE = 0.005
_ON_A_VEHICLE_CHANCE = 0.9
_LEAST_POINTS = 3  # fewer, and a sensor is neither asked to find the vehicle nor blamed for it
_TURN_RAD = math.radians(25)
_SCALE = 0.05
_SHIFT_M = (1.5, 1.5, 0.05)

_CORE_SHARE = 0.35  # of a box's length, each way from its centre
_CORE_LIMIT_M = 2.0
_RIM_M = 0.6
_YAW_TIE_RAD = math.radians(20)


@dataclass(frozen=True)
class Sample:
    """One frame. K anchors, flattened as (y, x, anchor), are on or beside a vehicle."""

    window: NetworkConfig  # the network, with its range cut down to the crop
    pillars: Pillars
    sent_share: float  # of the transmitting sensors' cells
    anchors: Tensor  # (K,)
    positive: Tensor  # (K,)
    deltas: Tensor  # (K, 7)
    seen: Tensor  # (sensor + 1, K): that sensor, or lastly all together, has points on the vehicle

    def to(self, device: torch.device) -> "Sample":
        moved = (each.to(device) for each in (self.anchors, self.positive, self.deltas, self.seen))
        return Sample(self.window, self.pillars.to(device), self.sent_share, *moved)


class Samples:
    """Indexed by epoch and place. An error is returned, so that all processes stop together."""

    def __init__(self, frames: list[Frame], config: NetworkConfig, recipe: Recipe) -> None:
        self._frames, self._config, self._recipe = frames, config, recipe
        self._anchors = anchor_boxes(config).reshape(*config.cells, -1, 7)
        self._cell_pillars = config.grid[1] // config.cells[1]
        # A crop must start and end where every stride does, or its cells would be other cells.
        self._unit = math.lcm(math.prod(b.stride for b in config.blocks), self._cell_pillars)

    def stream(
        self, first_step: int, group: ProcessGroup, device: torch.device, workers: int | None
    ) -> Generator[Sample | InputError | OSError, None, None]:
        """Read this process's share of every step from `first_step`, counted over all epochs.

        `workers` processes read ahead; by default none on the CPU, and up to 4 elsewhere.
        """
        recipe = self._recipe
        if workers is None:
            workers = 0 if device.type == "cpu" else min(4, spare_cores())
        places = (
            (step // recipe.steps_per_epoch, place)
            for step in range(first_step, recipe.steps)
            for place in recipe.places(step)[group.rank :: group.size]
        )
        if workers:
            yield from read_ahead(self.__getitem__, places, lambda sample: sample, workers)
        else:
            yield from map(self.__getitem__, places)

    def __getitem__(self, index: tuple[int, int]) -> Sample | InputError | OSError:
        epoch, place = index
        seed = self._recipe.seed
        order = np.random.default_rng([seed, _ORDER, epoch]).permutation(len(self._frames))
        frame = self._frames[order[place]]
        try:
            clouds, boxes = frame.load_points(), _labelled_boxes(frame)
        except (InputError, OSError) as error:
            return error
        return self._sample(clouds, boxes, np.random.default_rng([seed, _SAMPLE, epoch, place]))

    def _sample(
        self, clouds: list[NDArray[np.float32]], boxes: Floats, random: np.random.Generator
    ) -> Sample:
        config, recipe = self._config, self._recipe
        if recipe.augment:
            x_min, y_min, _, x_max, y_max, _ = config.range_m
            pivot_m = (x_min + x_max) / 2, (y_min + y_max) / 2
            clouds, boxes = augment(clouds, boxes, pivot_m, random)
        window, anchors = self._crop(boxes, random)
        pillars = make_pillars(clouds, window, keep_intensity=recipe.keep_intensity, training=True)

        assigned, owners, positive, deltas = assign(anchors, boxes)
        used, box_of_anchor = np.unique(owners, return_inverse=True)
        points = pillars.features.numpy()[:, :2]
        sensor = pillars.pixels.numpy()[pillars.pillar_of_point.numpy()] // math.prod(window.grid)
        counts = [count_points(points[sensor == each], boxes[used]) for each in range(len(clouds))]
        seen = np.stack([*counts, np.sum(counts, axis=0)])[:, box_of_anchor] >= _LEAST_POINTS

        # Even in the logarithm, as are the volumes of an AP table.
        share = 1.0 if random.random() < _SEND_ALL_CHANCE else _LEAST_SENT_SHARE ** random.random()
        targets = map(torch.from_numpy, (assigned, positive, deltas, seen))
        return Sample(window, pillars, share, *targets)

    def _crop(self, boxes: Floats, random: np.random.Generator) -> tuple[NetworkConfig, Floats]:
        """A window of the range, usually with a vehicle in it, and its anchors.

        Points keep their coordinates, because the network reads them.
        """
        config, crop_m = self._config, self._recipe.crop_m
        if crop_m is None:
            return config, self._anchors.reshape(-1, 7)
        range_m = list(config.range_m)
        centre_m = random.uniform(range_m[:2], range_m[3:5])
        inside = boxes[((boxes[:, :2] > range_m[:2]) & (boxes[:, :2] < range_m[3:5])).all(axis=1)]
        if len(inside) and random.random() < _ON_A_VEHICLE_CHANCE:
            centre_m = random.choice(inside)[:2] + random.uniform(-0.3, 0.3, size=2) * crop_m
        cells = [slice(None), slice(None)]
        for axis in (0, 1):
            unit_m = self._unit * config.pillar_m[axis]
            units = max(round(crop_m / unit_m), 2)
            spare = config.pillars_along(axis) // self._unit - units
            if spare > 0:
                first = round((centre_m[axis] - range_m[axis]) / unit_m - units / 2)
                first = min(max(first, 0), spare)
                range_m[axis] += first * unit_m
                range_m[axis + 3] = range_m[axis] + units * unit_m
                per_unit = self._unit // self._cell_pillars
                cells[axis] = slice(first * per_unit, (first + units) * per_unit)
        anchors = self._anchors[cells[1], cells[0]]
        return replace(config, range_m=tuple(range_m)), anchors.reshape(-1, 7)


def _labelled_boxes(frame: Frame) -> Floats:
    """On a vehicle, also those outside the truth range, which would be learnt as background.

    That range is narrower than the scan, and augmentation turns its surroundings into view.
    """
    truth = frame.load_truth()
    if truth.world is None or not frame.benchmark.on_vehicle:
        return truth.boxes
    return truth.world.seen_from(truth.world.world_from_receiver)


def augment(
    clouds: list[NDArray[np.float32]],
    boxes: Floats,
    pivot_m: tuple[float, float],
    random: np.random.Generator,
) -> tuple[list[NDArray[np.float32]], Floats]:
    """Mirror, turn, scale and shift each sensor's (N, 4) points and the (M, 7) boxes alike.

    Heights are not scaled: seen from a pole, that would lift or sink the road. Points that are not
    finite are dropped.
    """
    angle, scale = random.uniform(-_TURN_RAD, _TURN_RAD), 1 + random.uniform(-_SCALE, _SCALE)
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = scale * np.array([[cos, -sin], [sin, cos]]) * random.choice([-1.0, 1.0], size=2)
    shift_m = random.uniform(-1, 1, size=3) * _SHIFT_M
    shift_m[:2] += pivot_m - matrix @ pivot_m

    moved_boxes = boxes.copy()
    moved_boxes[:, :2] = boxes[:, :2] @ matrix.T
    moved_boxes[:, :3] += shift_m
    moved_boxes[:, 3:5] *= scale
    heading = matrix @ np.stack([np.cos(boxes[:, 6]), np.sin(boxes[:, 6])])
    moved_boxes[:, 6] = np.arctan2(heading[1], heading[0])

    (a, b), (c, d) = matrix.tolist()
    dx, dy, dz = shift_m.tolist()
    moved_clouds = []
    for cloud in clouds:
        x, y, z, intensity = cloud[np.isfinite(cloud[:, 0] + cloud[:, 1])].T
        columns = a * x + b * y + dx, c * x + d * y + dy, z + dz, intensity
        moved_clouds.append(np.stack(columns, axis=1))
    return moved_clouds, moved_boxes


def assign(anchors: Floats, boxes: Floats) -> tuple[Ints, Ints, Bools, NDArray[np.float32]]:
    """Give (A, 7) anchors to (N, 7) true boxes by distance and yaw, in the receiver's frame.

    Overlap would be the usual rule, but with anchors 2 m apart a car seldom reaches IoU 0.6 with
    any. Here the nearest anchor of the nearest yaw is positive, and so are those of that yaw in the
    box's core. An anchor between two boxes goes to the one it is deeper in.

    Returns the (K,) anchors on or beside a box, their (K,) boxes, (K,) whether they must fire (the
    others may, so they too learn the box), and (K, 7) deltas. All other anchors are background.
    """
    owner = np.full(len(anchors), -1)
    depth = np.full(len(anchors), np.inf)
    positive = np.zeros(len(anchors), dtype=np.bool_)
    for index, (x, y, _, length, width, _, yaw) in enumerate(boxes):
        reach_m = length + width + 2 * _RIM_M
        near = np.flatnonzero(
            (np.abs(anchors[:, 0] - x) < reach_m) & (np.abs(anchors[:, 1] - y) < reach_m)
        )
        if not len(near):
            continue
        along, across = _offsets(anchors[near], boxes[index])
        turn = np.abs(_half_turn(yaw - anchors[near, 6]))
        aligned = turn == turn.min()
        core_m = min(_CORE_SHARE * length, _CORE_LIMIT_M)
        distance = np.hypot(along / core_m, across / (width / 2))
        responsible = aligned & (distance < 1)
        nearest = np.argmin(np.where(aligned, np.hypot(along, across), np.inf))
        beside = (along < length / 2 + _RIM_M) & (across < width / 2 + _RIM_M)
        low, high = anchors[near, :2].min(axis=0), anchors[near, :2].max(axis=0)
        on_grid = low[0] <= x <= high[0] and low[1] <= y <= high[1]
        if beside[nearest] or on_grid:
            responsible[nearest], distance[nearest] = True, 0.0
        taken = (responsible | (beside & (turn < turn.min() + _YAW_TIE_RAD))) & (
            distance < depth[near]
        )
        owner[near[taken]], depth[near[taken]] = index, distance[taken]
        positive[near[taken]] = responsible[taken]
    used = np.flatnonzero(owner >= 0)
    deltas = encode_boxes(boxes[owner[used]], anchors[used])
    deltas[:, 6] = _half_turn(deltas[:, 6])
    return used, owner[used], positive[used], deltas.astype(np.float32)


def count_points(points: NDArray[np.float32], boxes: Floats) -> Ints:
    """(N,) how many (P, 2) points lie over each of (N, 7) boxes, give or take a label's error."""
    counts = np.zeros(len(boxes), dtype=np.int64)
    for index, box in enumerate(boxes):
        along, across = _offsets(points[np.abs(points[:, 0] - box[0]) < box[3] + box[4]], box)
        counts[index] = np.count_nonzero((along < box[3] / 2 + 0.3) & (across < box[4] / 2 + 0.3))
    return counts


def _offsets(places: Floats | NDArray[np.float32], box: Floats) -> tuple[Floats, Floats]:
    """Unsigned distances from the box's centre, along it and across it."""
    dx, dy = places[:, 0] - box[0], places[:, 1] - box[1]
    cos, sin = math.cos(box[6]), math.sin(box[6])
    return np.abs(cos * dx + sin * dy), np.abs(cos * dy - sin * dx)


def _half_turn(angles: Floats) -> Floats:
    """Into -π/2..π/2: a box turned half round is the same box."""
    return (angles + math.pi / 2) % math.pi - math.pi / 2
