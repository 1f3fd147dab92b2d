"""`run.json`: what a run is meant to hold, and the settings that all its results share."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from tamp._errors import InputError
from tamp._files.atomic import write_json
from tamp._files.documents import check_format, read_json, validate
from tamp.perception.evaluation.recordings import LevelKey
from tamp.perception.levels import Precision, Receiver

MANIFEST = "run.json"
_FORMAT, _VERSION = "tamp-run", 1


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class StoredSettings(_Frozen):
    """Everything besides the data and the level that decides a detection."""

    checkpoint_sha256: str
    receiver: Receiver
    precision: Precision
    fast: bool
    keep_intensity: bool
    tf32: bool
    bytes_per_cell: int
    range_m: tuple[float, ...] = Field(min_length=6, max_length=6)  # that it can detect in
    max_extent_m: float
    network: dict[str, Any]

    def differences(self, other: "StoredSettings") -> str:
        """Compare two runs' settings.

        Args:
            other: The settings that are asked for, where these are the stored ones.

        Returns:
            Each difference, like "receiver ego, not edge"; empty if there is none.
        """
        mine, theirs = self.model_dump(mode="json"), other.model_dump(mode="json")
        if self.checkpoint_sha256 != other.checkpoint_sha256:
            return f"weights {self.checkpoint_sha256[:12]}, not {other.checkpoint_sha256[:12]}"
        for values in (mine, theirs):
            values.update(values.pop("network"))
        # A later version may describe the same network by more keys.
        differing = [key for key in mine if key in theirs and mine[key] != theirs[key]]
        return "; ".join(f"{key} {mine[key]}, not {theirs[key]}" for key in differing)


class PlannedSequence(_Frozen):
    """A sequence, and the times of those of its frames that belong to the run."""

    name: str
    scenario: str
    sensors: tuple[str, ...]
    synthetic: bool
    times_s: tuple[float, ...]


class Pass(_Frozen):
    """One `infer` command that had work to do."""

    started: str
    dataset: str
    checkpoint: str
    device: str
    workers: int
    versions: dict[str, str]
    notes: tuple[str, ...]


class Manifest(_Frozen):
    """A run is complete when every frame of `sequences` has a result at every level."""

    settings: StoredSettings
    levels: tuple[tuple[Literal["threshold", "volume_mb"], float], ...] = Field(min_length=1)
    passes: tuple[Pass, ...]
    sequences: tuple[PlannedSequence, ...]

    @property
    def level_keys(self) -> list[LevelKey]:
        """The levels, in a form that sorts."""
        return [LevelKey(*level) for level in self.levels]


def read_manifest(run: Path) -> Manifest:
    """Read and check `run.json`.

    Args:
        run: The run folder.

    Returns:
        What the run is meant to hold.
    """
    path = run / MANIFEST
    if not run.is_dir():
        hint = "; for a CSV of boxes use --detections and --truth" if run.suffix == ".csv" else ""
        raise InputError(f"{run}: {'not a' if run.exists() else 'no such'} run folder{hint}")
    if not path.exists():
        inside = sorted(found.parent.name for found in run.glob(f"*/{MANIFEST}"))
        hint = f"did you mean {run / inside[0]}?" if inside else "`tamp infer` makes one"
        raise InputError(f"{run}: not a run folder, as it has no {MANIFEST}; {hint}")
    data = read_json(path)
    check_format(data, path, _FORMAT, _VERSION)
    del data["format"], data["version"]
    return validate(Manifest, data, path)


def write_manifest(run: Path, manifest: Manifest) -> None:
    """Replace `run.json`, atomically.

    Args:
        run: A run folder whose lock the caller holds.
        manifest: What the run is meant to hold.
    """
    content = manifest.model_dump(mode="json")
    write_json(run / MANIFEST, {"format": _FORMAT, "version": _VERSION, **content})
