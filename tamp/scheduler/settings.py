"""The options of a simulation. Needs no compiler."""

from dataclasses import dataclass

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
