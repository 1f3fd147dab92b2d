"""RCooper's published division into training and validation sequences."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tamp.data.layouts.base import ListedSequence

_VALIDATION = {
    "106-105": {1, 6, 9, 20, 22, 27, 31, 33, 40, 44, 51, 56, 65, 68},
    "116-115": {
        *(1, 3, 8, 11, 12, 17, 20, 23, 26, 28, 31, 45, 61, 69, 70, 75, 83, 84, 89, 91, 96),
        *(101, 107, 117, 118, 124, 130, 140, 141, 155, 159, 165, 166, 170),
    },
    "117-118-120-119": {2, 5, 12, 15, 21, 31, 32},
    "136-137-138-139": {0, 4},
}
RCOOPER_SCENES = frozenset(_VALIDATION)


def split_of(listed: ListedSequence) -> str | None:
    """Tell a sequence's split: by the folder that it is in, else by RCooper's list.

    Args:
        listed: The sequence.

    Returns:
        A name like "train" or "val", or None if neither says.
    """
    if listed.split or listed.scene not in _VALIDATION:
        return listed.split
    return "val" if listed.number in _VALIDATION[listed.scene] else "train"


def missing_validation(present: list[ListedSequence], asked: str | None) -> list[str]:
    """Compare some sequences with RCooper's validation set."""
    found = {(one.scene, one.number) for one in present if one.scene in _VALIDATION}
    notes = []
    for scenario, sensors in (("corridor", 2), ("intersection", 4)):
        wanted = {
            (scene, number)
            for scene, numbers in _VALIDATION.items()
            if scene.count("-") + 1 == sensors and (asked or scene).lower() in (scene, scenario)
            for number in numbers
        }
        if found and wanted - found:
            notes.append(
                f"{len(wanted & found)} of {len(wanted)} {scenario} validation sequences are "
                "present, so AP from --split val does not compare with RCooper's published figures"
            )
    return notes
