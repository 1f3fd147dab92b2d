"""The options of a sweep over one key. Quick to import, for the command line."""

from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import option
from tamp.pipeline.settings import ReplaySettings
from tamp.scheduler.settings import JobSettings


@dataclass(frozen=True, kw_only=True)
class KeySweepSettings(JobSettings, ReplaySettings):
    """How each point is simulated or replayed, and what is read off the results."""

    against: str | None = option(
        None, "The policy that leads are measured from.", unset="the best baseline, or the first"
    )
    target_ap: float | None = option(None, "Find the value at which each policy reaches this AP.")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_ap is not None and not 0 < self.target_ap <= 1:
            raise InputError(f"target_ap: {self.target_ap:g} should be above 0 and at most 1")
