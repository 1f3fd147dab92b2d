"""`tamp table`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tamp import InputError
from tamp._units import BYTES_PER_MEGABIT
from tamp.cli._options import with_flags
from tamp.perception.evaluation.settings import TableSettings

if TYPE_CHECKING:
    from tamp.perception import ApTable

_AGES_SHOWN = 11
_SPREAD = (
    "Sequences differ most at {aoi_s:g} s, at the largest volume: {lowest:.3f} ({lowest_sequence}) "
    "to {highest:.3f} ({highest_sequence}); mean {mean:.3f}, pooled {pooled:.3f}"
)


@with_flags()
def command(
    out: Annotated[Path, typer.Option(help="The CSV file to write; side files go beside it.")],
    runs: Annotated[list[Path] | None, typer.Argument(help="Run folders of `tamp infer`.")] = None,
    detections: Annotated[
        Path | None, typer.Option(help="Instead of runs: any detector's boxes as CSV.")
    ] = None,
    truth: Annotated[Path | None, typer.Option(help="The true boxes for --detections.")] = None,
    *,
    settings: TableSettings,
    scenario: Annotated[
        str | None, typer.Option(help="The scenario to keep, or a name for --detections.")
    ] = None,
    allow_incomplete: Annotated[
        bool, typer.Option("--allow-incomplete", help="Score the finished frames of a run.")
    ] = False,
) -> None:
    """Measure AP at each volume and age."""
    from tamp.perception import ap_table, ap_table_from_boxes

    if runs and detections is None and truth is None:
        measure = partial(ap_table, runs, allow_incomplete=allow_incomplete)
    elif not runs and detections is not None and truth is not None:
        if out.resolve() in (detections.resolve(), truth.resolve()):
            raise InputError(f"{out}: is an input; name another file to write")
        measure = partial(ap_table_from_boxes, detections, truth)
    else:
        raise InputError("give either run folders, or both --detections and --truth")
    table = measure(settings=settings, scenario=scenario, show_progress=True)
    table.write(out)
    _print_summary(table)
    print(f"{out}: {len(table.rows)} rows")


def _print_summary(table: "ApTable") -> None:
    import numpy as np

    for name, facts in table.protocol["scenarios"].items():
        rows = table.rows[table.rows["scenario"] == name]
        ages_s = rows["aoi_s"].unique()
        tenths = np.flatnonzero(ages_s.round(1) == ages_s)
        shown = tenths if len(tenths) >= _AGES_SHOWN else np.arange(len(ages_s))
        shown = shown[np.unique(np.linspace(0, len(shown) - 1, _AGES_SHOWN).round().astype(int))]
        remarks = {
            "synthetic": facts["synthetic"],
            "no fusion": facts.get("no_fusion"),
            "tracked, against later labels": table.protocol["compensate"] != "none",
            "aged in the world frame": facts["aged_in"] == "world",
        }
        origin = "".join(f" ({remark})" for remark, holds in remarks.items() if holds)
        scored = f"{rows['frames'].max()} of {facts['frames']} frames scored"
        print(f"{name}{origin}: AP@0.5 by age in seconds, {scored}")
        print(f"{'threshold':>10} {'Mb':>18}", *(f"{age:>5g}" for age in ages_s[shown]))
        for start in range(0, len(rows), len(ages_s)):
            level = rows.iloc[start + shown]
            threshold, sent = level.iloc[0][["threshold", "volume_bytes"]]
            volume = f"{sent / BYTES_PER_MEGABIT:.4g}"
            if facts.get("codec"):
                volume += f" ({sent / 1000:.1f} kB)"
            lines = {f"{threshold:>10.4g} {volume:>18}": level["ap_50"]}
            for column in level.filter(regex="^ap_50_.*_m$"):
                lines[f"{column.removeprefix('ap_50_').replace('_', ' '):>29}"] = level[column]
            for head, ap in lines.items():
                print(" ".join([head, *(f"{value:5.3f}" for value in ap)]).replace("nan", "  -"))
        if spread := facts["sequence_ap_50"]:
            widest = max(spread, key=lambda ap: ap["highest"] - ap["lowest"])
            print(_SPREAD.format(**widest))
