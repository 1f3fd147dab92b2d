import shutil

from tamp.scheduler import load_scenario
from tests.scheduler.systems import FIXTURES

SUBSTITUTIONS = {"--out links": "--out links --jobs 1 --seeds 2"}  # no processes to start


def prepare(folder, inputs):
    shutil.copy(FIXTURES / "bursts.up", folder / "drive.up")
    shutil.copy(FIXTURES / "fading.csv", folder / "parked.csv")


def check(folder, printed):
    assert "scaled to 10.5 Mbit/s" in printed and "a trams channel" in printed
    assert [len(group.channels) for group in load_scenario(folder / "city.toml").regions] == [2, 1]
