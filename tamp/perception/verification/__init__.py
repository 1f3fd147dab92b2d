"""Checking tamp against its reference network on the CPU, or against an OpenCOOD checkout."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
