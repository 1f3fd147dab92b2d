"""The kinds of value that a scenario's keys take, and their checks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from tamp._files.documents import NUMBER, validate

_SMALLEST, _LARGEST = 1e-9, 1e9  # keeps every product and quotient of settings finite


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError(f"should be above 0, not {value:g}")
    if not _SMALLEST <= value <= _LARGEST:
        raise ValueError(f"{value:g} is outside the limits of {_SMALLEST:g} to {_LARGEST:g}")
    return value


def _pair(meaning: str, *, second: float | None) -> BeforeValidator:
    """One number stands for a constant: itself twice, or itself and `second`."""

    def widen(value: object) -> object:
        if isinstance(value, int | float | str):
            return (value, value if second is None else second)
        if isinstance(value, Mapping) or (isinstance(value, list | tuple) and len(value) != 2):
            raise ValueError(f"should be [{meaning}] or one number")
        return value

    return BeforeValidator(widen)


def _rising(rates: tuple[float, float]) -> tuple[float, float]:
    if rates[0] > rates[1]:
        raise ValueError(f"should be [lowest, highest], not [{rates[0]:g}, {rates[1]:g}]")
    return rates


Positive = Annotated[float, NUMBER, AfterValidator(_positive)]
Milliseconds = Annotated[float, Field(ge=0, le=_LARGEST), NUMBER]
Weight = Annotated[float, Field(ge=0, le=1e18), NUMBER]
Rates = Annotated[
    tuple[Positive, Positive], _pair("lowest, highest", second=None), AfterValidator(_rising)
]
Delay = Annotated[tuple[Milliseconds, Milliseconds], _pair("shift, scale", second=0.0)]


if TYPE_CHECKING:
    _Checked = type
else:

    class _Checked(type(BaseModel)):
        def __call__(cls, **keys):
            """Bad values raise `InputError` in Python too, with the same words as in a file."""
            return validate(cls, keys, cls.__name__)


class Keys(BaseModel, metaclass=_Checked):
    """A table of a scenario file: frozen, and an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
