"""Moved to `method`."""

from tamp.perception.models.method import FeatureFusion as FeatureFusion
from tamp.perception.models.method import resize_masks as resize_masks
