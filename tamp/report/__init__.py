"""Figures, the HTML report, and the whole pipeline that leads to it."""

from typing import TYPE_CHECKING

from tamp._lazy import lazy_exports

if TYPE_CHECKING:
    from tamp.report.demo import run_demo
    from tamp.report.fit_figures import save_fit_figures
    from tamp.report.outcome import PipelineResult
    from tamp.report.pipeline import run_pipeline
    from tamp.report.sweep_figures import save_sweep_figures
    from tamp.report.viewing import view
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "demo": ["run_demo"],
            "fit_figures": ["save_fit_figures"],
            "outcome": ["PipelineResult"],
            "pipeline": ["run_pipeline"],
            "sweep_figures": ["save_sweep_figures"],
            "viewing": ["view"],
        },
    )

__all__ = [
    "PipelineResult",
    "run_demo",
    "run_pipeline",
    "save_fit_figures",
    "save_sweep_figures",
    "view",
]
