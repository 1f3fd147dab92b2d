"""The HTML report: one file, with no script and nothing fetched from elsewhere."""

import base64
import struct
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.resources import files
from typing import Any

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from tamp import __version__
from tamp._files.atomic import write_text
from tamp.fitting import text as fit_text
from tamp.report import delivered, headline, outcome
from tamp.report.figures import style
from tamp.report.figures.birdseye import legend_figure, panel_figure
from tamp.report.figures.delivered import delivered_figure
from tamp.report.figures.fits import save_fit_figures
from tamp.report.figures.overview import measurement_figures, overview_figure, policies_figure
from tamp.report.html import tables as page_tables
from tamp.report.outcome import PipelineResult
from tamp.report.panels import FrameViews, Panel

_FIT_CAPTIONS = {
    "surface": "The fitted surface over the measured points",
    "age": "AP against age: points are measured, lines are fitted",
    "volume": "AP against volume: points are measured, lines are fitted",
    "residuals": "What the fit leaves unexplained",
}


@dataclass(frozen=True)
class _Image:
    source: str
    width: int
    height: int
    text: str

    @classmethod
    def of(cls, picture: Figure | bytes, text: str) -> "_Image":
        png = picture if isinstance(picture, bytes) else style.png_bytes(picture)
        width, height = struct.unpack(">II", png[16:24])
        return cls(f"data:image/png;base64,{base64.b64encode(png).decode()}", width, height, text)


def write_report(result: PipelineResult, views: Mapping[str, FrameViews | None]) -> None:
    """Write the report, the overview picture, and each fit's pictures beside its model.

    Args:
        result: What the pipeline found.
        views: Each scenario's frame; None where it could not be read.
    """
    names = list(result.summaries)
    overview = overview_figure(result, views[names[-1]])
    style.save(overview, (result.out / outcome.OVERVIEW).with_suffix(""), dpi=110)
    policies = None
    if result.comparison:
        figure = policies_figure(result.comparison, result.synthetic)
        policies = _Image.of(figure, "Simulated mean AP of each policy")

    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    folder = files("tamp.report.html")
    page = environment.from_string(folder.joinpath("page.html").read_text("utf-8")).render(
        css=folder.joinpath("page.css").read_text("utf-8"),
        result=result,
        dataset=result.dataset.resolve().name,
        made=f"tamp {__version__}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
        scenarios=[_scenario(result, name, views[name]) for name in names],
        tamp=result.policies.get("tamp"),
        scheduling=headline.scheduling_sentences(result),
        scale=headline.scale_sentence(result),
        cautions=delivered.caveats(result),
        answer=_answer(result),
        formula=delivered.formula_sentence(result),
        formula_table=delivered.formula_rows(result),
        measured=[_Image.of(figure, text) for text, figure in measurement_figures(result).items()],
        policies=policies,
        policy_rows=page_tables.policy_rows(result),
        system=page_tables.system_rows(result),
        protocol=page_tables.protocol_rows(result),
        parameter_heads=fit_text.PARAMETER_HEADS,
        quality_heads=fit_text.QUALITY_HEADS,
    )
    write_text(result.report, page)


def _answer(result: PipelineResult) -> dict[str, Any] | None:
    if not (replays := delivered.replayed(result)):
        return None
    about = "Replayed AP of each policy, with its simulated AP"
    return {
        "deliveries": replays,
        "words": {boxes: delivered.delivery_sentences(one) for boxes, one in replays.items()},
        "chart": _Image.of(delivered_figure(result), about),
        "gap": delivered.gap_sentence(result),
        "heads": delivered.POLICY_HEADS,
        "rows": delivered.policy_rows(result),
        "seeds": len(next(iter(replays.values())).best.ap_by_seed),
        "remarks": [
            f"{boxes} boxes: {text}"
            for boxes, delivery in replays.items()
            for text in dict.fromkeys(t for one in delivery.replays for t in one.row()["warnings"])
            if text not in delivery.notes
        ],
    }


def _scenario(result: PipelineResult, name: str, views: FrameViews | None) -> dict[str, Any]:
    fit = result.fits.get(name)
    pictures = save_fit_figures(fit, result.out / outcome.MODELS) if fit else []
    return {
        "name": name,
        "facts": result.table.protocol["scenarios"][name],
        "summary": result.summaries[name],
        "words": headline.perception_sentences(result.summaries[name]),
        "frame": views and views.by_volume[0].backdrop.title,
        "by_volume": views and _panels(views.by_volume),
        "by_age": views and _panels(views.by_age),
        "by_compensation": views and _panels(views.by_compensation),
        "compensated_frame": views and [one.backdrop.title for one in views.by_compensation][:1],
        "legend": views and _Image.of(legend_figure(views.by_volume), "Key to the pictures"),
        "tables": page_tables.ap_tables(result.summaries[name]),
        "fit": fit,
        "coverage": fit and fit.chosen and fit_text.coverage(fit.rows),
        "parameters": fit and fit_text.parameter_cells(fit.chosen),
        "quality": fit and fit_text.quality_cells(fit.candidates, fit.chosen),
        "fit_pictures": [
            _Image.of(path.read_bytes(), _FIT_CAPTIONS[path.stem.rpartition(".")[2]])
            for path in pictures
        ],
    }


def _panels(panels: list[Panel]) -> list[_Image]:
    return [_Image.of(panel_figure(one), f"{one.title}: {one.caption}") for one in panels]
