"""Checking tamp against the plain network on the CPU, or against an OpenCOOD checkout."""

from tamp.perception.verification.comparison import Verification
from tamp.perception.verification.driver import verify

__all__ = ["Verification", "verify"]
