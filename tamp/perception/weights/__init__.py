"""The small network that ships with the package. docs/training.md says how to remake it."""

from pathlib import Path

__all__ = ["bundled_checkpoint"]


def bundled_checkpoint() -> Path:
    """The folder of the Where2comm trained for the `edge` receiver on `generate_scenes` data.

    It has seen nothing but synthetic scenes, and is of no use on real recordings.
    """
    return Path(__file__).parent / "synthetic-edge"
