"""The options of verification. Needs no torch."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from tamp._errors import InputError
from tamp._settings import option
from tamp.perception.levels import DetectorSettings
from tamp.perception.runs.settings import CheckoutSettings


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
