from .links import CHANNELS as CHANNELS
