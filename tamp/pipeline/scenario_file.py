"""The pipeline's scenario file: written for the fitted models, and never over a user's edits."""

import hashlib
from collections.abc import Sequence
from pathlib import Path

from tamp._errors import warn
from tamp._files.atomic import atomic_path
from tamp.scheduler import Scenario, fitting_scale, load_scenario, paper_scenario

_STAMP = b"# As generated: "


def scenario_for(
    models: Sequence[Path], path: Path, scale: float | None
) -> tuple[Scenario, float | None]:
    """Write the paper's system on these models, unless the user has edited the file.

    Args:
        models: The model files, among which the regions are split.
        path: The scenario's TOML file.
        scale: Multiplies the paper's rates and budget; None to suit the models' volumes.

    Returns:
        The scenario to simulate, and the scale used: None if the file was edited.
    """
    if path.exists() and not _as_generated(path):
        warn(f"{path} has been edited, so it is kept and simulated; delete it for a fresh one")
        return load_scenario(path), None
    scale = scale or fitting_scale(models)
    settings = "The paper's settings"
    if scale != 1:
        settings += f", with rates and budget times {scale:g} to suit these models' volumes"
    header = f"# {settings}.\n# Edit it, then: tamp simulate {path.name} --policy tamp\n\n"
    with atomic_path(path) as partial:
        paper_scenario(models, scale=scale).write(partial)
        body = header.encode() + partial.read_bytes() + b"\n"
        partial.write_bytes(body + _stamp(body))
    return load_scenario(path), scale


def _stamp(body: bytes) -> bytes:
    return _STAMP + hashlib.sha256(body).hexdigest()[:16].encode() + b"\n"


def _as_generated(path: Path) -> bool:
    content = path.read_bytes()
    body = content.rpartition(_STAMP)[0]
    return content == body + _stamp(body)
