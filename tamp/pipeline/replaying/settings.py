"""Moved to `tamp.pipeline.settings`."""

from tamp.pipeline.settings import ReplaySettings

__all__ = ["ReplaySettings"]
