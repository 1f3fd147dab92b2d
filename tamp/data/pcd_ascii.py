"""The rows of an ASCII point cloud, parsed in one compiled pass that releases the GIL."""

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats
from tamp._jit import jit, jit_inner

_POWERS = np.array([float(f"1e{power}") for power in range(81)])
_LAST_EXACT_POWER = 22
_LARGEST_EXACT = 2**53
_MOST_DIGITS = 10**17  # one more digit still fits an int64
_TAB, _NEWLINE, _RETURN, _SPACE, _PLUS, _MINUS, _POINT, _ZERO = b"\t\n\r +-.0"
_A, _E, _F, _I, _N = b"aefin"
_LOWER_CASE = 0x20


def parse_rows(body: bytes | memoryview, rows: int) -> Floats | None:
    """Parse the text after the header to (rows, values) float64, as float32 the same as `loadtxt`.

    None for anything but so many equal rows of ordinary numbers: the general reader then reads the
    file, or names its fault.
    """
    width = len(bytes(body[:4096]).partition(b"\n")[0].split())
    if not 0 < rows * width <= len(body):
        return None
    values = np.empty((rows, width))
    text = np.frombuffer(body if body[-1] == _NEWLINE else bytes(body) + b"\n", np.uint8)
    return values if _parse(text, _POWERS, values) else None


@jit
def _parse(text: NDArray[np.uint8], powers: Floats, values: Floats) -> bool:
    """The text ends in a line end, at which every scan stops."""
    at = row = column = 0
    while at < len(text):
        byte = text[at]
        if byte == _SPACE or byte == _TAB or (byte == _RETURN and text[at + 1] == _NEWLINE):  # noqa: SIM109
            at += 1
        elif byte == _NEWLINE:
            if column == values.shape[1]:
                row, column = row + 1, 0
            if column:
                return False
            at += 1
        else:
            value, at = _number(text, at, powers)
            if at < 0 or text[at] > _SPACE or row == len(values) or column == values.shape[1]:
                return False
            values[row, column] = value
            column += 1
    return row == len(values)


@jit_inner
def _number(text: NDArray[np.uint8], at: int, powers: Floats) -> tuple[float, int]:
    """The number at a place, and the place after it; -1 if it is none or cannot be rounded here."""
    sign = -1.0 if text[at] == _MINUS else 1.0
    at += int(text[at] == _MINUS or text[at] == _PLUS)
    first = at
    mantissa, at, skipped = _digits(text, at, 0)
    power, digits = skipped, at - first
    if text[at] == _POINT:
        first = at + 1
        mantissa, at, skipped = _digits(text, first, mantissa)
        power, digits = power - (at - first - skipped), digits + at - first
    if not digits:
        if text[at - 1] == _POINT or at + 3 >= len(text):
            return 0.0, -1
        word = (text[at] | _LOWER_CASE, text[at + 1] | _LOWER_CASE, text[at + 2] | _LOWER_CASE)
        if word == (_N, _A, _N):
            return np.nan, at + 3
        return sign * np.inf, at + 3 if word == (_I, _N, _F) else -1
    if text[at] | _LOWER_CASE == _E:
        negative = text[at + 1] == _MINUS
        first = at + 1 + int(negative or text[at + 1] == _PLUS)
        exponent, at, _ = _digits(text, first, 0)
        if at == first:
            return 0.0, -1
        power += -exponent if negative else exponent
    if abs(power) >= len(powers):
        return 0.0, -1
    value = mantissa * powers[power] if power >= 0 else mantissa / powers[-power]
    # Two exact factors give the nearest double. Others may miss it by a few units in the last
    # place, which matters only half way between two float32 values.
    exact = mantissa <= _LARGEST_EXACT and abs(power) <= _LAST_EXACT_POWER
    if not exact and np.float32(value * (1 - 1e-15)) != np.float32(value * (1 + 1e-15)):
        return 0.0, -1
    return sign * value, at


@jit_inner
def _digits(text: NDArray[np.uint8], at: int, number: int) -> tuple[int, int, int]:
    """`number` with the next digits appended, the place after them, and how many did not fit."""
    skipped = 0
    while True:
        digit = int(np.int64(text[np.uint64(at)])) - _ZERO  # unsigned spares a test for below 0
        if digit < 0 or digit > 9:
            return number, at, skipped
        if number < _MOST_DIGITS:
            number = 10 * number + digit
        else:
            skipped += 1
        at += 1
