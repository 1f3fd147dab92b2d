"""The reference simulator, under the name that the first release's manual gave it."""

from tamp.scheduler.simulator.reference import advance, earn, end_task, run_plain

__all__ = ["advance", "earn", "end_task", "run_plain"]
