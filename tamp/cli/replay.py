"""`tamp replay`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tamp.cli._options import Json
from tamp.cli._settings import with_flags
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
    from tamp.report.replays import replays_dict, replays_text
    from tamp.scheduler.policies.own import policy_from_text

    policy = policy_from_text(choice.policy)
    given: dict[str, Any] = {"detections": detections, "truth": truth, "settings": settings}
    if policy == "all":
        results = replay_all(scenario, runs or (), show_progress=True, **given)
        for message in dict.fromkeys(text for one in results for text in one.row()["warnings"]):
            warn(message)
        keys = replays_dict(results)
    else:
        results = (replay(scenario, runs or (), policy, show_progress=True, **given),)
        keys = results[0].to_dict()
    print(json_text(keys) if json else replays_text(results))
