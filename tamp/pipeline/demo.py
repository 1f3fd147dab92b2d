"""The whole pipeline on freshly generated scenes, with the bundled weights."""

from os import PathLike
from pathlib import Path

import torch

from tamp.data import generate_scenes
from tamp.perception.devices import resolve_device
from tamp.perception.levels import Receiver
from tamp.perception.weights import bundled_checkpoint
from tamp.pipeline.precompile import compiling_ahead
from tamp.pipeline.run import run_pipeline
from tamp.pipeline.settings import PipelineSettings
from tamp.report.outcome import PipelineResult

# The weights were trained on seeds below 10. Intervals need five sequences or more.
_SEED, _SEQUENCES, _FRAMES = 2025, 5, 10
_AGES_S = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0)  # dense where AP falls fastest
_SCALE = 0.1  # the paper's tasks of 8 and 14 Mb become what this network needs for its full AP


def run_demo(
    out: str | PathLike[str],
    *,
    model: str | None = None,
    device: str = "auto",
    show_progress: bool = False,
) -> PipelineResult | None:
    """Generate synthetic scenes, and call `run_pipeline` on them with the `edge` receiver.

    Args:
        out: The folder for everything; the scenes go into `out/scenes`.
        model: The formula to fit, as in `FitSettings`.
        device: auto, or a torch device.
        show_progress: Report on standard error.

    Returns:
        What `run_pipeline` returns.
    """
    settings = PipelineSettings(
        receiver=Receiver.EDGE, device=device, aoi_s=_AGES_S, model=model, scale=_SCALE
    )
    resolve_device(device)
    with compiling_ahead():
        return _run(Path(out), settings, show_progress)


def _run(out: Path, settings: PipelineSettings, show_progress: bool) -> PipelineResult | None:
    scenes = generate_scenes(
        out / "scenes",
        seed=_SEED,
        sequences=_SEQUENCES,
        frames=_FRAMES,
        show_progress=show_progress,
    )
    # The network is too small to gain much from threads, and on a busy machine their waiting
    # for each other makes the demo several times slower.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return run_pipeline(
            scenes, bundled_checkpoint(), out, settings=settings, show_progress=show_progress
        )
    finally:
        torch.set_num_threads(threads)
