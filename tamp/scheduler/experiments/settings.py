"""The options of the paper's experiments. Quick to import, for the command line."""

from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import Settings, option


@dataclass(frozen=True, kw_only=True)
class JobSettings(Settings):
    """How many processes share a sweep. The results do not depend on it."""

    jobs: int | None = option(None, "How many processes to run at once.", unset="one a core")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"jobs: {self.jobs} should be 1 or more")


@dataclass(frozen=True, kw_only=True)
class SweepSettings(JobSettings):
    """How finely the paper's experiments are run."""

    seeds: int = option(20, "How many runs to average at each setting.")
    slots: int = option(5000, "The length of a run; replaces a scenario's only if given.")
    volumes: int = option(32, "How many candidate volumes; likewise.")
    scale: float | None = option(
        None,
        "With --models: multiplies the paper's rates, budgets and volumes.",
        unset="1, unless the models do not cover 8 and 14 Mb",
    )
    coherence: bool = option(False, "With --models: add AP against a Markov channel's coherence.")
    scan_rate_hz: float | None = option(None, "How often the sensors scan.", unset="at any moment")
