"""Late fusion: each sensor detects alone, in its own frame, and sends its boxes."""

from collections.abc import Mapping, Sequence
from typing import Any

from typing_extensions import override

from tamp.perception.levels import Plugin
from tamp.perception.models.config import FLOAT32_BYTES, NetworkConfig
from tamp.perception.models.method import Method
from tamp.perception.models.opencood_schema import ModelArguments, Size, require_equal
from tamp.perception.models.pillars import Cloud
from tamp.perception.models.stages import BOX_VALUES


class _Arguments(ModelArguments):
    cls_head_dim: Size | None = None


class SingleCloud(Method):
    """PointPillars with no fusion inside it, which late and early fusion both use."""

    core_method, arguments, plugins = "point_pillar", _Arguments, tuple(Plugin)

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: _Arguments) -> NetworkConfig:
        """Check the width of the heads."""
        require_equal("model.args.cls_head_dim", arguments.cls_head_dim, shared.head_width)
        return shared

    @classmethod
    @override
    def plugin_of(cls, document: Mapping[str, Any]) -> tuple[Plugin, str | None]:
        """Only the V2V4Real plugin reads `cls_head_dim`, and it cannot do without."""
        stated = "cls_head_dim" in document["model"]["args"]
        return Plugin.V2V4REAL if stated else Plugin.OPENCOOD, None


class Late(SingleCloud):
    """The receiver suppresses the pool of all sensors' boxes once; see `suppression.suppress`."""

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
