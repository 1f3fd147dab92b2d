"""To be deleted: use `tamp.pipeline.replaying.Loop`."""

from typing import Any

from tamp.pipeline import replaying


def Loop(aged: Any, warm_up: int) -> None:
    """Refuse recordings that are too short."""
    replaying.Loop(aged.scenario, 0.01, tracked=bool(warm_up))
