"""Detection quality against age and volume in cooperative perception, and whom to schedule."""

from tamp._errors import InputError, TampWarning

__version__ = "0.3.0"
__all__ = ["InputError", "TampWarning", "__version__"]
