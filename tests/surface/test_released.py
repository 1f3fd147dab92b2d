"""A program written against a release keeps working: nothing it could use is gone or changed."""

import json
import pkgutil
from importlib import import_module
from pathlib import Path

import pytest

from tests.surface import describe
from tests.surface.describe import REQUIRED

# The first two releases were both called 0.1.0, so their commits name them.
RELEASES = sorted(Path(__file__).parent.glob("released-*.json"))
MANUALS = sorted(Path(__file__).parent.glob("released-*-manual.txt"))


def breaks(released, now):
    """How a call that fitted the `released` parameters can fail, or change meaning, `now`."""
    found = [f"{name} is gone" for name in released if name not in now]
    for name, entry in now.items():
        kind, default = entry.split(" ", 1)
        if name not in released:
            if default == REQUIRED and not kind.startswith("VAR_"):
                found.append(f"{name} is new and required")
        elif released[name] not in (entry, f"{kind} {REQUIRED}"):
            found.append(f"{name} was {released[name]}, and is {entry}")
    before, after = ([key for key in side if "POSITIONAL" in side[key]] for side in (released, now))
    return found + ["the order has changed"] * (before != after[: len(before)])


def test_breaks_are_seen():
    released = {"a": f"POSITIONAL_OR_KEYWORD {REQUIRED}", "b": "POSITIONAL_OR_KEYWORD 1"}
    assert not breaks(released, released | {"a": "POSITIONAL_OR_KEYWORD 0", "c": "KEYWORD_ONLY 2"})
    assert breaks(released, {"a": released["a"]})
    assert breaks(released, dict(reversed(released.items())))
    assert breaks(released, released | {"b": "POSITIONAL_OR_KEYWORD 2"})
    assert breaks(released, released | {"c": f"KEYWORD_ONLY {REQUIRED}"})


@pytest.mark.parametrize("part", ["names", "commands"])
@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_what_was_released_is_still_there(release, part):
    now = getattr(describe, part)()
    faults = {
        name: breaks(released, now[name]) if name in now else ["is gone"]
        for name, released in json.loads(release.read_text())[part].items()
    }
    assert {name: found for name, found in faults.items() if found} == {}


@pytest.mark.parametrize("manual", MANUALS, ids=lambda path: path.stem)
def test_inner_names_that_a_released_manual_gave_still_resolve(manual):
    assert all(pkgutil.resolve_name(name) is not None for name in manual.read_text().split())


@pytest.mark.parametrize("package", describe.PACKAGES)
def test_completion_offers_every_export(package):
    module = import_module(package)
    assert set(module.__all__) <= set(dir(module))
