"""Sweeps: over any one key, and nine such for the paper's experiments."""
