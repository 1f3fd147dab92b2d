"""The parts of a fit's account, as cells and words for a terminal or a page."""

from tamp.fitting.candidates import Candidate

PARAMETER_HEADS = ("parameter", "value", "std. error", "95% interval", "remark")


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


def _shown(value: float | None, style: str) -> str:
    return "none" if value is None else format(value, style)
