"""The policies by name, and a choice of one with its parameters."""

import ast
import inspect
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from tamp._errors import InputError
from tamp._user_code import lookup
from tamp.scheduler.policies.base import Policy
from tamp.scheduler.policies.baselines import AgePrio, Baseline, Gea, MaxWeight, RatePrio
from tamp.scheduler.policies.planner import Planner, why_no_planner
from tamp.scheduler.policies.scene_planner import ScenePlanner
from tamp.scheduler.policies.tamp import Tamp, TampDefinition, TampMonotone
from tamp.scheduler.region import common_range_mb
from tamp.scheduler.scenario import Scenario

Factory = Callable[..., Policy]

POLICIES: dict[str, Factory] = {
    "planner": Planner,
    "tamp": Tamp,
    "tamp-monotone": TampMonotone,
    "tamp-definition": TampDefinition,
}
BASELINES: dict[str, Factory] = {
    "age-prio": AgePrio,
    "rate-prio": RatePrio,
    "gea": Gea,
    "max-weight": MaxWeight,
}
# The kernel takes the decisions of these very classes. A subclass may decide otherwise.
_COMPILED = POLICIES | BASELINES
POLICIES["scene-planner"] = ScenePlanner


def register_policy(name: str, factory: Factory | None = None) -> Any:
    """Give a policy a name, under which it also joins `all`. Without `factory`, a decorator.

    Args:
        name: Letters, digits, `-` and `_`.
        factory: A class or function that takes the scenario, and its parameters as keywords.

    Returns:
        The factory, or the decorator.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"register_policy: {name!r} is no name of letters, digits, - and _")
    if name.lower() in (*_COMPILED, "scene-planner", "all"):
        raise InputError(f"register_policy: {name!r} is built in; choose another name")
    if factory is None:
        return partial(register_policy, name)
    fixed = inspect.isclass(factory) and issubclass(factory, Baseline)
    (BASELINES if fixed else POLICIES)[name] = factory
    return factory


def policy_names() -> tuple[str, ...]:
    """The policies that can be simulated: those that choose their volumes, then the baselines."""
    known = (POLICIES | BASELINES).items()
    return tuple(name for name, factory in known if not getattr(factory, "sees_scene", False))


@dataclass(frozen=True)
class PolicySpec:
    """A policy and its parameters. Made from text, it can be pickled.

    `source` is a registered name, `FILE.py:NAME`, or a class or function that takes the scenario.
    A `label` replaces its name in results.
    """

    source: str | Factory
    parameters: tuple[tuple[str, Any], ...] = ()
    label: str = ""

    @classmethod
    def of(cls, policy: "PolicyChoice", **parameters: Any) -> "PolicySpec":
        """Read a choice of policy.

        Args:
            policy: A spec, a source, or text like `mine.py:Gain:weight=2:floor=0.1`.
            **parameters: Further keywords for the policy, which win over those it has.

        Returns:
            The spec. Nothing is run yet.
        """
        if isinstance(policy, str):
            source, *pairs = re.split(r":\s*(?=\w+=)", policy.strip())
            if ".py" not in source and source not in POLICIES | BASELINES:
                source = source.lower()
            given = [(key, _value(text)) for key, text in (pair.split("=", 1) for pair in pairs)]
            if len(dict(given)) < len(given):
                raise InputError(f"policy: {policy!r} gives a parameter twice")
            policy = cls(source, tuple(given))
        elif not isinstance(policy, PolicySpec):
            policy = cls(policy)
        return replace(policy, parameters=tuple((dict(policy.parameters) | parameters).items()))

    @property
    def name(self) -> str:
        """What results call it, which is its name without any file, and then its parameters."""
        source = self.source.func if isinstance(self.source, partial) else self.source
        text = source if isinstance(source, str) else getattr(source, "__name__", "own policy")
        pairs = (f"{key}={value}" for key, value in self.parameters)
        return self.label or ":".join([text.rpartition(":")[2], *pairs])

    @property
    def factory(self) -> Factory:
        """The class or function. A user's file is run on first use."""
        found = self.source
        if isinstance(found, str):
            found = lookup(POLICIES | BASELINES, found, "policy")
        if not callable(found):
            raise InputError(
                "policy: give a name, or a class or function that makes a policy from the "
                "scenario, so that each seed starts with a fresh one"
            )
        return found

    @property
    def is_baseline(self) -> bool:
        """Whether it sends one fixed volume."""
        return self.factory in BASELINES.values()

    @property
    def is_compiled(self) -> bool:
        """Whether the compiled simulator has it."""
        return self.factory in _COMPILED.values()

    def check_parameters(self) -> None:
        """Refuse a parameter that the policy does not take, or the lack of one that it needs."""
        signature, keywords = inspect.signature(self.factory), dict(self.parameters)
        given = [None, keywords.pop("volume_mb", None)] if self.is_baseline else [None]
        try:
            signature.bind(*given, **keywords)
        except TypeError as error:
            takes = ", ".join(signature.parameters) or "nothing"
            raise InputError(f"policy {self.name}: {error}; it takes {takes}") from None


