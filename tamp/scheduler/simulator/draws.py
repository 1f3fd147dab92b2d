"""Moved to `tamp.scheduler.draws`."""

from tamp.scheduler.draws import stream_of, uniforms

__all__ = ["stream_of", "uniforms"]
