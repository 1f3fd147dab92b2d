"""AttFuse: attention over the sensors at each pixel, after every block."""

from dataclasses import replace

from typing_extensions import override

from tamp.perception.levels import Plugin
from tamp.perception.models.config import ModelArguments, NetworkConfig
from tamp.perception.models.method import FeatureFusion


class AttFuse(FeatureFusion):
    """A sensor sends its first block's map, from which the receiver can compute the others."""

    name, core_method, plugins = "attfuse", "point_pillar_intermediate", tuple(Plugin)

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: ModelArguments) -> NetworkConfig:
        """The heads read the concatenated blocks."""
        if shared.shrinks:
            raise ValueError("model.args.shrink_header: this option is not implemented for AttFuse")
        return replace(super().configure(shared, arguments), multi_scale=True)
