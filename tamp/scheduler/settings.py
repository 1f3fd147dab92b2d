"""The options of simulations and sweeps. Quick to import, for the command line."""

import os
from dataclasses import dataclass, fields
from enum import StrEnum
from typing import Any

from tamp._errors import InputError
from tamp._settings import Settings, option

MAX_SEEDS = 10_000
MAX_SEED = 2**48  # the planner's rollouts use the seeds above


@dataclass(frozen=True, kw_only=True)
class PolicySettings(Settings):
    """Policies as text, which `tamp.scheduler.PolicySpec` reads."""

    policy: tuple[str, ...] = option(
        ("tamp",),
        "tamp, tamp-monotone, tamp-definition, planner, age-prio, rate-prio, gea, max-weight, all; "
        "in a replay also scene-planner; or your own, like FILE.py:CLASS:weight=2.",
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
    scan_rate_hz: float | None = option(
        None, "How often the sensors of every region scan.", unset="the scenario's"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 1 <= self.seeds <= MAX_SEEDS:
            raise InputError(f"seeds: {self.seeds} should be from 1 to {MAX_SEEDS}")
        if self.scan_rate_hz is not None and not self.scan_rate_hz > 0:
            raise InputError(f"scan_rate_hz: should be above 0, not {self.scan_rate_hz:g}")
        last = MAX_SEED - self.seeds
        if not 0 <= self.first_seed <= last:
            raise InputError(f"first_seed: {self.first_seed} should be from 0 to {last}")

    @property
    def seed_range(self) -> range:
        """The seeds to run."""
        return range(self.first_seed, self.first_seed + self.seeds)


class TraceReading(StrEnum):
    """Which step a row's rate belongs to: the one that begins at its time, or that ends there."""

    AFTER = "after"
    BEFORE = "before"


@dataclass(frozen=True, kw_only=True)
class ChannelSettings(Settings):
    """Recorded links for all regions of a scenario, and how their files are read."""

    rate_trace: tuple[str, ...] | None = option(
        None,
        "Throughput logs (Mahimahi, iperf3, CSV or bare columns), which the regions take in turn.",
        unset="the scenario's rates",
    )
    trace_mean_mbps: float | None = option(
        None, "Scale each recorded link to this mean rate.", unset="as recorded"
    )
    trace_column: str | None = option(
        None, "A log's column of rates, by name or by number from 1.", unset="the uplink's"
    )
    trace_unit: str | None = option(
        None, "The unit of a log's rates where it names none, like kbit/s, or bytes for each row."
    )
    trace_time_unit: str | None = option(
        None, "The unit of a log's times where it names none, like ms.", unset="s"
    )
    trace_step_s: float | None = option(None, "The time between the rows of a log with no times.")
    trace_reading: TraceReading | None = option(
        None, "Whether a row's rate holds for the step after its time, or before.", unset="after"
    )

    def __post_init__(self) -> None:
        if self.rate_trace is not None:  # a Path is welcome too
            files = self.rate_trace
            given: Any = [files] if isinstance(files, str | os.PathLike) else files
            object.__setattr__(self, "rate_trace", [*map(os.fspath, given)])
        super().__post_init__()

    @property
    def trace_keys(self) -> dict[str, Any]:
        """Every `trace_*` option by name, None where it is not set. A group has the same keys."""
        names = [spec.name for spec in fields(ChannelSettings) if spec.name.startswith("trace_")]
        return {name: getattr(self, name) for name in names}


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
