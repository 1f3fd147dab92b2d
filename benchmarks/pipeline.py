"""Time and memory of `tamp demo` against an earlier release's, and of `tamp run` on request.

    python benchmarks/pipeline.py [--released FOLDER] [--cold-only] [DATASET --checkpoint CKPT]

FOLDER is a checkout of the last release. Both demos start with an empty compiler cache. Exits 1 if
the demo takes over 1.5 times as long as the released one, or over three minutes, or the run
over 6 GB.
"""

import argparse
import os
import sys
import tempfile
from contextlib import chdir
from pathlib import Path
from unittest.mock import patch

from whole_command import Cost, whole_command

MOST_RATIO = 1.5


def demo(checkout: Path, folder: Path, name: str) -> Cost:
    with chdir(checkout), patch.dict(os.environ, PYTHONPATH=str(checkout)):
        return whole_command("demo", "--out", folder / name, numba_cache=folder / "compiled")


def main() -> None:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    parser.add_argument("--released", type=Path)
    parser.add_argument("--cold-only", action="store_true")
    options, arguments = parser.parse_known_args()
    here = Path(__file__).resolve().parents[1]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        first = demo(here, scratch, "first")
        print(f"demo (synthetic), compiling {first}", flush=True)
        missed = first.wall_s > 180
        if options.released:
            released = demo(options.released.resolve(), scratch / "released", "first")
            ratio = first.wall_s / released.wall_s
            print(f"released demo, compiling    {released}")
            print(f"ratio: {ratio:.2f} wall, {first.cpu_s / released.cpu_s:.2f} CPU", flush=True)
            missed |= ratio > MOST_RATIO
        if not options.cold_only:
            print(f"demo (synthetic)            {demo(here, scratch, 'again')}", flush=True)
        if arguments:
            out, cache = scratch / "run", scratch / "compiled"
            run = whole_command("run", *arguments, "--out", out, numba_cache=cache)
            print(f"run                         {run}")
            missed |= run.peak_gb > 6
    sys.exit(missed)


if __name__ == "__main__":
    main()
