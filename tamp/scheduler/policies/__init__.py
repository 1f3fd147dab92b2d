"""The policies by name. A new one is a file here and a line in `POLICIES`."""

from collections.abc import Callable

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.scheduler.policies.base import Policy
from tamp.scheduler.policies.baselines import AgePrio, Gea, MaxWeight, RatePrio
from tamp.scheduler.policies.planner import Planner
from tamp.scheduler.policies.tamp import Tamp, TampDefinition, TampMonotone
from tamp.scheduler.region import common_range_mb
from tamp.scheduler.scenario import Scenario

POLICIES: dict[str, Callable[[Scenario], Policy]] = {
    "planner": Planner,
    "tamp": Tamp,
    "tamp-monotone": TampMonotone,
    "tamp-definition": TampDefinition,
}
BASELINES: dict[str, Callable[[Scenario, float | None], Policy]] = {
    "age-prio": AgePrio,
    "rate-prio": RatePrio,
    "gea": Gea,
    "max-weight": MaxWeight,
}
_COMPILED = (Planner, Tamp, TampMonotone, TampDefinition, AgePrio, RatePrio, Gea, MaxWeight)


def has_compiled_twin(name: str) -> bool:
    """Whether the kernel takes this policy's decisions. A subclass may decide otherwise."""
    return POLICIES.get(name, BASELINES.get(name)) in _COMPILED


def policy_names() -> tuple[str, ...]:
    """The policies that choose their volumes, then the baselines, which send a fixed one.

    Returns:
        The registered names.
    """
    return (*POLICIES, *BASELINES)


def make_policy(name: str, scenario: Scenario, *, volume_mb: float | None = None) -> Policy:
    """A built-in policy, ready to decide inside or outside the simulator.

    Args:
        name: One of `policy_names()`.
        scenario: The system.
        volume_mb: The fixed volume, which a baseline needs and no other policy takes.

    Returns:
        A fresh policy.
    """
    if name not in policy_names():
        raise InputError(
            f"policy: {name!r} is unknown{suggestion(name, policy_names())}; "
            f"choose from {', '.join(policy_names())}"
        )
    if name in POLICIES:
        if volume_mb is not None:
            raise InputError(
                f"{name} chooses its own volumes; a fixed volume is for {', '.join(BASELINES)}"
            )
        return POLICIES[name](scenario)
    if volume_mb is None and common_range_mb(scenario):
        raise InputError(f"{name} sends a fixed volume: give volume_mb")
    return BASELINES[name](scenario, volume_mb)
