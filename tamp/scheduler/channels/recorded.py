"""A link that was recorded, which a group names with `rate_trace`."""

from typing import TYPE_CHECKING

from pydantic import InstanceOf
from typing_extensions import override

from tamp.scheduler.channels.traces import RateTrace, TraceChannel

if TYPE_CHECKING:
    from tamp.scheduler.region import Region


class RecordedChannel(TraceChannel):
    """The planner learns from `training` if there is one, and else from the recording itself."""

    name: str = "recorded"
    recording: InstanceOf[RateTrace]
    training: InstanceOf[RateTrace] | None = None

    @override
    def trace(self, region: "Region") -> RateTrace:
        """The recording."""
        return self.recording

    @override
    def for_training(self) -> "RecordedChannel":
        """A channel that plays `training`, if there is one."""
        return RecordedChannel(recording=self.training) if self.training else self
