"""`tamp simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp import InputError
from tamp.cli._options import Json, with_flags
from tamp.scheduler.settings import ChannelSettings, PolicySettings, SimulationSettings


@with_flags()
def command(
    scenario: Annotated[Path, typer.Argument(help="The scenario's TOML file.")],
    choice: PolicySettings,
    settings: SimulationSettings,
    channel: ChannelSettings,
    with_bound: Annotated[
        bool, typer.Option("--bound", help="Also say how close the policy is to the bound.")
    ] = False,
    trace: Annotated[
        Path | None, typer.Option(help="Write every slot of the first run to this CSV file.")
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw five seconds of the first run to this PNG, PDF or SVG file."),
    ] = None,
    json: Json = False,
) -> None:
    """Simulate scheduling policies on a scenario."""
    from tamp import scheduler
    from tamp._errors import warn
    from tamp._files.atomic import json_text
    from tamp.scheduler.policies import expand_policies
    from tamp.scheduler.relaxation.dual import bound_keys, why_no_bound
    from tamp.scheduler.results import merged_warnings
    from tamp.scheduler.simulator.simulation import covering_bound, share_of_bound
    from tamp.scheduler.text import describe_comparison, describe_result

    system = scheduler.load_scenario(scenario).with_channel(channel)
    (policy, *others), left_out = expand_policies(choice.policy, system)
    if others or left_out:
        if trace or plot:
            flag = "--trace" if trace else "--plot"
            raise InputError(f"{flag} follows one policy; name it with --policy")
        with_bound |= "all" in map(str.lower, choice.policy)
        comparison = scheduler.compare(
            system,
            settings=settings,
            policies=choice.policy,
            with_bound=with_bound,
            show_progress=True,
        )
        for message in merged_warnings(comparison.results):
            warn(message)
        print(json_text(comparison.to_dict()) if json else describe_comparison(comparison))
        return

    if plot:
        from tamp.report.figures import style, timeline

        style.file_format(plot)
    result = scheduler.simulate(
        system, policy, settings=settings, trace=bool(trace or plot), show_progress=True
    )
    if trace:
        from tamp._files.tables import write_csv

        write_csv(trace, result.trace)
    if plot:
        timeline.save_timeline(result, plot)
    keys, ceiling = result.to_dict(), None
    if with_bound:
        if reason := why_no_bound(system):
            warn(reason)
        ceiling = covering_bound(result.scenario, [policy], [result.volume_mb])
        keys |= bound_keys(system, ceiling) | {"share_of_bound": share_of_bound(result, ceiling)}
    print(json_text(keys) if json else describe_result(result, ceiling))
