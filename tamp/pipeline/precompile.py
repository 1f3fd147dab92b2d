"""Compile what follows inference in a second process, into numba's cache on disk.

On a first run the tracker, the scorer and the simulator take as long to compile as to run.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Use a spare core meanwhile. Whatever that process has not finished is compiled on demand.

    Yields:
        Nothing. The process ends with the block at the latest.
    """
    from tamp.perception.process_group import spare_cores  # the other process needs no torch

    if not sys.executable or getattr(sys, "frozen", False) or spare_cores() < 2:
        yield
        return
    # This very package, wherever it was imported from, and no module of the working folder.
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.getenv("PYTHONPATH")])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    with (
        TemporaryDirectory() as folder,
        subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, folder],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        ) as process,
    ):
        try:
            yield
        finally:
            process.terminate()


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
    _use_every_kernel(Path(sys.argv[1]))
