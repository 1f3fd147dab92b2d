"""`replay` and `replay_all`: from files to results."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tamp._errors import InputError, warn
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.runs.folder import Run
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.replaying.replayer import Replayer
from tamp.pipeline.replaying.settings import ReplaySettings
from tamp.report.replays import ReplayResult, merged_warnings
from tamp.scheduler import Scenario, load_scenario
from tamp.scheduler.policies import PolicyChoice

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
        policy: As in `simulate`, or `scene-planner`. One of your own sees each region's tracks.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of true boxes that goes with `detections`.
        settings: The options of `simulate`, and how the boxes are scored.
        show_progress: Report on standard error.
        **options: Fields of `ReplaySettings`, which win over `settings`.

    Returns:
        The streaming AP, beside the simulated result of the same schedules.

    Example:
        >>> result = replay("road.toml", "run", "scene-planner", compensate="kalman", seeds=3)
        >>> print(result.assumptions, result.streaming_ap, result.simulated.mean_ap)
    """
    settings = ReplaySettings.of(settings, options)
    system = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    system = system.with_settings(settings).with_channel(settings)
    replayer = Replayer(open_recordings(runs, detections, truth, settings), settings)
    result = replayer.play(system, policy, None, settings.volume_mb, show_progress=show_progress)
    for message in merged_warnings([result]):
        warn(message)
    return result


def replay_all(
    scenario: Scenario | str | Path,
    runs: _Runs = (),
    *,
    policies: Iterable[PolicyChoice] = ("all",),
    detections: str | Path | None = None,
    truth: str | Path | None = None,
    settings: ReplaySettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> tuple[ReplayResult, ...]:
    """Replay several policies on the same seeds and the same frames.

    Args:
        scenario: As in `replay`.
        runs: One or more run folders.
        policies: Each as in `replay`. `all` includes `scene-planner` if the boxes are tracked.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of true boxes that goes with `detections`.
        settings: The options of `compare`, and how the boxes are scored.
        show_progress: Report on standard error.
        **options: Fields of `ReplaySettings`, which win over `settings`.

    Returns:
        One result per policy, with its lead over the best baseline among them. Warnings are not
        issued: each result lists its own.
    """
    settings = ReplaySettings.of(settings, options)
    system = scenario if isinstance(scenario, Scenario) else load_scenario(scenario)
    system = system.with_settings(settings).with_channel(settings)
    replayer = Replayer(open_recordings(runs, detections, truth, settings), settings)
    listed = [policies] if isinstance(policies, str) else policies
    return replayer.play_all(system, listed, show_progress=show_progress)


def open_recordings(
    runs: _Runs, detections: str | Path | None, truth: str | Path | None, settings: ReplaySettings
) -> list[RecordedScenario]:
    """Read either run folders, or two box files."""
    listed = [runs] if isinstance(runs, Run | str | Path) else list(runs)
    if listed and detections is None and truth is None:
        return read_runs(
            listed, scenario=settings.recorded_as, allow_incomplete=settings.allow_incomplete
        )
    if not listed and detections is not None and truth is not None:
        return read_box_files(Path(detections), Path(truth), settings.recorded_as)
    raise InputError("give either run folders, or both --detections and --truth")
