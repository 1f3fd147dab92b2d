"""Replay: simulated schedules played over stored detections, to measure the AP they deliver."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tamp._errors import InputError, warn
from tamp._progress import progress
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.runs.folder import Run
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.player import Player
from tamp.pipeline.settings import ReplaySettings
from tamp.report.replays import ReplayResult
from tamp.scheduler import Scenario, load_scenario, simulate
from tamp.scheduler.simulator.simulation import PolicyChoice

_Runs = Run | str | Path | Iterable[Run | str | Path]


def replay(
    scenario: Scenario | str | Path,
    runs: _Runs = (),
    policy: PolicyChoice = "tamp",
    *,
    detections: str | Path | None = None,
    truth: str | Path | None = None,
    settings: ReplaySettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> ReplayResult:
    """Simulate a policy, and score what its tasks deliver against the recorded truth.

    The models steer the policy, and take no part in the scoring.

    Args:
        scenario: The system, or its TOML file. Each group plays the recorded scenario of its name.
        runs: One or more run folders.
        policy: As in `simulate`.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of true boxes that goes with `detections`.
        settings: The options of `simulate`, and how the boxes are scored.
        show_progress: Report on standard error.
        **options: Fields of `ReplaySettings`, which win over `settings`.

    Returns:
        The streaming AP, beside the simulated result of the same schedules.
    """
    settings = ReplaySettings.of(settings, options)
    player = _open(scenario, runs, detections, truth, settings)
    simulated = simulate(player.scenario, policy, settings=settings, show_progress=show_progress)
    with progress(f"Replaying {simulated.policy}", settings.seeds, show=show_progress) as advance:
        result = player.play(simulated, policy, advance)
    for message in result.warnings:
        warn(message)
    return result


def replay_all(
    scenario: Scenario | str | Path,
    runs: _Runs = (),
    *,
    detections: str | Path | None = None,
    truth: str | Path | None = None,
    settings: ReplaySettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> tuple[ReplayResult, ...]:
    """Replay every policy that `compare` simulates, on the same seeds and the same frames.

    Args:
        scenario: As in `replay`.
        runs: One or more run folders.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of true boxes that goes with `detections`.
        settings: The options of `compare`, and how the boxes are scored.
        show_progress: Report on standard error.
        **options: Fields of `ReplaySettings`, which win over `settings`.

    Returns:
        One result per policy. Warnings are not issued: each result lists its own.
    """
    settings = ReplaySettings.of(settings, options)
    return _open(scenario, runs, detections, truth, settings).play_all(show_progress)


def _open(
    scenario: Scenario | str | Path,
    runs: _Runs,
    detections: str | Path | None,
    truth: str | Path | None,
    settings: ReplaySettings,
) -> Player:
    system = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    listed = [runs] if isinstance(runs, Run | str | Path) else list(runs)
    if listed and detections is None and truth is None:
        recorded = read_runs(
            listed, scenario=settings.recorded_as, allow_incomplete=settings.allow_incomplete
        )
    elif not listed and detections is not None and truth is not None:
        recorded = read_box_files(Path(detections), Path(truth), settings.recorded_as)
    else:
        raise InputError("give either run folders, or both --detections and --truth")
    return Player(system, recorded, settings)
