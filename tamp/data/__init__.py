"""Roadside LiDAR datasets: point clouds, labels and poses, read in place."""

from typing import TYPE_CHECKING

from tamp._lazy import lazy_exports

if TYPE_CHECKING:
    from tamp.data.dataset import Dataset, Frame, Sequence
    from tamp.data.inspection import inspect
    from tamp.data.labels import Truth
    from tamp.data.opening import open_dataset
    from tamp.data.pcd import read_pcd
    from tamp.data.scenes import generate_scenes
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "dataset": ["Dataset", "Frame", "Sequence"],
            "inspection": ["inspect"],
            "labels": ["Truth"],
            "opening": ["open_dataset"],
            "pcd": ["read_pcd"],
            "scenes": ["generate_scenes"],
        },
    )

__all__ = [
    "Dataset",
    "Frame",
    "Sequence",
    "Truth",
    "generate_scenes",
    "inspect",
    "open_dataset",
    "read_pcd",
]
