from tamp.scheduler.channels.base import TraceChannel as TraceChannel
