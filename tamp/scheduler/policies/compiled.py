"""Policies that also exist in the compiled simulator."""

from abc import abstractmethod

from tamp.scheduler.policies.base import IndexPolicy
from tamp.scheduler.simulator import kernel


class CompiledPolicy(IndexPolicy):
    """`bid` says what the policy does; `rule` names its twin in `kernel.py`."""

    @abstractmethod
    def rule(self) -> kernel.Rule:
        """What the compiled simulator needs to take the same decisions."""
