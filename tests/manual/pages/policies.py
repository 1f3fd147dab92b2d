"""The page's two forms of one policy agree."""

from tamp.scheduler import load_scenario, simulate


def check(folder, printed):
    per_region = simulate(load_scenario(folder / "road.toml"), f"{folder}/mine.py:Gain", seeds=3)
    assert str(per_region.mean_ap) in printed
