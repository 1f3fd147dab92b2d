"""The options of a simulation and of a sweep. Needs no compiler."""

import os
from dataclasses import dataclass
from typing import Any

from tamp._errors import InputError
from tamp._settings import Settings, option

MAX_SEEDS = 10_000
MAX_SEED = 2**48  # the planner's rollouts use the seeds above


@dataclass(frozen=True, kw_only=True)
class PolicySettings(Settings):
    """A policy as text, which `tamp.scheduler.policies.own.policy_from_text` resolves."""

    policy: str = option(
        "tamp",
        "tamp, tamp-monotone, tamp-definition, planner, age-prio, rate-prio, gea, max-weight; "
        "all, to compare them; or FILE.py:CLASS for your own.",
    )


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(Settings):
    """How a policy is run on a scenario."""

    volume_mb: float | None = option(None, "A baseline's fixed volume.", unset="its best")
    seeds: int = option(20, "How many runs to average.")
    first_seed: int = option(0, "The seed of the first run.")
    floor_ap: float | None = option(
        None, "The least AP that the planner gives any region.", unset="the scenario's"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.seeds <= MAX_SEEDS:
            raise InputError(f"seeds: {self.seeds} should be from 1 to {MAX_SEEDS}")
        last = MAX_SEED - self.seeds
        if not 0 <= self.first_seed <= last:
            raise InputError(f"first_seed: {self.first_seed} should be from 0 to {last}")

    @property
    def seed_range(self) -> range:
        """The seeds to run."""
        return range(self.first_seed, self.first_seed + self.seeds)


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(Settings):
    """Recorded links for all regions of a scenario."""

    rate_trace: tuple[str, ...] | None = option(
        None,
        "Recorded links, in Mahimahi's format or as CSV, which the regions take in turn.",
        unset="the scenario's rates",
    )
    trace_mean_mbps: float | None = option(
        None, "Scale each recorded link to this mean rate.", unset="as recorded"
    )

    def __post_init__(self) -> None:
        if self.rate_trace is not None:  # a Path is welcome too
            files = self.rate_trace
            given: Any = [files] if isinstance(files, str | os.PathLike) else files
            object.__setattr__(self, "rate_trace", [*map(os.fspath, given)])
        super().__post_init__()
        if self.trace_mean_mbps is not None and not self.rate_trace:
            raise InputError("trace_mean_mbps: needs a rate_trace to scale")


@dataclass(frozen=True, kw_only=True)
class SweepSettings(Settings):
    """How finely the paper's experiments are run."""

    seeds: int = option(20, "How many runs to average at each setting.")
    slots: int = option(5000, "The length of a run.")
    volumes: int = option(32, "How many candidate volumes.")
    scale: float | None = option(
        None,
        "Multiplies the paper's rates, budgets and volumes.",
        unset="1, unless the models do not cover 8 and 14 Mb",
    )
    coherence: bool = option(False, "Add AP against the coherence time of a Markov channel.")
