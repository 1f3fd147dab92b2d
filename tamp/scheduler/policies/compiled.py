"""Policies that also exist in the compiled simulator."""

from typing import ClassVar

from tamp.scheduler.policies.base import IndexPolicy
from tamp.scheduler.simulator.arrays import Rule


class CompiledPolicy(IndexPolicy):
    """`bid` says what the policy does; `code` names its twin in `simulator/kernel.py`."""

    code: ClassVar[int]

    def rule(self) -> Rule:
        """The policy for the compiled simulator."""
        return Rule(self.code)
