"""A user's policy from a Python file, named on the command line as FILE.py:NAME."""

import runpy
from collections.abc import Callable
from pathlib import Path
from typing import cast

from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp.scheduler.policies.base import Policy
from tamp.scheduler.scenario import Scenario


def policy_from_text(text: str) -> str | Callable[[Scenario], Policy]:
    """The class or function that `FILE.py:NAME` names, once the file has run; else `text`."""
    file, _, name = text.rpartition(":")
    if text.endswith(".py"):
        raise InputError(f"policy: name the class too, like {text}:MyPolicy")
    if not file.endswith(".py"):
        return text.strip().lower()
    if not Path(file).is_file():
        raise InputError(f"policy: there is no file {file}")
    defined = runpy.run_path(file, run_name="tamp_own_policy")
    if not callable(defined.get(name)):
        raise InputError(
            f"{file}: defines no class or function {name!r}{suggestion(name, defined)}"
        )
    return cast(Callable[[Scenario], Policy], defined[name])
