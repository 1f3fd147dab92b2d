"""What needs both perception and scheduling: the whole run, the demo and the view of a frame."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
