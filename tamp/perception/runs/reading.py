"""Reading frames ahead of the detector, in a thread or in other processes. Needs no torch.

Parsing labels holds the GIL, which torch takes back after each operation, so reading threads stall
the thread that feeds a GPU. The processes are plain subprocesses: a forked one would inherit the
run's lock and CUDA, and a spawned one would import the user's script again.
"""

import os
import pickle
import subprocess
import sys
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from threading import Event
from typing import IO, Any, NamedTuple, TypeVar

from tamp._errors import InputError, TampWarning, warn
from tamp.data import Frame, Truth
from tamp.perception.runs import fingerprints

_T = TypeVar("_T")
_PIPE_BYTES = 2**20  # the most that Linux grants unasked
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

Load = Callable[[Frame], tuple[Any, ...]]  # a frame to the arguments of a detector's `prepare`


class FrameContent(NamedTuple):
    """What was read of one frame. All but the truth is empty if its clouds were not wanted."""

    truth: Truth
    taking_part: tuple[int, ...]
    stamp: str = ""
    digest: str = ""
    inputs: tuple[Any, ...] = ()


def points_and_poses(frame: Frame) -> tuple[Any, ...]:
    """The `Load` of a user's own model.

    Args:
        frame: Any frame.

    Returns:
        Each sensor's (N, 4) cloud in the receiver's frame, and their (S, 4, 4) poses.
    """
    return frame.load_points(), frame.receiver_from_sensor()


def read_frame(frame: Frame, load: Load | None) -> FrameContent | str:
    """Read one frame's files.

    Args:
        frame: Of a dataset that is under the run's rules.
        load: Reads the detector's inputs; None for the truth alone.

    Returns:
        The content, or the file and the cause if it cannot be read.
    """
    try:
        if load is None:
            return FrameContent(frame.load_truth(), frame.taking_part())
        stamp = fingerprints.stamp(frame)  # first, so that a change during reading shows later
        digest, inputs = fingerprints.digest(frame), load(frame)
        return FrameContent(frame.load_truth(), frame.taking_part(), stamp, digest, inputs)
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
    warned: set[str] = set()
    with ExitStack() as stack:
        threads = [ThreadPoolExecutor(1, "tamp-reader") for _ in range(lanes)]
        for thread in threads:
            stack.callback(thread.shutdown, cancel_futures=True)
        sources = [
            stack.enter_context(_reading_process(requests[lane::lanes], warned))
            if processes
            else (read_frame(*request) for request in requests)
            for lane in range(lanes)
        ]
        ahead: deque[Future[_T]] = deque()
        for index in range(len(requests)):
            lane = index % lanes
            ahead.append(threads[lane].submit(lambda one: finish(next(one)), sources[lane]))
            if len(ahead) > lanes:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


@contextmanager
def _reading_process(
    requests: Sequence[tuple[Frame, Load | None]], warned: set[str]
) -> Iterator[Iterator[FrameContent | str]]:
    """The full pipe holds the process back, and a closed one ends it if this one is killed."""
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env=os.environ | _ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        process_group=0,  # Ctrl-C is for this process to handle
    )
    stopping = Event()

    def results() -> Iterator[FrameContent | str]:
        assert child.stdin and child.stdout
        done = 0
        try:
            _widen(child.stdout)
            with child.stdin:
                pickle.dump(requests, child.stdin)
            for done in range(len(requests)):  # noqa: B007
                content, messages = pickle.load(child.stdout)
                for message in messages:
                    if message not in warned:
                        warned.add(message)
                        warn(message)
                yield content
        except (EOFError, OSError, pickle.PickleError, AttributeError, TypeError, ValueError):
            if stopping.is_set():
                raise
            # It was killed, or cannot import a layout of the user's. A fault recurs here, whole.
            warn("a process that reads frames has stopped; a thread takes over, which is slower")
            yield from (read_frame(*request) for request in requests[done:])

    try:
        yield results()
    finally:
        stopping.set()
        child.kill()
        with suppress(OSError), child:  # closes the pipes, and waits
            pass


def _widen(pipe: IO[bytes]) -> None:
    """A cloud then arrives in a few reads, each of which has to wait for the GIL."""
    if sys.platform == "linux":
        import fcntl

        with suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _serve() -> None:
    results = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a layout prints must not mix with the results
    for request in pickle.load(sys.stdin.buffer):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", TampWarning)
            content = read_frame(*request)
        messages = [str(one.message) for one in caught if one.category is TampWarning]
        pickle.dump((content, messages), results, pickle.HIGHEST_PROTOCOL)
        results.flush()
