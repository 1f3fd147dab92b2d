"""`run.json`: what a run is meant to hold, and the settings that all its results share."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from tamp._errors import InputError
from tamp._files.atomic import atomic_path, write_json
from tamp._files.documents import check_format, read_json, validate
from tamp.data.benchmarks import RCOOPER, Benchmark
from tamp.perception.evaluation.recordings import LevelKey
from tamp.perception.levels import Audit, DetectorSettings, Engine, Plugin, Precision, Receiver
from tamp.perception.models.rules import volume_counting

MANIFEST, CALIBRATION = "run.json", "calibration.bin"
_FORMAT, _VERSION = "tamp-run", 3


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class StoredSettings(_Frozen):
    """Everything besides the data and the level that decides a detection.

    The defaults are what every run of version 1 was made with.
    """

    checkpoint_sha256: str
    method: str = "where2comm"
    plugin: Plugin | None = Plugin.OPENCOOD  # None for a user's own model
    plugin_guessed: bool = False
    no_fusion: bool = False
    one_volume: bool = False  # so the only level is threshold 0
    receiver: Receiver
    precision: Precision
    fast: bool
    keep_intensity: bool  # whether asked for, or the benchmark's rule
    tf32: bool
    codec: str | None = None
    codec_step: float | None = None
    selection: str = "confidence"
    code_sha256: str | None = None  # of a user's own method, selection rule and codec
    sender_delay_s: float = 0.0
    pose_noise: tuple[float, float] | None = None  # metres, degrees
    from_checkout: bool = False  # then `network` holds a hash of each of the checkout's files
    sender_bytes: int | None = None
    benchmark: Benchmark = RCOOPER
    volume_counting: dict[str, Any] = {}  # the formula in words, and its inputs
    bytes_per_cell: int | None = None
    range_m: tuple[float, ...] | None = Field(None, min_length=6, max_length=6)  # of its reach
    max_extent_m: float | None = None
    network: dict[str, Any]

    @classmethod
    def of(cls, settings: DetectorSettings, **facts: Any) -> Self:
        """Record the options that change results."""
        given = {name: value for name, value in vars(settings).items() if name in cls.model_fields}
        # A user's file is known by its hash, wherever it lies.
        given |= {key: Path(given[key]).name for key in ("codec", "selection") if given[key]}
        return cls(**given | facts)

    def differences(self, other: "StoredSettings") -> str:
        """Say what these settings have in place of the other's; empty if they are the same."""
        mine, theirs = self._compared(), other._compared()
        if self.from_checkout != other.from_checkout:
            return "a checkout's code (--opencood)" if self.from_checkout else "no checkout"
        if self.method != other.method:
            return f"method {self.method}, not {other.method}"
        if self.checkpoint_sha256 != other.checkpoint_sha256:
            return f"weights {self.checkpoint_sha256[:12]}, not {other.checkpoint_sha256[:12]}"
        # A later version may describe the same network by more keys.
        differing = [key for key in mine if key in theirs and mine[key] != theirs[key]]
        return "; ".join(f"{key} {mine[key]}, not {theirs[key]}" for key in differing)

    def _compared(self) -> dict[str, Any]:
        """Every setting by its own name, but for those that only follow from others."""
        own = self.model_dump(
            mode="json", exclude={"volume_counting", "one_volume", "plugin_guessed"}
        )
        rules, network = own.pop("benchmark"), own.pop("network")
        own["your own code's hash"] = (own.pop("code_sha256") or "none")[:12]
        return {"benchmark": rules.pop("name"), **rules, **own, **network}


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
    checkout: str | None = None  # for the record only: it never decides what runs
    device: str
    workers: int
    versions: dict[str, str]
    notes: tuple[str, ...]  # the dataset's
    engines: tuple[Engine, ...] = ()  # in the order of their use
    audit: Audit | None = None  # of all workers, if the pass took a shortcut and reached its end


class Calibration(_Frozen):
    """Names the codec's calibration, which senders and receiver share once."""

    size_bytes: int
    sha256: str

    @classmethod
    def write(cls, run: Path, content: bytes) -> Self:
        with atomic_path(run / CALIBRATION) as partial:
            partial.write_bytes(content)
        return cls(size_bytes=len(content), sha256=hashlib.sha256(content).hexdigest())

    def read(self, run: Path) -> bytes:
        path = run / CALIBRATION
        content = path.read_bytes() if path.is_file() else b""
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise InputError(
                f"{path}: missing or changed, and the run's results were coded with it; "
                "restore it, or choose another folder"
            )
        return content


class Manifest(_Frozen):
    """A run is complete when every frame of `sequences` has a result at every level."""

    settings: StoredSettings
    levels: tuple[tuple[Literal["threshold", "volume_mb"], float], ...] = Field(min_length=1)
    calibration: Calibration | None = None
    passes: tuple[Pass, ...]
    sequences: tuple[PlannedSequence, ...]

    @property
    def level_keys(self) -> list[LevelKey]:
        """The levels, in a form that sorts."""
        return [LevelKey(*level) for level in self.levels]

    @property
    def synthetic(self) -> bool:
        """Whether its data is; a run never holds both kinds."""
        return any(sequence.synthetic for sequence in self.sequences)


def read_manifest(run: Path) -> Manifest:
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
    _, version = data.pop("format"), data.pop("version")
    manifest = validate(Manifest, data, path)
    return _from_version_1(manifest) if version == 1 else manifest


def _from_version_1(manifest: Manifest) -> Manifest:
    old = manifest.settings
    implied = {
        "benchmark": replace(RCOOPER, keep_intensity=old.keep_intensity),
        "volume_counting": volume_counting(old.bytes_per_cell or 0, old.receiver),
    }
    passes = [each.model_copy(update={"engines": (Engine.SPARSE,)}) for each in manifest.passes]
    return manifest.model_copy(
        update={"settings": old.model_copy(update=implied), "passes": tuple(passes)}
    )


def write_manifest(run: Path, manifest: Manifest) -> None:
    content = manifest.model_dump(mode="json")
    write_json(run / MANIFEST, {"format": _FORMAT, "version": _VERSION, **content})
