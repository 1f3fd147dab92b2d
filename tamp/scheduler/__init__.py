"""Whom to schedule: TAMP and its baselines, a planner, and a bound on all of them."""

from typing import TYPE_CHECKING

from tamp._lazy import lazy_exports

if TYPE_CHECKING:
    from tamp.scheduler.comparison import Comparison, compare
    from tamp.scheduler.experiments import sweep
    from tamp.scheduler.paper import fitting_scale, paper_scenario
    from tamp.scheduler.policies import make_policy, policy_names
    from tamp.scheduler.policy import Decision, IndexPolicy, Observation, Policy, RegionState
    from tamp.scheduler.region import Region
    from tamp.scheduler.results import Result
    from tamp.scheduler.scenario import RegionGroup, Scenario, load_scenario
    from tamp.scheduler.simulation import simulate
    from tamp.scheduler.sweep_files import Sweep, load_sweep
    from tamp.scheduler.upper_bound import Bound, bound

__all__ = [
    "Bound",
    "Comparison",
    "Decision",
    "IndexPolicy",
    "Observation",
    "Policy",
    "Region",
    "RegionGroup",
    "RegionState",
    "Result",
    "Scenario",
    "Sweep",
    "bound",
    "compare",
    "fitting_scale",
    "load_scenario",
    "load_sweep",
    "make_policy",
    "paper_scenario",
    "policy_names",
    "simulate",
    "sweep",
]

__getattr__ = lazy_exports(
    __name__,
    {
        "comparison": ["Comparison", "compare"],
        "experiments": ["sweep"],
        "paper": ["fitting_scale", "paper_scenario"],
        "policies": ["make_policy", "policy_names"],
        "policy": ["Decision", "IndexPolicy", "Observation", "Policy", "RegionState"],
        "region": ["Region"],
        "results": ["Result"],
        "scenario": ["RegionGroup", "Scenario", "load_scenario"],
        "simulation": ["simulate"],
        "sweep_files": ["Sweep", "load_sweep"],
        "upper_bound": ["Bound", "bound"],
    },
)
