"""Moved to `job`."""

from tamp.perception.runs.job import Load as Load
from tamp.perception.runs.job import points_and_poses as points_and_poses
