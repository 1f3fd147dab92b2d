"""Small systems on made-up models."""

import json
from pathlib import Path

from tamp.scheduler import RegionGroup, Scenario, load_scenario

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
