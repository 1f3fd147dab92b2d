"""Moved to `levels`."""

from tamp.perception.levels import DetectorSettings as DetectorSettings
from tamp.perception.levels import LevelSettings as LevelSettings
