"""The options of inference. Needs no torch."""

from dataclasses import dataclass

from tamp._errors import InputError
from tamp._settings import option
from tamp.perception.settings import DetectorSettings, LevelSettings


@dataclass(frozen=True, kw_only=True)
class InferenceSettings(DetectorSettings, LevelSettings):
    """How a run folder is filled."""

    skip_unreadable: bool = option(False, "List unreadable frames and go on.")
    readers: int | None = option(
        None,
        "Processes that read frames ahead, for each worker; with 0 one thread does.",
        unset="0 on a CPU, else the spare cores up to 8",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.readers is not None and self.readers < 0:
            raise InputError(f"--readers {self.readers}: must be 0 or more")
