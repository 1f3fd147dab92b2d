"""Record the simulated sites with a spinning LiDAR, in the raw RCooper layout."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats, Ints
from tamp._errors import InputError
from tamp._files.documents import check_format, read_json
from tamp._jit import jit
from tamp._progress import progress
from tamp.data.scenes.sites import SITES, URBAN_SITES, Sensor, Site, street_furniture
from tamp.data.scenes.traffic import STEP_S, Traffic, Vehicle

_FORMAT, _VERSION = "tamp-synthetic-scenes", 2
_SITES = {"steady": SITES, "urban": URBAN_SITES}
_MARKER = "synthetic.json"
_FRAME_STEPS = (3, 3, 4)  # RCooper labels three of every ten turns of a 10 Hz LiDAR
_WARM_UP_STEPS = (600, 1100)  # fills the roads, and ends anywhere in the signal's cycle
_PAUSE_STEPS = (200, 300)  # between sequences
_FIRST_STAMP_MS = 1_000_000_000_000
_LEAST_RETURNS = 5  # for a sensor to label a vehicle

GROUND = -1
REACH_M = 35.0
_COLUMNS = 512
# Beams crowd towards the horizon, as on roadside units, so that far lanes are still covered.
_ELEVATIONS = -np.radians(np.geomspace(4.5, 50.0, 32))
_RANGE_NOISE_M = 0.02
_LOST_SHARE = 0.05


def generate_scenes(
    out: str | Path,
    *,
    seed: int = 0,
    sequences: int = 4,
    frames: int = 12,
    scenario: str | None = None,
    traffic: str = "steady",
    show_progress: bool = True,
) -> Path:
    """Write a synthetic dataset in the raw RCooper layout.

    Args:
        out: A new or empty folder. One that holds the result of the same call is left as it is.
        seed: The same arguments give the same files.
        sequences: How many of each scenario.
        frames: How many in each sequence, three a second.
        scenario: "corridor" or "intersection"; None for both.
        traffic: "steady" is a free-flowing road and a junction with signals. "urban" is a street
            with a crossing and side streets, and a roundabout, under demand that comes and goes.
        show_progress: Show a progress bar on standard error.

    Returns:
        The folder `out`.
    """
    out = Path(out)
    limits = ("seed", seed, 0), ("sequences", sequences, 1), ("frames", frames, 1)
    for name, value, least in limits:
        if value < least:
            raise InputError(f"{name} {value}: must be {least} or more")
    if scenario is not None and scenario not in SITES:
        raise InputError(f"scenario {scenario!r}: must be {' or '.join(SITES)}")
    if traffic not in _SITES:
        raise InputError(f"traffic {traffic!r}: must be {' or '.join(_SITES)}")
    scenarios = [scenario] if scenario else list(SITES)
    options = {"seed": seed, "sequences": sequences, "frames": frames, "scenarios": scenarios}
    if _already_there(out, {"traffic": traffic, **options}):
        return out
    marker = {"format": _FORMAT, "version": 1, **options}
    if traffic != "steady":  # which is all that version 1 can hold
        marker |= {"version": _VERSION, "traffic": traffic}

    # Built aside and moved in, so that an interrupted run never looks like a dataset.
    out.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(prefix=".generating-", dir=out, ignore_cleanup_errors=True) as folder:
        draft, total = Path(folder), len(scenarios) * sequences * frames
        with progress("Generating scenes", total, show=show_progress) as advance:
            for name in scenarios:
                random = np.random.default_rng([seed, list(SITES).index(name)])
                _record(draft, _SITES[traffic][name], random, sequences, frames, advance)
        _write(draft / _MARKER, json.dumps(marker, indent=2).encode() + b"\n")
        for part in ("calib", "label", _MARKER, "data"):
            (draft / part).rename(out / part)
    return out


def _already_there(out: Path, options: dict[str, object]) -> bool:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: is a file; name a new or empty folder for the scenes")
    if not out.exists() or all(entry.name.startswith(".") for entry in out.iterdir()):
        return False
    if not (out / _MARKER).is_file():
        raise InputError(f"{out}: is not empty; name a new or empty folder for the scenes")
    found = read_json(out / _MARKER)
    check_format(found, out / _MARKER, _FORMAT, _VERSION)
    found.setdefault("traffic", "steady")
    for key, value in options.items():
        if found.get(key) != value:
            raise InputError(
                f"{out}: holds scenes generated with {key} {found.get(key)}, not {value}; "
                "name another folder, or delete this one"
            )
    if not (out / "data").is_dir():
        raise InputError(f"{out}: its data folder is missing; delete the rest to generate it anew")
    return True


def _record(
    root: Path,
    site: Site,
    random: np.random.Generator,
    sequences: int,
    frames: int,
    advance: Callable[[int], None],
) -> None:
    driving, sensing = random.spawn(2)
    scene = "-".join(sensor.name for sensor in site.sensors)  # as RCooper names it
    for sensor in site.sensors:
        pose = sensor.site_from_sensor()
        position_m = pose[:3, 3] + site.origin_m
        text = json.dumps({"rotation": pose[:3, :3].tolist(), "translation": position_m.tolist()})
        _write(root / "calib" / "lidar2world" / f"{sensor.name}.json", text.encode())
    traffic = Traffic(site, driving)
    now_ms = _FIRST_STAMP_MS
    for sequence in range(sequences):
        furniture = street_furniture(site, sensing)
        wait_steps = int(driving.integers(*(_PAUSE_STEPS if sequence else _WARM_UP_STEPS)))
        for frame in range(frames):
            steps = _FRAME_STEPS[(frame - 1) % 3] if frame else wait_steps
            traffic.advance(steps)
            now_ms += round(steps * STEP_S * 1000)
            for sensor in site.sensors:
                points, labels = _observe(sensor, traffic, furniture, sensing)
                seconds, ms = divmod(now_ms + sensor.stamp_offset_ms, 1000)
                stamp = f"{seconds}.{ms:03d}000"
                folder = Path(scene, sensor.name, f"seq-{sequence}")
                _write(root / "data" / folder / "lidar" / f"{stamp}.pcd", _pcd(points))
                _write(root / "label" / folder / f"{stamp}.json", json.dumps(labels).encode())
            advance(1)


def _observe(
    sensor: Sensor, traffic: Traffic, furniture: Floats, random: np.random.Generator
) -> tuple[NDArray[np.float32], list[dict[str, object]]]:
    """The sensor's points and labels, at its own moment and in its own frame."""
    vehicles, boxes = traffic.vehicles, traffic.boxes(sensor.stamp_offset_ms / 1000)
    site_from_sensor = sensor.site_from_sensor()
    solids = np.concatenate([_bodies_and_cabins(vehicles, boxes), furniture])
    points, hits = scan(site_from_sensor, solids, random)
    vehicle_hits = hits[(hits != GROUND) & (hits < 2 * len(vehicles))]
    returns = np.bincount(vehicle_hits // 2, minlength=len(vehicles))
    return points, [
        _label(vehicles[index], boxes[index], site_from_sensor)
        for index in np.flatnonzero(returns >= _LEAST_RETURNS)
    ]


def scan(
    site_from_sensor: Floats, solids: Floats, random: np.random.Generator
) -> tuple[NDArray[np.float32], Ints]:
    """Cast one turn's rays from a (4, 4) pose at (M, 7) solids on flat ground, in the site's frame.

    Returns (N, 4) x, y, z, intensity in the sensor's frame, and (N,) the solid hit, or `GROUND`.
    """
    azimuths = (np.arange(_COLUMNS)[:, None] + random.random()) * (2 * math.pi / _COLUMNS)
    rays = np.empty((_COLUMNS, len(_ELEVATIONS), 3))
    rays[..., 0] = np.cos(azimuths) * np.cos(_ELEVATIONS)
    rays[..., 1] = np.sin(azimuths) * np.cos(_ELEVATIONS)
    rays[..., 2] = np.sin(_ELEVATIONS)
    ranges_m = np.empty(rays.shape[:2])
    hits = np.full(rays.shape[:2], GROUND, dtype=np.int64)
    origin = site_from_sensor[:3, 3].copy()
    _cast(origin, rays @ site_from_sensor[:3, :3].T, np.ascontiguousarray(solids), ranges_m, hits)

    kept = (ranges_m < REACH_M) & (random.random(ranges_m.shape) >= _LOST_SHARE)
    measured_m = ranges_m[kept] + random.normal(0.0, _RANGE_NOISE_M, int(kept.sum()))
    points = np.empty((len(measured_m), 4), dtype=np.float32)
    points[:, :3] = rays[kept] * measured_m[:, None]
    points[:, 3] = np.where(hits[kept] == GROUND, 0.2, 0.7) * (1 - measured_m / (2 * REACH_M))
    return points, hits[kept]


@jit
def _cast(origin: Floats, rays: Floats, solids: Floats, ranges_m: Floats, hits: Ints) -> None:
    """Fill `ranges_m` and `hits` for (column, beam, 3) unit rays, all of which point downward."""
    columns, beams = ranges_m.shape
    for column in range(columns):
        for beam in range(beams):
            ranges_m[column, beam] = -origin[2] / rays[column, beam, 2]
    for index in range(len(solids)):
        solid = solids[index]
        dx, dy, dz = origin[0] - solid[0], origin[1] - solid[1], origin[2] - solid[2]
        cos, sin = math.cos(solid[6]), math.sin(solid[6])
        start = (cos * dx + sin * dy, cos * dy - sin * dx, dz)
        radius_m = math.hypot(solid[3], solid[4]) / 2 + 0.5  # a tilted column is not quite upright
        for column in range(columns):
            across_m = dx * rays[column, 0, 1] - dy * rays[column, 0, 0]
            behind_m = dx * rays[column, 0, 0] + dy * rays[column, 0, 1]
            if abs(across_m) > radius_m or behind_m > radius_m:
                continue
            for beam in range(beams):
                x, y, z = rays[column, beam, 0], rays[column, beam, 1], rays[column, beam, 2]
                direction = (cos * x + sin * y, cos * y - sin * x, z)
                enter_m, leave_m = 0.0, ranges_m[column, beam]
                for axis in range(3):
                    pace = direction[axis] if direction[axis] != 0.0 else 1e-12
                    middle_m, half_m = -start[axis] / pace, solid[3 + axis] / (2 * abs(pace))
                    enter_m = max(enter_m, middle_m - half_m)
                    leave_m = min(leave_m, middle_m + half_m)
                if enter_m < leave_m:
                    ranges_m[column, beam] = enter_m
                    hits[column, beam] = index


def _bodies_and_cabins(vehicles: list[Vehicle], boxes: Floats) -> Floats:
    """Two solids a vehicle, (2N, 7): a body clear of the ground, and a shorter cabin on it."""
    length, height, yaw = boxes[:, 3], boxes[:, 5], boxes[:, 6]
    cabin_share = np.array([0.8 if vehicle.kind == "van" else 0.55 for vehicle in vehicles])
    clearance_m, waist_m = 0.2, 0.6 * height
    body, cabin = boxes.copy(), boxes.copy()
    body[:, 2], body[:, 5] = (waist_m + clearance_m) / 2, waist_m - clearance_m
    cabin[:, 2], cabin[:, 5] = (height + waist_m) / 2, height - waist_m
    cabin[:, 0] -= 0.08 * length * np.cos(yaw)
    cabin[:, 1] -= 0.08 * length * np.sin(yaw)
    cabin[:, 3] *= cabin_share
    cabin[:, 4] *= 0.88
    return np.stack([body, cabin], axis=1).reshape(-1, 7)


def _label(vehicle: Vehicle, box: Floats, site_from_sensor: Floats) -> dict[str, object]:
    sensor_from_site = site_from_sensor[:3, :3].T
    centre = sensor_from_site @ (box[:3] - site_from_sensor[:3, 3])
    heading = sensor_from_site @ (math.cos(box[6]), math.sin(box[6]), 0.0)
    return {
        "type": vehicle.kind,
        "occluded_state": 0,
        "truncated_state": 0,
        "track_id": vehicle.track_id,
        "3d_location": dict(zip("xyz", centre.round(4).tolist(), strict=True)),
        "3d_dimensions": dict(zip("lwh", box[3:6].round(4).tolist(), strict=True)),
        "rotation": round(math.atan2(heading[1], heading[0]), 5),
    }


def _pcd(points: NDArray[np.float32]) -> bytes:
    header = (
        "VERSION 0.7\nFIELDS x y z intensity\nSIZE 4 4 4 4\nTYPE F F F F\nCOUNT 1 1 1 1\n"
        f"WIDTH {len(points)}\nHEIGHT 1\nVIEWPOINT 0 0 0 1 0 0 0\n"
        f"POINTS {len(points)}\nDATA binary\n"
    )
    return header.encode() + points.astype("<f4").tobytes()


def _write(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
