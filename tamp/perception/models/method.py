"""What a fusion method declares, besides its tensors and `predict`."""

from typing import Any, ClassVar

from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.opencood_schema import ModelArguments
from tamp.perception.models.stages import PointPillars


class Method(PointPillars):
    """A fusion method. A subclass is one module, and one entry in `registry.METHODS`."""

    name: ClassVar[str]
    core_method: ClassVar[str]  # `model.core_method` of its configs
    fusion_dataset: ClassVar[str] = "IntermediateFusionDataset"  # their `fusion.core_method`
    arguments: ClassVar[type[ModelArguments]] = ModelArguments  # their keys of `model.args`

    @classmethod
    def configure(cls, shared: NetworkConfig, arguments: Any) -> NetworkConfig:
        """Add the method's own sizes. A `ValueError` that starts with a key refuses the config.

        Args:
            shared: The sizes of the shared stages.
            arguments: `model.args`, as an instance of `cls.arguments`.

        Returns:
            The config to build the network from.
        """
        return shared
