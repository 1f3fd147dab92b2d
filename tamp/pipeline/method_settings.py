"""The options of a comparison of methods."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import option
from tamp._units import BYTES_PER_MEGABIT
from tamp.perception.evaluation.settings import TableSettings


@dataclass(frozen=True, kw_only=True)
class MethodComparisonSettings(TableSettings):
    """How runs are scored, and the link over which their bytes would travel."""

    at_aoi_s: float = option(0.1, "The age at which to draw AP against volume.", flag="--at-aoi")
    rate_mbps: float = option(100.0, "The link's rate in Mbit/s, shared by the sensors that send.")
    compression: float = option(1.0, "Divides the bytes of every method that has no codec.")
    method_compression: Mapping[str, float] | None = option(None, "Methods' own, by their names.")
    processing_ms: float = option(0.0, "Adds to every method's age on the link.")
    iou: float = option(0.5, "Which AP to show: 0.3, 0.5 or 0.7.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("at_aoi_s", "rate_mbps", "compression"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"{name}: {getattr(self, name):g} must be above 0")
        for name, ratio in (self.method_compression or {}).items():
            if not 0 < ratio < math.inf:
                raise InputError(f"compression of {name}: {ratio:g} must be above 0")
        if not 0 <= self.processing_ms < math.inf:
            raise InputError(f"processing_ms: {self.processing_ms:g} must be 0 or more")
        if self.iou not in (0.3, 0.5, 0.7):
            raise InputError(f"iou: {self.iou:g} is not one of 0.3, 0.5, 0.7")

    def age_on_arrival_s(self, volume_bytes: float) -> float:
        """Find how old a frame is once it has crossed the link.

        Args:
            volume_bytes: What its sensors send, before compression.

        Returns:
            Seconds.
        """
        sent_mb = volume_bytes / BYTES_PER_MEGABIT / self.compression
        return sent_mb / self.rate_mbps + self.processing_ms / 1e3
