"""The options of inference and of its verification. Needs no torch."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from tamp._errors import InputError
from tamp._settings import Settings, option
from tamp.data.settings import PerturbationSettings
from tamp.perception.levels import DetectorSettings, LevelSettings


@dataclass(frozen=True, kw_only=True)
class CheckoutSettings(Settings):
    """The user's own copy of OpenCOOD, or of a fork of it."""

    opencood: Path | PathLike[str] | str | None = option(
        None, "Run the checkpoint with this checkout's own code.", unset="with tamp's"
    )
    opencood_python: str | PathLike[str] | None = option(
        None, "The Python that runs the checkout.", unset="this one"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.opencood_python is not None and self.opencood is None:
            raise InputError("--opencood-python: also give the checkout, with --opencood")


@dataclass(frozen=True, kw_only=True)
class InferenceSettings(CheckoutSettings, PerturbationSettings, DetectorSettings, LevelSettings):
    """How a run folder is filled."""

    sender_bytes: int | None = option(
        None,
        "What one sender of a checkout's model transmits a frame, with no cell masked.",
        unset="counted where possible, else unknown",
    )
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
        if self.sender_bytes is not None and self.opencood is None:
            raise InputError("--sender-bytes is for the model of a checkout; see --opencood")
        if self.sender_bytes is not None and (self.sender_bytes < 1 or self.sender_bytes % 1):
            raise InputError(f"--sender-bytes {self.sender_bytes}: must be whole bytes, 1 or more")
        if self.no_fusion and (self.sender_delay_s or self.pose_noise):
            raise InputError("--no-fusion has no senders; leave out --sender-delay-s, --pose-noise")


def refuse_native_options(settings: InferenceSettings, model: str, *more: str) -> None:
    """Refuse the options that a model which tamp does not run itself would ignore."""
    native = "volumes_mb", "precision", "engine", "fast", "codec", "codec_step", "selection"
    for name in (*native, *more):
        if getattr(settings, name) not in (getattr(InferenceSettings(), name), ()):
            flag = name.replace("_", "-")
            raise InputError(f"{model}: --{flag} is for checkpoints that tamp runs itself")


@dataclass(frozen=True, kw_only=True)
class VerificationSettings(CheckoutSettings, DetectorSettings):
    """How tamp is run, and what it is compared with."""

    thresholds: tuple[float, ...] | None = option(
        None, "Like 0,0.01,0.1.", unset="four chosen for you"
    )
    opencood: Path | PathLike[str] | str | None = option(
        None, "Compare with this checkout.", unset="with the reference network on the CPU"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.opencood is not None and (self.codec or self.selection != "confidence"):
            raise InputError("a checkout has no --codec or --selection; check these without it")
