"""Small systems on made-up models."""

import json
from pathlib import Path

import numpy as np

from tamp.scheduler import RegionGroup, Scenario, load_scenario, make_policy
from tamp.scheduler.policies import BASELINES
from tamp.scheduler.simulator.simulation import runs

FIXTURES = Path(__file__).parents[1] / "fixtures" / "scheduler"
CORRIDOR, INTERSECTION = FIXTURES / "corridor.json", FIXTURES / "intersection.json"
TOWN = FIXTURES / "town.toml"


def town(**changes):
    return load_scenario(TOWN).replace(**changes)


def alike(model=CORRIDOR, count=1, **keys):
    return Scenario(regions=[RegionGroup(model=model, count=count)], **keys)


def write_model(path, base=CORRIDOR, *, parameters=(), **keys):
    """A fixture's model with some parameters and keys changed."""
    model = json.loads(base.read_text())
    model["parameters"].update(parameters)
    path.write_text(json.dumps(model | keys))
    return path


def write_table(path, aoi_s, volume_mb, ap, sensors=1):
    """A monotone-table; `ap` has a row per age."""
    table = {"aoi_s": aoi_s, "volume_mb": volume_mb, "ap": ap}
    keys = {"format": "tamp-penalty", "version": 1, "model": "monotone-table", "table": table}
    ranges = {"volume_range_mb": [volume_mb[0], volume_mb[-1]], "aoi_range_s": [0, aoi_s[-1]]}
    path.write_text(json.dumps(keys | ranges | {"sensors": sensors}))
    return path


def write_trace(path, rates_mbps, step_s=0.1):
    rows = (f"{row * step_s:.6f},{rate}\n" for row, rate in enumerate(rates_mbps))
    path.write_text("time_s,rate_mbps\n" + "".join(rows))
    return path


def fixed_mb(name):
    return 6.5 if name in BASELINES else None


def assert_simulators_agree(scenario, name, seed=0):
    def reference(scenario):
        return make_policy(name, scenario, volume_mb=fixed_mb(name))

    seeds = range(seed, seed + 1)
    (compiled,) = runs(scenario, name, seeds, fixed_mb(name), trace=True, log_tasks=True)
    (readable,) = runs(scenario, reference, seeds, trace=True, log_tasks=True)
    for field in compiled._fields:
        np.testing.assert_array_equal(getattr(compiled, field), getattr(readable, field), field)
