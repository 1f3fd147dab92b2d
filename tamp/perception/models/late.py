"""The methods that share no features: late fusion sends boxes, and early fusion points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from typing_extensions import override

from tamp.perception.levels import Plugin
from tamp.perception.models.config import FLOAT32_BYTES, ModelArguments, NetworkConfig, Size
from tamp.perception.models.method import Method
from tamp.perception.models.stages import BOX_VALUES, Cloud


class _Arguments(ModelArguments):
    cls_head_dim: Size | None = None


class SingleCloud(Method):
    """PointPillars with no fusion inside it, which late and early fusion both use."""

    core_method, arguments, plugins = "point_pillar", _Arguments, tuple(Plugin)

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: _Arguments) -> NetworkConfig:
        arguments.require_equal("cls_head_dim", shared.head_width)
        return shared

    @classmethod
    @override
    def plugin_of(cls, document: Mapping[str, Any]) -> tuple[Plugin, str | None]:
        """Only the V2V4Real plugin reads `cls_head_dim`, and it cannot do without."""
        stated = "cls_head_dim" in document["model"]["args"]
        return Plugin.V2V4REAL if stated else Plugin.OPENCOOD, None


class Late(SingleCloud):
    """Each sensor detects alone, in its own frame. The receiver suppresses the pool once."""

    name, fusion = "late", "late"
    unit, counted = "box", "the boxes above the score threshold, before NMS"

    @classmethod
    @override
    def bytes_per_unit(cls, config: NetworkConfig, keep_intensity: bool) -> int:
        """A box and its score."""
        return FLOAT32_BYTES * (BOX_VALUES + 1)

    @classmethod
    @override
    def arrange(
        cls, clouds: Sequence[Cloud], config: NetworkConfig
    ) -> tuple[Sequence[Cloud], None]:
        """What is sent is known only once the network has run."""
        return clouds, None


class Early(SingleCloud):
    """The network sees one cloud. Earlier sensors fill the slots and the pillar limit first."""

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
        low_m, high_m = np.array(config.range_m, np.float32).reshape(2, 3)
        inside = [((cloud[:, :3] > low_m) & (cloud[:, :3] < high_m)).all(1) for cloud in clouds]
        return [np.concatenate(clouds)], [int(points.sum()) for points in inside]
