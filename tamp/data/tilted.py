"""Moved to `geometry`."""

from tamp.data.geometry import move_tilted

__all__ = ["move_tilted"]
