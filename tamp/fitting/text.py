"""The parts of a fit's account, as cells and words for a terminal or a page."""

from collections.abc import Sequence

import pandas as pd

from tamp.fitting.candidates import Candidate

PARAMETER_HEADS = ("parameter", "value", "std. error", "95% interval", "remark")
QUALITY_HEADS = ("model", "RMSE", "R²", "largest error", "level left out")


def parameter_cells(chosen: Candidate | None) -> list[tuple[str, ...]]:
    """Tabulate a model's parameters."""
    return [
        (
            name,
            f"{found.value:.5g}",
            _shown(found.stderr, ".2g"),
            "{:.4g} to {:.4g}".format(*found.interval) if found.interval else "none",
            found.remark,
        )
        for name, found in (chosen.estimates if chosen else {}).items()
    ]


def quality_cells(candidates: Sequence[Candidate], chosen: Candidate | None) -> list[list[str]]:
    """Set models side by side."""
    errors = ("rmse", "r_squared", "largest_error", "held_out_rmse")
    return [
        [f"{candidate.name} (chosen)" if candidate is chosen else candidate.name]
        + [_shown(getattr(candidate.quality, name), ".4f") for name in errors]
        for candidate in candidates
    ]


def coverage(rows: pd.DataFrame) -> str:
    """Say what a fit covers."""

    def span(column: str, unit: str) -> str:
        low, high = rows[column].min(), rows[column].max()
        return f"{low:.4g} {unit}" if low == high else f"{low:.4g} to {high:.4g} {unit}"

    volumes = span("volume_mb", "Mb") if rows["volume_mb"].notna().any() else "unknown"
    return f"{len(rows)} rows, age {span('aoi_s', 's')}, volume {volumes}"


def _shown(value: float | None, style: str) -> str:
    return "none" if value is None else format(value, style)
