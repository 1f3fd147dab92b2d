"""A second process, which keeps the demo at about a minute where there is a second core.

While the first infers, it compiles the later kernels into numba's cache on disk. Then it takes
steps that need no torch. `multiprocessing` would import the user's script again, so it is not used.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Protocol, TypeVar

_T = TypeVar("_T")


class Start(Protocol):
    """Starts a job, and gives a function that waits for its result. One job at a time."""

    def __call__(self, job: Callable[[], _T], /) -> Callable[[], _T]: ...


def in_this_process(job: Callable[[], _T]) -> Callable[[], _T]:
    """Leave a job until its result is asked for."""
    return job


@contextmanager
def second_process() -> Iterator[Start]:
    """Run that process for the length of a block. A job that fails there is done here instead."""
    from tamp.perception.process_group import spare_cores  # the second process needs no torch

    if not sys.executable or getattr(sys, "frozen", False) or spare_cores() < 2:
        yield in_this_process
        return
    # This very package, wherever it was imported from, and no module of the working folder.
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.getenv("PYTHONPATH")])]
    with TemporaryDirectory() as folder:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, folder],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        assert process.stdin and process.stdout
        try:
            yield partial(_start, process.stdin, process.stdout)
        finally:
            process.terminate()
            with suppress(OSError):
                process.communicate()


def _start(jobs: IO[bytes], results: IO[bytes], job: Callable[[], Any]) -> Callable[[], Any]:
    try:
        jobs.write(pickle.dumps(job))
        jobs.flush()
    except (OSError, pickle.PicklingError):
        return job

    def wait() -> Any:
        with suppress(EOFError, pickle.UnpicklingError):  # any error there ends that process
            return pickle.load(results)
        return job()

    return wait


def _serve(folder: Path) -> None:
    with os.fdopen(os.dup(sys.stdout.fileno()), "wb") as results:
        os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # a stray print must not corrupt them
        _use_every_kernel(folder)
        while True:  # until the end of its input raises EOFError
            results.write(pickle.dumps(pickle.load(sys.stdin.buffer)()))
            results.flush()


def _use_every_kernel(folder: Path) -> None:
    """Replay one parked car under the planner, in the order in which the pipeline needs them."""
    from tamp.fitting import PenaltyModel, save_model
    from tamp.fitting.grid import MONOTONE_TABLE, ApGrid
    from tamp.perception.evaluation.ap import score_frames
    from tamp.pipeline.replaying import replay
    from tamp.scheduler import RegionGroup, Scenario, simulate

    box = (0, 0, 0, 4, 2, 1.5, 0)
    score_frames([([box], [1])], [[box]])
    grid = ApGrid((0.0, 0.1), (1.0, 2.0), ((0.8, 0.9), (0.0, 0.1)))
    model = PenaltyModel(name=MONOTONE_TABLE, table=grid, volume_range_mb=(1, 2), sensors=1)
    save_model(model, folder / "model.json")
    group = RegionGroup(model=folder / "model.json", count=2)
    scenario = Scenario(regions=(group,), slots=50, capacity=1, volumes=2)
    simulate(scenario, "planner", seeds=1)
    rows = [f"a,{step / 10},{','.join(map(str, box))},1,1" for step in range(9)]
    boxes = folder / "boxes.csv"
    boxes.write_text("\n".join(["sequence,time_s,x,y,z,l,w,h,yaw,score,track_id", *rows]))
    replay(scenario, detections=boxes, truth=boxes, compensate="kalman", seeds=1)


if __name__ == "__main__":
    _serve(Path(sys.argv[1]))
