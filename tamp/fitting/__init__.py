"""Penalty models of AP against age and volume: fitting them, and their files."""

from typing import TYPE_CHECKING

from tamp._lazy import lazy_exports
from tamp.fitting.model import PenaltyModel
from tamp.fitting.model_file import load_model, save_model

if TYPE_CHECKING:
    from tamp.fitting.fit import fit_table
    from tamp.fitting.quality import Quality
    from tamp.fitting.results import Candidate, Fit
    from tamp.fitting.uncertainty import Estimate
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "fit": ["fit_table"],
            "quality": ["Quality"],
            "results": ["Candidate", "Fit"],
            "uncertainty": ["Estimate"],
        },
    )

__all__ = [
    "Candidate",
    "Estimate",
    "Fit",
    "PenaltyModel",
    "Quality",
    "fit_table",
    "load_model",
    "save_model",
]
