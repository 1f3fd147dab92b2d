"""Whom to schedule: TAMP and its baselines, a planner, and a bound on all of them."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
