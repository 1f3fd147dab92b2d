"""Figures, the HTML report, and the whole pipeline that leads to it."""

from typing import TYPE_CHECKING

from tamp._lazy import lazy_exports

if TYPE_CHECKING:
    from tamp.report.fit_figures import save_fit_figures
else:
    __getattr__ = lazy_exports(__name__, {"fit_figures": ["save_fit_figures"]})

__all__ = ["save_fit_figures"]
