"""Penalty models of AP against age and volume: fitting them, and their files."""

from tamp.fitting.model import PenaltyModel
from tamp.fitting.model_file import load_model, save_model

__all__ = ["PenaltyModel", "load_model", "save_model"]
