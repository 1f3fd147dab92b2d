"""Worker processes, through joblib's loky: they inherit neither locks nor CUDA, and do not import
the user's script again."""

import math
import os
import signal
import time
from collections.abc import Callable
from threading import Thread
from typing import Any

from joblib.externals.loky import ProcessPoolExecutor, process_executor

from tamp._user_code import load_file, loaded_files

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def worker_pool(processes: int, set_up: Callable[[], object] | None = None) -> Any:
    """An executor whose processes have one thread each, know the user's files, and run `set_up`."""
    start = os.getpid(), loaded_files(), set_up
    return ProcessPoolExecutor(processes, initializer=_start, initargs=start, env=_ONE_THREAD)


def _start(parent: int, user_files: list[str], set_up: Callable[[], object] | None) -> None:
    def end_with_parent() -> None:  # loky's workers outlive a parent that is killed
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    # loky takes a worker that grows by 300 MB for a leak, and would restart it with a warning.
    process_executor._MAX_MEMORY_LEAK_SIZE = math.inf
    for file in user_files:
        load_file(file)
    if set_up:
        set_up()