PolicyChoice = str | Factory | PolicySpec


def make_policy(
    name: PolicyChoice, scenario: Scenario, *, volume_mb: float | None = None
) -> Policy:
    """A policy by name, ready to decide inside or outside the simulator.

    Args:
        name: One of `policy_names()`, or any other choice that `simulate` takes.
        scenario: The system.
        volume_mb: The fixed volume, which a baseline needs and no other policy takes.

    Returns:
        A fresh policy.
    """
    spec = PolicySpec.of(name)
    keywords, given = dict(spec.parameters), list[Any]([scenario])
    if spec.is_baseline:
        given.append(keywords.pop("volume_mb", volume_mb))
        if given[1] is None and common_range_mb(scenario):
            raise InputError(f"{spec.name} sends a fixed volume: give volume_mb")
    elif volume_mb is not None:
        raise InputError(
            f"{spec.name} chooses its own volumes; a fixed volume is for {', '.join(BASELINES)}"
        )
    spec.check_parameters()
    policy = spec.factory(*given, **keywords)
    if not callable(getattr(policy, "decide", None)):
        raise InputError(f"policy {spec.name}: has no method `decide`; subclass IndexPolicy")
    return policy


def with_parameters(spec: PolicySpec, **parameters: Any) -> PolicySpec:
    """A copy with further parameters, under the same name."""
    return replace(PolicySpec.of(spec, **parameters), label=spec.name)


def expand_policies(
    policies: Iterable[PolicyChoice], scenario: Scenario, *, with_scene: bool = False
) -> tuple[list[PolicySpec], list[str]]:
    """Specs with `all` spelt out and repeats dropped, and warnings of those that cannot run."""
    texts, specs, warnings = list[PolicyChoice](), list[PolicySpec](), []
    for policy in policies:
        joined = f"{texts[-1]},{policy}" if texts and ".py:" not in str(texts[-1]) else ""
        file = joined.partition(".py:")[0] + ".py"
        if "," in file and os.path.isfile(file):  # noqa: PTH113 (Path raises on a very long name)
            texts[-1] = joined  # the flag was split at a comma in a file's name
        else:
            texts.append(policy)
    for spec in map(PolicySpec.of, texts):
        named = [spec]
        if spec == PolicySpec("all"):
            named = [*map(PolicySpec, POLICIES | BASELINES if with_scene else policy_names())]
            if reason := why_no_planner(scenario):
                warnings.append(reason)
                named = [spec for spec in named if spec.name not in ("planner", "scene-planner")]
        specs += [spec for spec in named if spec not in specs]
    low, high = common_range_mb(scenario) or (0, 0)
    if low > high and len(specs) > 1 and any(spec.is_baseline for spec in specs):
        warnings.append(
            "the baselines are left out: they send one volume, and the models' ranges share none"
        )
        specs = [spec for spec in specs if not spec.is_baseline]
    if not specs:
        raise InputError("policies: there is none to compare")
    names = [spec.name for spec in specs]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"policies: two are called {twice!r}; rename or register one of them")
    return specs, warnings


def _value(text: str) -> Any:
    try:
        return ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError):
        return text
