"""Moved to `geometry`."""

from tamp.data.geometry import from_zyx_radians as from_zyx_radians
