"""The one error and the one warning that are addressed to the user."""

import warnings


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause."""


class TampWarning(UserWarning):
    """The work went on, but the user should know this before trusting the result."""


def warn(message: str) -> None:
    """Issue a `TampWarning`, which the command line prints on standard error."""
    warnings.warn(message, TampWarning, stacklevel=2)
