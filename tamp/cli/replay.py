"""`tamp replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tamp.cli._options import Json, with_flags
from tamp.pipeline.settings import ReplaySettings
from tamp.scheduler.settings import PolicySettings


@with_flags()
def command(
    scenario: Annotated[Path, typer.Argument(help="The scenario's TOML file.")],
    runs: Annotated[list[Path] | None, typer.Argument(help="Run folders.")] = None,
    *,
    detections: Annotated[
        Path | None, typer.Option(help="In place of runs, a CSV of any detector's boxes.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="The CSV of true boxes for those.")] = None,
    choice: PolicySettings,
    settings: ReplaySettings,
    json: Json = False,
) -> None:
    """Play a policy's schedule over stored detections, and measure the AP it delivers."""
    from tamp._errors import warn
    from tamp._files.atomic import json_text
    from tamp.pipeline import replay, replay_all
    from tamp.report.replays import merged_warnings, replays_dict, replays_text

    given: dict[str, Any] = {"detections": detections, "truth": truth, "settings": settings}
    given["show_progress"] = True
    if len(choice.policy) != 1 or choice.policy[0].strip().lower() == "all":
        results = replay_all(scenario, runs or (), policies=choice.policy, **given)
        keys = replays_dict(results)
        for message in merged_warnings(results):
            warn(message)
    else:
        results = (replay(scenario, runs or (), choice.policy[0], **given),)
        keys = results[0].to_dict()
    print(json_text(keys) if json else replays_text(results))
