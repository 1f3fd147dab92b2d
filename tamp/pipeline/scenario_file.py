"""The pipeline's scenario file: written for the fitted models, and never over a user's edits."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from tamp._errors import InputError, warn
from tamp._files.atomic import atomic_path
from tamp._files.names import safe_name
from tamp.fitting import Fit
from tamp.report.outcome import MODELS
from tamp.scheduler import Scenario, fitting_scale, load_scenario, paper_scenario
from tamp.scheduler.settings import ChannelSettings

_VOLUMES_UNDER_LOAD = 12  # candidates; the planner takes time by their number
_STAMP = b"# As generated: "


def scenario_for(
    models: Sequence[Path], path: Path, scale: float | None, channel: ChannelSettings
) -> tuple[Scenario, float | None]:
    """Write the paper's system on these models; return it, and the scale of rates and budget.

    A `scale` of None is chosen to suit the models. An edited file is kept, and has no scale.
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


def variant_of(scenario: Scenario | None, fits: Mapping[str, Fit], path: Path) -> Scenario:
    """Write a system again with no assumed compensation, unless the file has been edited.

    The models of `fits`, beside `path`, replace those that the pipeline fitted. A user's own stays.
    """
    if scenario is None:
        raise InputError("the table determines no model for a policy to plan with")
    by_stem, groups = {safe_name(name): fit for name, fit in fits.items()}, []
    fitted = {folder.resolve() / MODELS for folder in path.parents}
    for group in scenario.regions:
        fit, beside = by_stem.get(group.model.stem), path.parent / MODELS / group.model.name
        if fit and not fit.model:
            raise InputError(f"{fit.scenario}: {fit.warnings[0]}")
        is_ours = fit and group.model.resolve().parent in fitted
        groups.append(group.replace(model=beside) if is_ours else group)
    if is_edited(path):
        return load_scenario(path)
    about = "The pipeline's system, on the models that were measured in this folder."
    return _write(scenario.replace(regions=groups, compensation=False), path, about)


def under_load(scenario: Scenario, regions: int) -> Scenario:
    """The same groups in the same shares, with `regions` in all and one task at a time."""
    counts = np.array([group.count for group in scenario.regions])
    ends = np.round(counts.cumsum() * regions / counts.sum()).astype(int)
    sized = zip(scenario.regions, np.diff(ends, prepend=0).tolist(), strict=True)
    groups = [group.replace(count=count) for group, count in sized if count]
    volumes = min(scenario.volumes, _VOLUMES_UNDER_LOAD)
    return scenario.replace(regions=groups, capacity=1, volumes=volumes)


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
