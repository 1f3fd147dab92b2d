"""Moved to `checkpoint`."""

from tamp.perception.models.checkpoint import OWN_WEIGHTS as OWN_WEIGHTS
from tamp.perception.models.checkpoint import read_weights as read_weights
from tamp.perception.models.checkpoint import write_weights as write_weights
