"""Moved to `stages`."""

from tamp.perception.models.stages import POINT_FEATURES as POINT_FEATURES
from tamp.perception.models.stages import Pillars as Pillars
from tamp.perception.models.stages import make_pillars as make_pillars
