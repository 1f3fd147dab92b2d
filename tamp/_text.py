"""Text for people: aligned tables, volumes, and the mark on synthetic results."""

import math
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

_NEVER_WRAP = 1_000_000


def text_table(rows: Iterable[Sequence[str]]) -> str:
    """Align cells in columns, by their width on screen."""
    table = Table.grid(padding=(0, 2))
    for row in rows:
        table.add_row(*(Text(cell if cell.isprintable() else repr(cell)) for cell in row))
    lines = Console(width=_NEVER_WRAP).render_lines(table, pad=False)
    return "\n".join(f"  {''.join(part.text for part in line)}".rstrip() for line in lines)


def megabits(volume_mb: float) -> str:
    """A volume in Mb for people: three significant digits, or the whole number."""
    if math.isnan(volume_mb):
        return "unknown"
    return f"{volume_mb:,.0f}" if volume_mb >= 100 else f"{volume_mb:.3g}"


def synthetic_mark(synthetic: bool) -> str:
    """The words that follow a title whose numbers come from generated scenes."""
    return " (synthetic)" if synthetic else ""
