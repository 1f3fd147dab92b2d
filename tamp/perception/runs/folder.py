"""A run folder seen from outside: how far it is, and who may write to it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from tamp._errors import InputError
from tamp._files.atomic import exclusive
from tamp.perception.levels import Level
from tamp.perception.runs.chunks import read_frames
from tamp.perception.runs.manifest import read_manifest

_LOCKS = "locks"
_BUSY = (
    "{run}: another process is writing to this run (it holds {lock}); "
    "wait for it, stop it, or choose another folder"
)


@dataclass(frozen=True)
class SkippedFrame:
    """A frame that could not be read."""

    sequence: str
    time_s: float
    cause: str


@dataclass(frozen=True)
class Run:
    """The state of a run folder when it was opened."""

    path: Path
    levels: tuple[Level, ...]
    sequences: tuple[str, ...]
    synthetic: bool
    frames: int  # that have a result at every level
    missing_frames: int  # that `infer` has yet to finish
    skipped: tuple[SkippedFrame, ...]
    leader: bool = True  # False for what `infer` returns under torchrun, except in rank 0
    method: str = "where2comm"
    no_fusion: bool = False
    one_volume: bool = False  # so its only level is threshold 0
    codec: str | None = None  # with one, volumes are the bytes of real messages
    calibration_bytes: int = 0  # shared once, and in no frame's volume
    volume_formula: str = ""  # how bytes were counted, in words

    @property
    def complete(self) -> bool:
        """Whether every frame is either finished or listed as skipped."""
        return not self.missing_frames


def open_run(path: str | Path) -> Run:
    """Look at a run folder, which may be incomplete or still being written.

    Args:
        path: A folder that `infer` made.

    Returns:
        Its levels and sequences, and how many frames are finished, missing and skipped.
    """
    path = Path(path)
    manifest = read_manifest(path)
    levels = manifest.level_keys
    frames, missing, skipped = 0, 0, []
    for sequence in manifest.sequences:
        stored = read_frames(path, sequence.name)
        for time_s in sequence.times_s:
            if not stored[time_s].lacks(levels):
                frames += 1
            elif cause := stored[time_s].skipped_for(levels):
                skipped.append(SkippedFrame(sequence.name, time_s, cause))
            else:
                missing += 1
    return Run(
        path,
        tuple(level.level() for level in levels),
        tuple(sequence.name for sequence in manifest.sequences),
        manifest.synthetic,
        frames,
        missing,
        tuple(skipped),
        method=manifest.settings.method,
        no_fusion=manifest.settings.no_fusion,
        one_volume=manifest.settings.one_volume,
        codec=manifest.settings.codec,
        volume_formula=manifest.settings.volume_counting.get("formula", ""),
        calibration_bytes=manifest.calibration.size_bytes if manifest.calibration else 0,
    )


def method_title(method: str, no_fusion: bool) -> str:
    return f"{method} with no fusion" if no_fusion else method


@contextmanager
def write_lock(run: Path, rank: int) -> Iterator[None]:
    """Hold one worker's lock, which the system frees if the process dies."""
    try:
        (run / _LOCKS).mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{run}: a file stands where the run folder should be") from None
    own = run / _LOCKS / f"{rank}.lock"
    with exclusive(own, busy=_BUSY.format(run=run, lock=own)) as locked:
        if locked and rank == 0:  # a worker of another command may have outlived its rank 0
            for other in set(own.parent.glob("[0-9]*.lock")) - {own}:
                with exclusive(other, busy=_BUSY.format(run=run, lock=other)):
                    pass
        yield
