"""AttFuse: attention over the sensors at each pixel, after every block."""

from dataclasses import replace

from typing_extensions import override

from tamp.perception.levels import Plugin
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.method import Method
from tamp.perception.models.opencood_schema import ModelArguments
from tamp.perception.models.pillars import Pillars
from tamp.perception.models.stages import M, Prediction, Stages, attend


class AttFuse(Method):
    """A sensor sends its first block's map, from which the receiver can compute the others."""

    name, core_method, plugins = "attfuse", "point_pillar_intermediate", tuple(Plugin)

    @classmethod
    @override
    def configure(cls, shared: NetworkConfig, arguments: ModelArguments) -> NetworkConfig:
        """The heads read the concatenated blocks."""
        if shared.shrinks:
            raise ValueError("model.args.shrink_header: this option is not implemented for AttFuse")
        return replace(shared, multi_scale=True)

    @override
    def predict(self, stages: Stages[M], pillars: Pillars) -> Prediction:
        """Each sensor's own features, not the fused ones, go on to the next block."""
        fused = [stages.fuse_pixels(maps, attend) for maps in stages.scales(pillars)]
        return stages.heads(stages.neck(fused))
