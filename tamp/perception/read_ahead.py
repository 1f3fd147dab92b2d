"""Reading ahead of a network, in a thread or in other processes. Needs no torch.

Parsing labels holds the GIL, which torch takes back after each operation, so reading threads stall
the thread that feeds a GPU. Results come through a pipe, since a container's /dev/shm is small.
"""

import pickle
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, TypeVar

from tamp._errors import TampWarning, warn
from tamp._workers import worker_pool

_Key = TypeVar("_Key")
_Read = TypeVar("_Read")
_Result = TypeVar("_Result")
_worker: dict[str, Any] = {}  # in a reading process, its function


def read_ahead(
    read: Callable[[_Key], _Read],
    keys: Iterable[_Key],
    finish: Callable[[_Read], _Result],
    processes: int,
) -> Generator[_Result, None, None]:
    """Yield `finish(read(key))` in order, a bounded number ahead of the caller.

    `read` is pickled once and runs in the processes; `finish` runs in a thread of this one.
    """
    lanes = max(processes, 1)
    pool = _start_pool(read, processes) if processes else None

    def work(key: _Key) -> _Result:
        reply = None
        if pool:
            with suppress(Exception):  # a fault of the frame's own recurs below, whole
                reply = pickle.loads(pool.submit(_read_in_process, key).result())
        if processes and reply is None:
            warn("frames cannot be read in other processes; a thread takes over, which is slower")
        content, messages = reply or (read(key), [])
        for message in messages:
            warn(message)
        return finish(content)

    with ExitStack() as stack:
        if pool:
            stack.callback(pool.shutdown, kill_workers=True)
        threads = ThreadPoolExecutor(lanes, "tamp-reader")
        stack.callback(threads.shutdown, cancel_futures=True)
        ahead: deque[Future[_Result]] = deque()
        for key in keys:
            ahead.append(threads.submit(work, key))
            if len(ahead) > lanes:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()


def _start_pool(read: Callable[..., Any], processes: int) -> Any:
    """None if a user's layout cannot be pickled, or /dev/shm has no room even for a lock."""
    with suppress(pickle.PickleError, AttributeError, TypeError, OSError):
        return worker_pool(processes, partial(_set_up, pickle.dumps(read)))
    return None


def _set_up(read: bytes) -> None:
    with suppress(AttributeError, ImportError):  # a layout defined in the user's main script
        _worker["read"] = pickle.loads(read)


def _read_in_process(key: object) -> bytes:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", TampWarning)
        content = _worker["read"](key)
    messages = [str(each.message) for each in caught if each.category is TampWarning]
    # Pickled here, since multiprocessing's own pickler would put tensors in shared memory.
    return pickle.dumps((content, messages), pickle.HIGHEST_PROTOCOL)
