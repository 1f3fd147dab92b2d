"""Roadside LiDAR datasets: point clouds, labels and poses, read in place."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
