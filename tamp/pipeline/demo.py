"""The whole pipeline on freshly generated scenes, with the bundled weights."""

from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from joblib import cpu_count

from tamp._workers import worker_pool
from tamp.data import generate_scenes
from tamp.fitting import PenaltyModel, save_model
from tamp.fitting.formulas import BEST, BUILT_IN, MONOTONE_TABLE
from tamp.fitting.grid import ApGrid
from tamp.perception.devices import resolve_device
from tamp.perception.levels import Receiver
from tamp.perception.weights import bundled_checkpoint
from tamp.pipeline.replaying.replayer import replay_all
from tamp.pipeline.run import run_pipeline
from tamp.pipeline.settings import PipelineSettings
from tamp.report.outcome import PipelineResult
from tamp.scheduler import RegionGroup, Scenario

# The weights were trained on seeds below 10. Intervals need five sequences or more.
_SCENES: dict[str, Any] = {"seed": 2025, "sequences": 5, "frames": 19, "traffic": "urban"}
_AGES_S = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0)  # dense where AP falls fastest
_THRESHOLDS = (0.03, 0.11, 0.18, 0.225, 0.255, 0.285)  # from all of the AP down to half of it
_SCALE = 0.1  # this small network's messages are about a tenth of the paper's
_RESAMPLES, _REPLAY_SEEDS, _LOAD_REGIONS = 100, 3, (6, 18, 36)  # fewer than `run`'s, for time
_MOST_WORKERS = 4


def run_demo(
    out: str | PathLike[str],
    *,
    model: str | None = None,
    device: str = "auto",
    scan_rate_hz: float | None = None,
    show_progress: bool = False,
) -> PipelineResult | None:
    """Generate synthetic scenes, and run the pipeline on them with real, coded messages.

    Args:
        out: The folder for everything; the scenes go into `out/scenes`.
        model: The formula to fit, as in `FitSettings`.
        device: auto, or a torch device.
        scan_rate_hz: Of the sensors that are replayed; 10 by default.
        show_progress: Report on standard error.

    Returns:
        What `run_pipeline` returns.
    """
    settings = PipelineSettings(
        receiver=Receiver.EDGE,
        device=device,
        codec="transform",
        thresholds=_THRESHOLDS,
        aoi_s=_AGES_S,
        resamples=_RESAMPLES,
        load_regions=_LOAD_REGIONS,
        model=model,
        scale=_SCALE,
        scan_rate_hz=scan_rate_hz,
        replay_seeds=_REPLAY_SEEDS,
    )
    resolve_device(device)
    # The network is too small to gain from threads, so whole steps run side by side.
    workers = worker_pool(min(cpu_count(), _MOST_WORKERS))
    # A formula that the user has registered is known to this process alone.
    map_jobs = workers.map if model in (None, BEST, *BUILT_IN) else map
    try:
        compiled = workers.submit(_compile_kernels)
        scenes = generate_scenes(Path(out, "scenes"), show_progress=False, **_SCENES)
        options: dict[str, Any] = {"show_progress": show_progress, "map_jobs": map_jobs}
        result = run_pipeline(scenes, bundled_checkpoint(), out, settings=settings, **options)
        compiled.result()
        return result
    finally:
        workers.shutdown(kill_workers=True)


def _compile_kernels() -> None:
    """Replay one parked car, which fills numba's cache on disk while the other workers detect."""
    grid = ApGrid((0.0, 0.1), (1.0, 2.0), ((0.8, 0.9), (0.0, 0.1)))
    model = PenaltyModel(name=MONOTONE_TABLE, table=grid, volume_range_mb=(1, 2), sensors=1)
    rows = [f"a,{step / 10},0,0,0,4,2,1.5,0,1,1" for step in range(30)]
    with TemporaryDirectory() as folder:
        boxes, group = Path(folder, "boxes.csv"), Path(folder, "model.json")
        boxes.write_text("\n".join(["sequence,time_s,x,y,z,l,w,h,yaw,score,track_id", *rows]))
        save_model(model, group)
        regions = (RegionGroup(model=group, count=2),)
        scenario = Scenario(regions=regions, slots=50, capacity=1, volumes=2, scan_rate_hz=10)
        replay_all(scenario, detections=boxes, truth=boxes, compensate="kalman", seeds=1)
