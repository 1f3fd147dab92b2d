"""Reading frames ahead of the detector, in a thread or in other processes. Needs no torch.

Parsing labels holds the GIL, which torch takes back after each operation, so reading threads stall
the thread that feeds a GPU. loky's processes inherit neither the run's lock nor CUDA.
"""

import hashlib
import os
import pickle
import signal
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from threading import Thread
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tamp._errors import InputError, TampWarning, warn
from tamp._user_code import load_file, loaded_files
from tamp.data import Frame, Truth

_T = TypeVar("_T")
_HEX_DIGITS = 24
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

Load = Callable[[Frame], tuple[Any, ...]]  # a frame to the arguments of a detector's `prepare`
# A reading process gets all its frames at once, so that they share what is cached for a sequence.
_requests: list[tuple[Frame, Load | None]] = []


class FrameContent(NamedTuple):
    """What was read of one frame. All but the truth is empty if its clouds were not wanted."""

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
    """Read a frame, or with no `load` its truth alone. Text names an unreadable file and why."""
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


def read_ahead(
    requests: Sequence[tuple[Frame, Load | None]],
    finish: Callable[[FrameContent | str], _T],
    processes: int,
) -> Generator[_T, None, None]:
    """Read frames in the background, a bounded number ahead of the caller."""
    lanes = max(min(processes, len(requests)), 1)
    pool = _start_pool(requests, lanes) if processes else None

    def read(index: int) -> _T:
        content = None
        if pool:
            with suppress(Exception):  # a fault of the frame's own recurs below, whole
                content, messages = pool.submit(_read_in_process, index).result()
                for message in messages:
                    warn(message)
        if processes and content is None:
            warn("frames cannot be read in other processes; a thread takes over, which is slower")
        return finish(content or read_frame(*requests[index]))

    with ExitStack() as stack:
        if pool:
            stack.callback(pool.shutdown, kill_workers=True)
        threads = ThreadPoolExecutor(lanes, "tamp-reader")
        stack.callback(threads.shutdown, cancel_futures=True)
        ahead: deque[Future[_T]] = deque()
        for index in range(len(requests)):
            ahead.append(threads.submit(read, index))
            if len(ahead) > lanes:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def _start_pool(requests: Sequence[tuple[Frame, Load | None]], processes: int) -> Any:
    from joblib.externals.loky import ProcessPoolExecutor

    try:
        job = os.getpid(), loaded_files(), pickle.dumps(requests)
    except (pickle.PickleError, AttributeError, TypeError):  # of a layout of the user's
        return None
    return ProcessPoolExecutor(processes, initializer=_set_up, initargs=job, env=_ONE_THREAD)


def _set_up(parent: int, user_files: list[str], requests: bytes) -> None:
    def end_with_parent() -> None:  # loky's workers outlive a parent that is killed
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    for file in user_files:
        load_file(file)
    with suppress(AttributeError, ImportError):  # a layout defined in the user's main script
        _requests.extend(pickle.loads(requests))


def _read_in_process(index: int) -> tuple[FrameContent | str, list[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TampWarning)
        content = read_frame(*_requests[index])
    return content, [str(each.message) for each in caught if each.category is TampWarning]
