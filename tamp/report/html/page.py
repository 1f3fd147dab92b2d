"""The HTML report: one file, with no script and nothing fetched from elsewhere."""

import base64
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.resources import files

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from tamp import __version__
from tamp._files.atomic import write_text
from tamp.fitting.results import parameter_table
from tamp.report import headline, outcome
from tamp.report.figures import style
from tamp.report.figures.birdseye import panel_figure
from tamp.report.figures.fits import best_formula_figure
from tamp.report.figures.overview import load_figure, measurement_figures, overview_figure
from tamp.report.html import tables
from tamp.report.outcome import PipelineResult
from tamp.report.panels import Panel
from tamp.scheduler.results import merged_warnings


@dataclass(frozen=True)
class _Image:
    source: str
    width: int
    height: int
    text: str

    @classmethod
    def of(cls, figure: Figure, text: str) -> "_Image":
        png = style.png_bytes(figure)
        width, height = struct.unpack(">II", png[16:24])
        return cls(f"data:image/png;base64,{base64.b64encode(png).decode()}", width, height, text)


def write_report(result: PipelineResult, panels: Mapping[str, Sequence[Panel]]) -> None:
    """Write the report and the overview picture. `panels` show one frame of each scenario."""
    *_, last_panels = panels.values()
    overview = overview_figure(result, last_panels)
    style.save(overview, (result.out / outcome.OVERVIEW).with_suffix(""), dpi=110)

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
        headline=headline,
        tables=tables,
        replayed=outcome.replayed,
        merged_warnings=merged_warnings,
        parameter_table=parameter_table,
        picture=_Image.of,
        panel_figure=panel_figure,
        load_figure=load_figure,
        measurement_figures=measurement_figures,
        best_formula_figure=best_formula_figure,
    )
    write_text(result.report, page)
