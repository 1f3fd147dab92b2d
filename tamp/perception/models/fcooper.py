"""F-Cooper: the maximum over the sensors, for each channel and pixel of the shrunk map."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor
from typing_extensions import override

from tamp.perception.levels import Plugin
from tamp.perception.models.method import FeatureFusion


class FCooper(FeatureFusion):
    """Its tensors and its keys are the same in both plugins."""

    name, core_method, plugins = "fcooper", "point_pillar_fcooper", tuple(Plugin)

    @classmethod
    @override
    def plugin_of(cls, document: Mapping[str, Any]) -> tuple[Plugin, str | None]:
        """Of RCooper's published configs, exactly the OpenCOOD plugin's have `test_dir`."""
        if "test_dir" in document:
            return Plugin.OPENCOOD, "its config has test_dir"
        return Plugin.V2V4REAL, "its config has no test_dir"

    @override
    def merge(self, vectors: Tensor) -> Tensor:
        return vectors.amax(0)
