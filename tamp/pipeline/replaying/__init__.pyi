from .closed_loop import ClosedLoop as ClosedLoop
from .closed_loop import RegionTracks as RegionTracks
from .functions import open_recordings as open_recordings
from .functions import replay as replay
from .functions import replay_all as replay_all
from .loop import Loop as Loop
from .replayer import Replayer as Replayer
from .settings import ReplaySettings as ReplaySettings
