from .closed_loop import ClosedLoop as ClosedLoop
from .closed_loop import RegionTracks as RegionTracks
from .playback import Loop as Loop
from .replayer import Replayer as Replayer
from .replayer import open_recordings as open_recordings
from .replayer import replay as replay
from .replayer import replay_all as replay_all
