"""Telling whether a frame's files are still those that its stored results came from."""

import hashlib

import numpy as np

from tamp.data.dataset import Frame

_HEX_DIGITS = 24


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
