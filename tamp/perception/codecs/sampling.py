"""Moved to `base`."""

from tamp.perception.codecs.base import calibration_samples as calibration_samples
