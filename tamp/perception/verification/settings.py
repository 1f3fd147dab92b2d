"""The options of verification. Needs no torch."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from tamp._errors import InputError
from tamp._settings import option
from tamp.perception.settings import DetectorSettings


@dataclass(frozen=True, kw_only=True)
class VerificationSettings(DetectorSettings):
    """How tamp is run, and what it is compared with."""

    thresholds: tuple[float, ...] | None = option(
        None, "Like 0,0.01,0.1.", unset="four chosen for you"
    )
    opencood: Path | PathLike[str] | str | None = option(
        None, "Compare with this checkout.", unset="with the reference network on the CPU"
    )
    opencood_python: str | PathLike[str] | None = option(
        None, "The Python that runs OpenCOOD.", unset="this one"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.opencood_python is not None and self.opencood is None:
            raise InputError("--opencood-python: also give the checkout, with --opencood")
