"""From point clouds to detections, and from detections to AP against age and volume."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
