"""Timing one `tamp` command from outside, start-up included. Needs Linux or macOS."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float

    def __str__(self) -> str:
        return f"{self.wall_s:7.1f} s wall {self.cpu_s:7.1f} s CPU {self.peak_gb:6.2f} GB"


def whole_command(*arguments: object, numba_cache: Path | None = None) -> Cost:
    """Run it, or exit with its output if it fails. An empty `numba_cache` makes it compile."""
    command = [sys.executable, "-m", "tamp", *map(str, arguments)]
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(numba_cache)} if numba_cache else {})
    with tempfile.TemporaryFile("w+") as log:
        started_s = time.perf_counter()
        child = subprocess.Popen(command, env=environment, stdout=log, stderr=log)
        _, child.returncode, usage = os.wait4(child.pid, 0)
        wall_s = time.perf_counter() - started_s
        if child.returncode:
            log.seek(0)
            sys.exit(log.read())
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(wall_s, usage.ru_utime + usage.ru_stime, peak_bytes / 1e9)
