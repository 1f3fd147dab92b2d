"""Early fusion: each sensor sends its points, and the network sees them as one cloud."""

from collections.abc import Sequence

import numpy as np
from typing_extensions import override

from tamp.perception.models.config import FLOAT32_BYTES, NetworkConfig
from tamp.perception.models.late import SingleCloud
from tamp.perception.models.pillars import Cloud


class Early(SingleCloud):
    """Earlier sensors fill a pillar's slots, and the pillar limit, first."""

    name, fusion = "early", "early"
    unit, counted = "point", "the points inside the network's range, in the receiver's frame"

    @classmethod
    @override
    def bytes_per_unit(cls, config: NetworkConfig, keep_intensity: bool) -> int:
        """x, y and z, and the intensity if it is used."""
        return FLOAT32_BYTES * (4 if keep_intensity else 3)

    @classmethod
    @override
    def arrange(
        cls, clouds: Sequence[Cloud], config: NetworkConfig
    ) -> tuple[Sequence[Cloud], list[int]]:
        """Join the clouds in the sensors' order."""
        low_m, high_m = np.array(config.range_m, np.float32).reshape(2, 3)
        inside = [((cloud[:, :3] > low_m) & (cloud[:, :3] < high_m)).all(1) for cloud in clouds]
        return [np.concatenate(clouds)], [int(points.sum()) for points in inside]
