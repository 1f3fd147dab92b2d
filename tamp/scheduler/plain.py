"""The reference simulator, under the names that the first release's manual gave it."""

from tamp.scheduler.simulator.reference import advance, earn, end_task
from tamp.scheduler.simulator.reference import run_reference as run_plain

__all__ = ["advance", "earn", "end_task", "run_plain"]
