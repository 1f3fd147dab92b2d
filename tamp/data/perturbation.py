"""Late senders and wrong poses, as in OpenCOOD's `wild_setting`."""

import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from tamp._errors import InputError
from tamp.data.settings import PerturbationSettings

if TYPE_CHECKING:
    from tamp.data.dataset import Sequence

_ROUNDING_S = 1e-6  # of Unix times in float64
_AS_ASKED_S = 0.005  # a delay this near to the one asked for needs no warning


def perturb(sequence: "Sequence", settings: PerturbationSettings) -> "Sequence":
    """Give each frame the senders' scans of an earlier one, and errors in their poses."""
    frames = list(sequence.frames)
    times_s = np.array([frame.time_s for frame in frames])
    for index, frame in enumerate(sequence.frames):
        # The nearest frame in time; of two that are equally near, the older.
        misses_s = np.abs(frame.time_s - settings.sender_delay_s - times_s[: index + 1])
        earlier = sequence.frames[np.argmax(misses_s <= misses_s.min() + _ROUNDING_S)]
        if settings.sender_delay_s and earlier is not frame:
            clouds = (frame.cloud_paths[0], *earlier.cloud_paths[1:])
            frames[index] = replace(frame, cloud_paths=clouds, senders_from=earlier)
        if settings.pose_noise:
            errors = [
                _pose_error(f"{sequence.name}\n{frame.time_s:.3f}\n{sensor}", *settings.pose_noise)
                for sensor in sequence.sensors[1:]
            ]
            frames[index] = replace(frames[index], pose_errors=tuple(errors))
    return replace(sequence, frames=tuple(frames))


def delay_notes(sequences: Iterable["Sequence"], asked_s: float) -> list[str]:
    """Say where the recorded frames give another delay than the one asked for."""
    frames = [(frame, sequence.frames[0]) for sequence in sequences for frame in sequence.frames]
    delays_s = np.array([frame.sender_delay_s for frame, _ in frames])
    elapsed_s = np.array([frame.time_s - first.time_s for frame, first in frames])
    early = elapsed_s < asked_s - _AS_ASKED_S
    if not delays_s.any():
        raise InputError(
            f"--sender-delay-s {asked_s:g}: no frame has an earlier one that is nearer to this "
            "delay than to none. Senders' scans come from recorded frames, so give a multiple of "
            "the frame gap that `tamp inspect` prints, and use more than one frame"
        )
    facts = []
    if early.any():
        facts.append(
            f"{early.sum():,} of {len(delays_s):,} frames come sooner after their sequence's "
            "start; they are scored, with the oldest scans there are, as in OpenCOOD"
        )
    later_s = delays_s[~early]
    if (np.abs(later_s - asked_s) > _AS_ASKED_S).any():
        low, high = f"{later_s.min():.3f}", f"{later_s.max():.3f}"
        span = low if low == high else f"{low} to {high}"
        facts.append(f"In the others the nearest recorded scans are {span} s old")
    mean = f"The mean delay is {delays_s.mean():.3f} s"
    return [f"--sender-delay-s {asked_s:g}: {'. '.join([*facts, mean])}"] if facts else []


def config_notes(config: Mapping[str, Any], settings: PerturbationSettings) -> list[str]:
    """Say that the delay or noise of an OpenCOOD or HEAL config is not applied, and what is."""

    def section(parent: Mapping[str, Any], key: str) -> Mapping[str, Any]:
        return parent[key] if isinstance(parent.get(key), Mapping) else {}

    wild, heal = section(config, "wild_setting"), section(config, "noise_setting")
    asked = []
    if wild.get("async"):
        delay_ms = wild.get("async_overhead")
        seconds = f"{delay_ms // 100 / 10:g}" if isinstance(delay_ms, int | float) else "SECONDS"
        asked.append(f"wild_setting.async (like --sender-delay-s {seconds})")
    if wild.get("loc_err"):
        noise = f"{wild.get('xyz_std', 'METRES')},{wild.get('ryp_std', 'DEGREES')}"
        asked.append(f"wild_setting.loc_err (like --pose-noise {noise})")
    if heal.get("add_noise"):
        sizes = section(heal, "args")
        noise = f"{sizes.get('pos_std', 'METRES')},{sizes.get('rot_std', 'DEGREES')}"
        asked.append(f"noise_setting.add_noise (like --pose-noise {noise}, on the receiver too)")
    if not asked:
        return []
    metres, degrees = settings.pose_noise or (0, 0)
    return [
        f"the config switches on {' and '.join(asked)}. That is not applied: only the options are,"
        f" here --sender-delay-s {settings.sender_delay_s:g} --pose-noise {metres:g},{degrees:g}"
    ]


def _pose_error(key: str, metres: float, degrees: float) -> tuple[float, ...]:
    """Errors in x, y, z (m) and yaw (radians). Every size of noise scales the same draw."""
    seed = int.from_bytes(hashlib.sha256(key.encode(errors="backslashreplace")).digest())
    draw = np.random.default_rng(seed).standard_normal(4)
    return tuple((draw * (metres, metres, metres, np.radians(degrees))).tolist())
