"""The HTML report: one file, with no script and nothing fetched from elsewhere."""

import base64
import struct
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib.resources import files

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from tamp import __version__
from tamp._files.atomic import write_text
from tamp.fitting.results import parameter_table
from tamp.report import outcome, replays, tables
from tamp.report.figures import birdseye, fits, overview, style
from tamp.report.outcome import Delivery, PipelineResult
from tamp.scheduler.results import merged_warnings


def write_report(result: PipelineResult, panels: Mapping[str, Sequence[birdseye.Panel]]) -> None:
    """Write the report and the overview picture. `panels` show one frame of each scenario."""
    *_, last_panels = panels.values()
    figure = overview.overview_figure(result, last_panels)
    style.save(figure, (result.out / outcome.OVERVIEW).with_suffix(""), dpi=110)

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    folder = files("tamp.report.html")
    page = environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        css=folder.joinpath("page.css").read_text("utf-8"),
        made=f"tamp {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        result=result,
        dataset=result.dataset.resolve().name,
        panels=panels,
        loads={f"{regions} regions": found for regions, found in result.load.items()},
        # Every formula was tried on the stale table.
        drawn_fits=result.deliveries.get(outcome.STALE, Delivery()).fits or result.fits,
        tables=tables,
        overview=overview,
        replayed=outcome.replayed,
        replay_rows=replays.replay_rows,
        merged_warnings=merged_warnings,
        parameter_table=parameter_table,
        embedded=_embedded,
        panel_figure=birdseye.panel_figure,
        best_formula_figure=fits.best_formula_figure,
    )
    write_text(result.report, page)


def _embedded(figure: Figure) -> tuple[str, int, int]:
    """A PNG as a data URL, and its width and height in pixels."""
    png = style.render(figure)
    width, height = struct.unpack(">II", png[16:24])
    return f"data:image/png;base64,{base64.b64encode(png).decode()}", width, height
