"""Time and memory of `tamp demo`, and of `tamp run` if its arguments are given.

    python benchmarks/pipeline.py [DATASET --checkpoint CKPT]

Exits 1 if the first demo, which compiles, takes over three minutes, or the run over 6 GB.
"""

import sys
import tempfile
from pathlib import Path

from whole_command import whole_command


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        cache = Path(scratch, "compiled")
        first = whole_command("demo", "--out", Path(scratch, "first"), numba_cache=cache)
        print(f"demo (synthetic), compiling {first}", flush=True)
        again = whole_command("demo", "--out", Path(scratch, "again"), numba_cache=cache)
        print(f"demo (synthetic)            {again}", flush=True)
        missed = first.wall_s > 180
        if arguments := sys.argv[1:]:
            run = whole_command("run", *arguments, "--out", Path(scratch, "run"), numba_cache=cache)
            print(f"run                         {run}")
            missed |= run.peak_gb > 6
    sys.exit(missed)


if __name__ == "__main__":
    main()
