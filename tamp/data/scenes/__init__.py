"""Synthetic roadside LiDAR recordings: traffic, ray casting, and the files of raw RCooper."""

from tamp.data.scenes.generate import generate_scenes

__all__ = ["generate_scenes"]
