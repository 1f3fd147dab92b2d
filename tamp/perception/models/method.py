"""What a fusion method declares, besides its tensors and `predict`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from torch import Tensor

from tamp.perception.levels import Plugin
from tamp.perception.models.config import NetworkConfig
from tamp.perception.models.opencood_schema import ModelArguments
from tamp.perception.models.pillars import Cloud, Pillars
from tamp.perception.models.stages import PointPillars, Prediction


class Method(PointPillars):
    """A fusion method: a torch module with OpenCOOD's tensor names. See `register_method`.

    Override `predict`, or subclass `FeatureFusion` to get levels and codecs too. The defaults suit
    a method that sends a whole feature map, from points in the receiver's frame.

    Args:
        config: The sizes of the network.
    """

    name: ClassVar[str]
    core_method: ClassVar[str]  # `model.core_method` of its configs
    other_core_methods: ClassVar[tuple[str, ...]] = ()  # what forks call it
    arguments: ClassVar[type[ModelArguments]] = ModelArguments  # their keys of `model.args`
    # What travels: points, features or boxes. It decides the sensors and the ground truth.
    fusion: ClassVar[Literal["early", "intermediate", "late"]] = "intermediate"
    plugins: ClassVar[tuple[Plugin, ...]] = (Plugin.OPENCOOD,)  # those of RCooper's that have it
    has_levels: ClassVar[bool] = False  # whether a confidence map chooses what is sent
    unit: ClassVar[str] = "cell"  # of which a volume is made
    counted: ClassVar[str] = "all cells of the map"

    def predict(self, stages: PointPillars, pillars: Pillars) -> Prediction:
        """Run one frame with everything sent; by default, each cloud on its own.

        Args:
            stages: This network, for its `scales`, `neck`, `fuse_pixels` and `heads`.
            pillars: Of the clouds that `arrange` gave.

        Returns:
            The heads' output: one map, or one a sensor for late fusion.
        """
        return stages.heads(stages.neck(stages.scales(pillars)))

    @classmethod
    def configure(cls, shared: NetworkConfig, arguments: Any) -> NetworkConfig:
        """Add the method's own sizes. A `ValueError` that starts with a key refuses the config.

        Args:
            shared: The sizes that every method has.
            arguments: The config's `model.args`, checked against `cls.arguments`.

        Returns:
            What the constructor gets.
        """
        return shared

    @classmethod
    def drop_unused(cls, document: Any, weights: dict[str, Tensor]) -> str | None:
        """Remove, in place, an option and its tensors if they cannot change a result.

        Args:
            document: A parsed `config.yaml`, not yet checked.
            weights: The tensors saved beside it.

        Returns:
            What the user should know about it; None if nothing was removed.
        """
        return None

    @classmethod
    def plugin_of(cls, document: Mapping[str, Any]) -> tuple[Plugin, str | None]:
        """Tell which of RCooper's code bases a checkpoint comes from. No key names it.

        Args:
            document: Its `config.yaml`.

        Returns:
            The plugin and, if that is a guess, the evidence.
        """
        return cls.plugins[0], None

    @classmethod
    def bytes_per_unit(cls, config: NetworkConfig, keep_intensity: bool) -> int:
        """Say what one `unit` is charged when there is no codec.

        Args:
            config: The sizes of the network.
            keep_intensity: Whether the points' intensity is used.

        Returns:
            Bytes; by default, a cell's features in float32.
        """
        return config.bytes_per_cell

    @classmethod
    def arrange(
        cls, clouds: Sequence[Cloud], config: NetworkConfig
    ) -> tuple[Sequence[Cloud], list[int] | None]:
        """Turn the sensors' clouds into the network's, and count what that takes.

        Args:
            clouds: One (N, 4) cloud a sensor, the receiver's first.
            config: The sizes of the network.

        Returns:
            The clouds for `predict`, and the units that each sensor would send. None stands for
            the boxes above the score threshold in that sensor's map of the prediction.
        """
        return clouds, [math.prod(config.cells)] * len(clouds)
