"""The whole pipeline on freshly generated scenes, with the bundled weights."""

from os import PathLike
from pathlib import Path

import torch

from tamp.data import generate_scenes, open_dataset
from tamp.perception.devices import resolve_device
from tamp.perception.levels import Receiver
from tamp.perception.weights import bundled_checkpoint
from tamp.pipeline.run import load_models, run_steps
from tamp.pipeline.second_process import in_this_process, second_process
from tamp.pipeline.settings import PipelineSettings
from tamp.report.outcome import PipelineResult

# The weights were trained on seeds below 10. Intervals need five sequences or more.
_SEED, _SEQUENCES, _FRAMES = 2025, 5, 10
_AGES_S = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0)  # dense where AP falls fastest
_SCALE = 0.1  # the paper's tasks of 8 and 14 Mb become what this network needs for its full AP
_REPLAY_SEEDS = 3


def run_demo(
    out: str | PathLike[str],
    *,
    model: str | None = None,
    device: str = "auto",
    show_progress: bool = False,
) -> PipelineResult | None:
    """Generate synthetic scenes, and run the pipeline on them with the `edge` receiver.

    Args:
        out: The folder for everything; the scenes go into `out/scenes`.
        model: The formula to fit, as in `FitSettings`.
        device: auto, or a torch device.
        show_progress: Report on standard error.

    Returns:
        What `run_pipeline` returns.
    """
    settings = PipelineSettings(
        receiver=Receiver.EDGE,
        device=device,
        aoi_s=_AGES_S,
        model=model,
        scale=_SCALE,
        replay_seeds=_REPLAY_SEEDS,
    )
    resolve_device(device)
    out, show = Path(out), show_progress
    # The network is too small to gain much from threads, and on a busy machine their waiting
    # for each other makes the demo several times slower.
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with second_process() as start:
            scenes = generate_scenes(
                out / "scenes", seed=_SEED, sequences=_SEQUENCES, frames=_FRAMES, show_progress=show
            )
            dataset = open_dataset(scenes)
            models = load_models(dataset, bundled_checkpoint())
            # A formula that the user has registered is known to this process alone.
            return run_steps(
                dataset, models, out, settings, show, in_this_process if model else start
            )
    finally:
        torch.set_num_threads(threads)
