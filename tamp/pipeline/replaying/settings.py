"""The options of a replay. Needs no compiler."""

from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import option
from tamp.perception.evaluation.settings import Compensation
from tamp.scheduler.channels.settings import ChannelSettings
from tamp.scheduler.settings import SimulationSettings

_IOUS = (0.3, 0.5, 0.7)


@dataclass(frozen=True, kw_only=True)
class ReplaySettings(ChannelSettings, SimulationSettings):
    """How a policy is run, and how the boxes that it delivers are scored."""

    compensate: Compensation = option(
        Compensation.NONE, "Show each result as it arrived, or moved on by a tracker."
    )
    iou: float = option(0.5, "Of the AP: 0.3, 0.5 or 0.7.")
    scored_slots: int | None = option(
        None,
        "How many of each region's slots are scored in a run.",
        unset="5,000 over all regions, and at least 200",
    )
    recorded_as: str | None = option(
        None, "The scenario to keep, or a name for --detections.", flag="--scenario"
    )
    allow_incomplete: bool = option(False, "Replay the finished frames of a run.")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_iou(self.iou)
        if self.scored_slots is not None and self.scored_slots < 1:
            raise InputError(f"scored_slots: {self.scored_slots} must be 1 or more")


def check_iou(iou: float) -> None:
    """Refuse a threshold at which no AP is measured."""
    if iou not in _IOUS:
        raise InputError(f"iou: {iou:g} is not one of {', '.join(map(str, _IOUS))}")
