"""`tamp sweep`."""

import ast
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from tamp import InputError
from tamp._settings import Settings, option
from tamp.cli._options import Json, with_flags
from tamp.pipeline.settings import KeySweepSettings
from tamp.scheduler.settings import PolicySettings, SweepSettings

_VARY = "A key of the scenario, `regions`, or a policy's parameter, with its values."
_WORDS = {"true": True, "false": False, "none": None, "inf": float("inf")}


@dataclass(frozen=True, kw_only=True)
class _Sizes(Settings):
    """Two flags of `SweepSettings`, None unless they were typed."""

    slots: int | None = option(None, "")
    volumes: int | None = option(None, "")


@with_flags()
def command(
    scenario: Annotated[Path | None, typer.Argument(help="The scenario's TOML file.")] = None,
    runs: Annotated[list[Path] | None, typer.Argument(help="Run folders, to replay too.")] = None,
    *,
    out: Annotated[Path, typer.Option(help="Folder for the tables and figures.")],
    vary: Annotated[str | None, typer.Option(help=_VARY, metavar="KEY=A,B,...")] = None,
    choice: PolicySettings,
    detections: Annotated[
        Path | None, typer.Option(help="In place of runs, a CSV of any detector's boxes.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="The CSV of their ground truth.")] = None,
    models: Annotated[
        Path | None, typer.Option(help="For the paper's experiments: the folder `tamp fit` wrote.")
    ] = None,
    sizes: _Sizes,
    paper: SweepSettings,
    settings: KeySweepSettings,
    json: Json = False,
) -> None:
    """Run policies at each value of one key; or, with --models, the paper's nine experiments.

    Each point is saved as it ends, and the same command resumes.
    """
    options = [(group, spec) for group in (paper, settings, choice) for spec in fields(group)]
    given = {spec.name for group, spec in options if getattr(group, spec.name) != spec.default}
    inputs: dict[str, Any] = {"runs": runs or (), "detections": detections, "truth": truth}
    others = inputs | {"scenario": scenario, "vary": vary, "json": json}
    given |= {name for name, value in others.items() if value}
    of_paper = {"out", "models", *(spec.name for spec in fields(paper))}
    if stray := sorted(given - of_paper if models else given & {"scale", "coherence"}):
        raise InputError(f"{stray[0]}: is for a sweep {'without' if models else 'with'} --models")
    if models:
        from tamp.report.figures.sweeps import save_sweep_figures
        from tamp.scheduler import sweep

        tables = sweep(models, settings=paper, saved_in=out, show_progress=True)
        tables.write(out)
        save_sweep_figures(tables, out)
        print(f"{tables.claims_markdown()}\nTables and figures are in {out}")
        return
    if not (scenario and vary and "=" in vary):
        raise InputError("give a scenario and --vary KEY=A,B,..., or else --models")

    from tamp._files.atomic import json_text
    from tamp.pipeline.sweeping import sweep_key
    from tamp.report.latex import sweep_text
    from tamp.scheduler import load_scenario

    typed = {name: size for name, size in vars(sizes).items() if size is not None}
    key, _, values = vary.partition("=")
    result = sweep_key(
        *(load_scenario(scenario).replace(**typed), key.strip(), _values(values), choice.policy),
        **inputs,
        out=out,
        settings=settings,
        show_progress=True,
    )
    print(json_text(result.to_dict()) if json else f"{sweep_text(result)}\nFiles are in {out}")


def _values(text: str) -> list[Any]:
    """Numbers, pairs like [1,20], true, false, none, or words."""
    with suppress(ValueError, SyntaxError):
        return list(ast.literal_eval(f"[{text}]"))
    words = [word.strip() for word in text.split(",") if word.strip()]
    if len(words) > 1:
        return [value for word in words for value in _values(word)]
    return [_WORDS.get(word.lower(), word) for word in words]
