"""Fusion methods on shared PointPillars stages, and their checkpoints. `engines` runs them."""
