"""Reading a frame for a run, with the hashes that tell later whether its files have changed."""

import hashlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tamp._errors import InputError
from tamp.data import Frame, Truth

_HEX_DIGITS = 24

Load = Callable[[Frame], tuple[Any, ...]]  # a frame to the arguments of a detector's `prepare`


class FrameContent(NamedTuple):
    """What was read of one frame. Only the ground truth, if its clouds were not wanted."""

    truth: Truth
    taking_part: tuple[int, ...]
    stamp: str = ""
    digest: str = ""
    inputs: tuple[Any, ...] = ()


def points_and_poses(frame: Frame) -> tuple[Any, ...]:
    """Each sensor's (N, 4) cloud in the receiver's frame, and their (S, 4, 4) poses."""
    return frame.load_points(), frame.receiver_from_sensor()


def stamp(frame: Frame) -> str:
    """Hash the sizes and dates of a frame's files, which is quick."""
    states = [path.stat() for path in (*frame.cloud_paths, *frame.label_paths)]
    text = repr([(state.st_size, state.st_mtime_ns, state.st_ino) for state in states])
    return hashlib.sha256(text.encode()).hexdigest()[:_HEX_DIGITS]


def digest(frame: Frame) -> str:
    """Hash the bytes of a frame's clouds and labels, and its sensors' poses, which is slow."""
    # Rounded, because another machine's matrix inverse differs in the last bits.
    poses = np.rint(frame.receiver_from_sensor() * 1e5).astype("<i8")
    content = hashlib.sha256(poses.tobytes())
    for path in (*frame.cloud_paths, *frame.label_paths):
        with path.open("rb") as stream:
            content.update(hashlib.file_digest(stream, "sha256").digest())
    return content.hexdigest()[:_HEX_DIGITS]


def read_frame(frame: Frame, load: Load | None) -> FrameContent | str:
    """Read a frame, or with no `load` only its ground truth. Text tells why that failed."""
    try:
        if load is None:
            return FrameContent(frame.load_truth(), frame.taking_part())
        # The stamp comes first, so that a change during reading shows later.
        hashes, inputs = (stamp(frame), digest(frame)), load(frame)
        return FrameContent(frame.load_truth(), frame.taking_part(), *hashes, inputs)
    except InputError as error:
        return str(error)
    except OSError as error:
        return f"{error.filename or frame.cloud_paths[0]}: {error.strerror or error}"


def read_request(requests: Sequence[tuple[Frame, Load | None]], index: int) -> FrameContent | str:
    """A reading process gets all frames at once, so that they share what a sequence caches."""
    return read_frame(*requests[index])
