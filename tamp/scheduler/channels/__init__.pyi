from .links import CHANNELS as CHANNELS
from .links import channel_from_keys as channel_from_keys
