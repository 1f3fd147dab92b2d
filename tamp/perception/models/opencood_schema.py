"""Moved to `config`."""

from tamp.perception.models.config import value_at as value_at
