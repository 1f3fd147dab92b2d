"""Moved to `registry`."""

from tamp.perception.models.registry import network_config as network_config
