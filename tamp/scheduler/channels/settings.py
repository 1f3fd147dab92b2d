from tamp.scheduler.settings import ChannelSettings as ChannelSettings
