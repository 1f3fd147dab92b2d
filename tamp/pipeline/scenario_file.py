"""The pipeline's scenario file: written for the fitted models, and never over a user's edits."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

from tamp._errors import warn
from tamp._files.atomic import atomic_path
from tamp.scheduler import Scenario, fitting_scale, load_scenario, paper_scenario
from tamp.scheduler.settings import ChannelSettings

_NO_TRACE = ChannelSettings()
_STAMP = b"# As generated: "


def scenario_for(
    models: Sequence[Path], path: Path, scale: float | None, channel: ChannelSettings = _NO_TRACE
) -> tuple[Scenario, float | None]:
    """Write the paper's system on these models, unless the user has edited the file.

    Args:
        models: The model files, among which the regions are split.
        path: The scenario's TOML file.
        scale: Multiplies the paper's rates and budget; None to suit the models' volumes.
        channel: Recorded links for all regions, in place of the file's rates.

    Returns:
        The scenario to simulate, and the scale used: None if the file was edited.
    """
    if is_edited(path):
        warn(f"{path} has been edited, so it is kept and simulated; delete it for a fresh one")
        return load_scenario(path).with_channel(channel), None
    scale = scale or fitting_scale(models)
    about, scaled = "The paper's settings", "budget" if channel.rate_trace else "rates and budget"
    if scale != 1:
        about += f", with {scaled} times {scale:g} to suit these models' volumes"
    advice = f"Edit it, then: tamp simulate {path.name} --policy tamp"
    system = paper_scenario(models, scale=scale).with_channel(channel)
    return _write(system, path, f"{about}.", advice), scale


def variant_of(scenario: Scenario, replaced: Mapping[Path, Path], path: Path) -> Scenario:
    """Write a system again with measured models and no assumed compensation, unless edited."""
    if is_edited(path):
        return load_scenario(path)
    new = {old.resolve(): one for old, one in replaced.items()}
    groups = [
        group.replace(model=new.get(group.model.resolve(), group.model))
        for group in scenario.regions
    ]
    about = f"The system of ../{path.name}, on the models of {path.parent.name} boxes."
    return _write(scenario.replace(regions=groups, compensation=False), path, about)


def is_edited(path: Path) -> bool:
    """Tell a user's scenario file from a generated one."""
    if not path.exists():
        return False
    content = path.read_bytes()
    body = content.rpartition(_STAMP)[0]
    return content != body + _stamp(body)


def _write(scenario: Scenario, path: Path, *comments: str) -> Scenario:
    header = "".join(f"# {line}\n" for line in comments) + "\n"
    with atomic_path(path) as partial:
        scenario.write(partial)
        body = header.encode() + partial.read_bytes() + b"\n"
        partial.write_bytes(body + _stamp(body))
    return load_scenario(path)


def _stamp(body: bytes) -> bytes:
    return _STAMP + hashlib.sha256(body).hexdigest()[:16].encode() + b"\n"
