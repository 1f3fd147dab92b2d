"""To be deleted: use `tamp.pipeline.replaying.Replayer`."""

from typing import Any

from tamp.pipeline.replaying import Replayer


class Player:
    """A `Replayer` and one scenario."""

    def __init__(self, scenario: Any, recorded: Any, settings: Any) -> None:
        self.scenario, self._replayer = scenario, Replayer(recorded, settings)

    def play_all(self, show_progress: bool) -> Any:
        """Replay every built-in policy."""
        return self._replayer.play_all(self.scenario, show_progress=show_progress)
