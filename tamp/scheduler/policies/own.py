"""To be deleted: use `PolicySpec.of` and `expand_policies`."""

from typing import Any


def policy_from_text(text: tuple[str, ...]) -> Any:
    """The text of --policy."""
    return ",".join(text)
