"""The AP table of run folders."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tamp._errors import InputError
from tamp.perception.evaluation.settings import TableSettings
from tamp.perception.evaluation.table import ApTable, score_scenarios
from tamp.perception.runs.folder import Run, method_title
from tamp.perception.runs.merge import read_runs


def ap_table(
    runs: Run | str | Path | Iterable[Run | str | Path],
    *,
    settings: TableSettings | None = None,
    scenario: str | None = None,
    allow_incomplete: bool = False,
    show_progress: bool = False,
    **options: Any,
) -> ApTable:
    """Measure AP at each volume and age.

    Args:
        runs: One or more run folders, all of one method, which are pooled by scenario.
        settings: How to score. An age that no frame can serve is an error if it was asked for;
            a default age is left out with a warning.
        scenario: The one to keep; None for all.
        allow_incomplete: Score the frames that have every level, where some do not.
        show_progress: Draw a bar on standard error.
        **options: Fields of `TableSettings`, which win over `settings`.

    Returns:
        One row per scenario, level and age.

    Example:
        >>> ap_table("run", aoi_s=[0, 0.1, 0.3]).write("ap_table.csv")
    """
    settings = TableSettings.of(settings, options)
    scenarios = read_runs(runs, scenario=scenario, allow_incomplete=allow_incomplete)
    methods = {
        method_title(each.provenance["method"], each.provenance["no_fusion"]): each.source
        for each in scenarios
    }
    if len(methods) > 1:
        each = " and ".join(f"{source} is of {method}" for method, source in methods.items())
        raise InputError(
            f"a table is of one method, but {each}. Make a table for each, or use `tamp compare`"
        )
    return score_scenarios(scenarios, settings, show_progress)
