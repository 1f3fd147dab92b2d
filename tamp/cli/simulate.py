"""`tamp simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from tamp import InputError
from tamp.cli._options import Json


def command(
    scenario: Annotated[Path, typer.Argument(help="The scenario's TOML file.")],
    policy: Annotated[
        str,
        typer.Option(
            help="tamp, tamp-monotone, tamp-definition, planner, age-prio, rate-prio, gea, "
            "max-weight; all, to compare them; or FILE.py:CLASS for your own."
        ),
    ] = "tamp",
    volume_mb: Annotated[
        float | None, typer.Option(help="A baseline's fixed volume. [default: its best]")
    ] = None,
    seeds: Annotated[int, typer.Option(help="How many runs to average.")] = 20,
    first_seed: Annotated[int, typer.Option(help="The seed of the first run.")] = 0,
    floor_ap: Annotated[
        float | None, typer.Option(help="The least AP that the planner gives any region.")
    ] = None,
    with_bound: Annotated[
        bool, typer.Option("--bound", help="Also say how close the policy is to the bound.")
    ] = False,
    trace: Annotated[
        Path | None, typer.Option(help="Write every slot of the first run to this CSV file.")
    ] = None,
    json: Json = False,
) -> None:
    """Simulate a scheduling policy on a scenario."""
    from tamp import scheduler
    from tamp._errors import warn
    from tamp._files.atomic import json_text
    from tamp.scheduler.policies.own import policy_from_text
    from tamp.scheduler.text import describe_comparison, describe_result

    system, chosen = scheduler.load_scenario(scenario), policy_from_text(policy)
    if floor_ap is not None:
        system = system.replace(floor_ap=floor_ap)
    if chosen == "all":
        if trace:
            raise InputError("--trace follows one policy; name it with --policy")
        presets_mb = [] if volume_mb is None else [volume_mb]
        comparison = scheduler.compare(
            system, seeds=seeds, first_seed=first_seed, volumes_mb=presets_mb, show_progress=True
        )
        for message in (text for result in comparison.results for text in result.warnings):
            warn(message)
        print(json_text(comparison.to_dict()) if json else describe_comparison(comparison))
        return

    result = scheduler.simulate(
        system,
        chosen,
        volume_mb=volume_mb,
        seeds=seeds,
        first_seed=first_seed,
        trace=trace is not None,
        show_progress=True,
    )
    keys, ceiling = result.to_dict(), None
    if with_bound:
        from tamp.scheduler.experiments.comparison import share_of_bound

        ceiling = scheduler.bound(
            system,
            any_volume=not isinstance(chosen, str),
            extra_volumes_mb=[result.volume_mb] if result.volume_mb else [],
        )
        keys["upper_bound_ap"] = ceiling.upper_bound_ap
        keys["share_of_bound"] = share_of_bound(result, ceiling)
    print(json_text(keys) if json else describe_result(result, ceiling))
    if trace:
        from tamp._files.tables import write_csv

        write_csv(trace, result.trace)
