"""Moved to `boxes`."""

from tamp.perception.models.boxes import suppress as suppress
