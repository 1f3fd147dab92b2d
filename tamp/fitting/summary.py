"""A fit as plain text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from tamp._text import text_table

if TYPE_CHECKING:
    from tamp.fitting.results import Fit

PARAMETER_HEADS = ("parameter", "value", "std. error", "95% interval", "remark")
QUALITY_HEADS = ("model", "RMSE", "R²", "largest error", "level left out")


def parameter_cells(fit: Fit) -> list[tuple[str, ...]]:
    """One row under `PARAMETER_HEADS` per parameter of the chosen model."""
    return [
        (
            name,
            f"{found.value:.5g}",
            _shown(found.stderr, ".2g"),
            "{:.4g} to {:.4g}".format(*found.interval) if found.interval else "none",
            found.remark,
        )
        for name, found in (fit.chosen.estimates if fit.chosen else {}).items()
    ]


def quality_cells(fit: Fit) -> list[tuple[str, ...]]:
    """One row under `QUALITY_HEADS` per candidate."""
    return [
        (
            one.name + " (chosen)" * (one is fit.chosen),
            *(
                _shown(value, ".4f")
                for value in (
                    one.quality.rmse,
                    one.quality.r_squared,
                    one.quality.largest_error,
                    one.quality.held_out_rmse,
                )
            ),
        )
        for one in fit.candidates
    ]


def coverage(fit: Fit) -> str:
    """The rows that were fitted, in words."""

    def span(column: str, unit: str) -> str:
        low, high = fit.rows[column].min(), fit.rows[column].max()
        return f"{low:.4g} {unit}" if low == high else f"{low:.4g} to {high:.4g} {unit}"

    volumes = span("volume_mb", "Mb") if fit.rows["volume_mb"].notna().any() else "unknown"
    return f"{len(fit.rows)} rows, age {span('aoi_s', 's')}, volume {volumes}"


def summarise(fit: Fit, *, with_warnings: bool = True) -> str:
    scenario = "".join(letter if letter.isprintable() else " " for letter in fit.scenario)
    title = scenario + " (synthetic data)" * fit.synthetic
    if fit.chosen is None:
        lines = [f"{title}: nothing fitted"]
    else:
        only = "" if fit.model else f"{fit.kind.replace('-', ' ')} only, "
        lines = [
            f"{title}: {only}{fit.chosen.name}, {fit.choice}",
            f"  AP@{fit.iou:g} = {fit.chosen.equation}",
            f"  with h the age in seconds and x = log2(bytes); {coverage(fit)}",
            *_table(PARAMETER_HEADS, parameter_cells(fit)),
            *_table(QUALITY_HEADS, quality_cells(fit)),
            "",
        ]
    lines += [f"  note: {note}" for note in fit.notes]
    lines += [f"  warning: {warning}" for warning in fit.warnings if with_warnings]
    return "\n".join(lines).rstrip()


def _shown(value: float | None, style: str) -> str:
    return "none" if value is None else format(value, style)


def _table(heads: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    return ["", text_table([heads, *rows])] if rows else []
