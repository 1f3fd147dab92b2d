"""Moved to `checkpoint`."""

from tamp.perception.models.checkpoint import CONFIG as CONFIG
from tamp.perception.models.checkpoint import find_weights as find_weights
from tamp.perception.models.checkpoint import some_names as some_names
