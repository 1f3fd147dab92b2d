from tamp.scheduler.channels.traces import RecordedChannel as RecordedChannel
