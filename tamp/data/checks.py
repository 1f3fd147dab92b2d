"""What a benchmark's rules would leave out, or take on trust, judged by each scene's start."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from tamp._errors import InputError
from tamp.data.benchmarks import Benchmark
from tamp.data.dataset import Frame, Sequence, read_cloud
from tamp.data.geometry import move_boxes
from tamp.data.untracked import id_agreement

_SEQUENCES_SHOWN = 3


def check_sequences(
    sequences: Iterable[Sequence], benchmark: Benchmark, *, read_clouds: bool = True
) -> list[str]:
    """Warnings about sequences, given the rules by which they will be read."""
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
            checks.append(_distances(frame, sequence, benchmark))
        if frame._sequence is not None and benchmark.union_iou is None:
            checks.append(_ids(frame))
        if benchmark.keep_intensity and read_clouds:
            checks.append(_intensity(frame))
        for check in checks:
            with suppress(InputError):  # reported when the frame is loaded
                notes.extend(f"scene {scene}: {warning}" for warning in check)
    return notes


def _distances(frame: Frame, sequence: Sequence, benchmark: Benchmark) -> Iterator[str]:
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


def _ids(frame: Frame) -> Iterator[str]:
    labels = frame.load_labels()
    if any(own.untracked for own in labels):
        yield (
            "labels have no usable track id (none, -1, one for all, or row numbers), so they are "
            "linked by position, across sensors and from frame to frame"
        )
        return
    poses = frame.receiver_from_sensor()
    pairs = zip(labels, poses, strict=True)
    agreeing, differing = id_agreement(
        [(move_boxes(own.boxes, pose), own.track_ids) for own, pose in pairs]
    )
    if differing > agreeing:
        yield (
            f"in its first frame, {differing} of {agreeing + differing} vehicles have another id "
            "or another place from sensor to sensor. The ground truth is the union by id, so check "
            "that the sensors share their ids, and the calibration"
        )


def _intensity(frame: Frame) -> Iterator[str]:
    for sensor, path in enumerate(frame.cloud_paths[: frame.benchmark.max_sensors]):
        values = read_cloud(frame, sensor)[:, 3]
        if len(values) and (np.all(values == 1) or np.all(values == 0)):
            yield f"intensity is to be kept, but {path} has none: it is {values[0]:g} everywhere"
            return
        limit = frame.benchmark.max_intensity or np.inf
        if (highest := np.nanmax(values, initial=0)) > limit:
            yield f"intensity reaches {highest:g} in {path}, but should run from 0 to {limit:g}"
            return
