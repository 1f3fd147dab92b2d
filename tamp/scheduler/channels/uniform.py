from tamp.scheduler.channels.base import UniformChannel as UniformChannel
