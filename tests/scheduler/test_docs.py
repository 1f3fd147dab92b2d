import json
import pkgutil
import re
import shutil
from pathlib import Path

import pytest

from tamp.scheduler import RegionGroup, Scenario, load_scenario, simulate
from tests.scheduler.systems import CORRIDOR, FIXTURES, INTERSECTION

DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "scheduler.md").read_text(encoding="utf-8")


CHANNELS = (DOCS / "channels.md").read_text(encoding="utf-8")


def blocks(language, page=MANUAL):
    return re.findall(rf"^```{language}\n(.*?)^```", page, re.DOTALL | re.MULTILINE)


@pytest.fixture
def city(tmp_path, monkeypatch):
    """The manual's scenario, shortened, in the working folder."""
    for model in (CORRIDOR, INTERSECTION):
        shutil.copy(model, tmp_path)
    (tmp_path / "city.toml").write_text("slots = 600\nvolumes = 12\n" + blocks("toml")[0])
    monkeypatch.chdir(tmp_path)
    return load_scenario("city.toml")


def test_the_own_policy_runs_from_the_command_line(cli, city):
    (example,) = [code for code in blocks("python") if "IndexPolicy" in code]
    assert len([line for line in example.splitlines() if line]) <= 10
    Path("mine.py").write_text(example)
    command = re.search(r"^tamp (simulate .*mine\.py.*)$", MANUAL, re.MULTILINE)[1]
    printed = json.loads(cli(*command.split(), "--json").out)
    assert printed["policy"] == "FiftyMilliseconds"
    blind = simulate(city, "age-prio", volume_mb=8, seeds=2).mean_ap
    assert blind < printed["mean_ap"] < printed["upper_bound_ap"]
    misnamed = cli("simulate", "city.toml", "--policy", "mine.py:FiftyMillis")
    assert "did you mean 'FiftyMilliseconds'" in misnamed.err


def test_the_other_examples_run(city, capsys):
    building, _, deciding = blocks("python")
    exec(building, {})
    assert load_scenario("ring.toml").region_count == 6
    capsys.readouterr()
    exec(deciding, {})
    region, _, share = capsys.readouterr().out.split()
    assert (region, float(share)) == ("2", 1 / 3)


def test_the_examples_of_channels_run(cli, city, capsys):
    shutil.copy(FIXTURES / "bursts.up", "drive.up")
    shutil.copy(FIXTURES / "fading.csv", "parked.csv")
    Path("road.toml").write_text(blocks("toml", CHANNELS)[0])
    assert [len(group.channels) for group in load_scenario("road.toml").regions] == [2, 1]
    command = re.search(r"^tamp (simulate city.*)$", CHANNELS, re.MULTILINE)[1]
    groups = json.loads(cli(*command.split(), "--json").out)["scenario"]["regions"]
    assert [group["trace_mean_mbps"] for group in groups] == [10.5, 10.5]
    exec(blocks("python", CHANNELS)[0], {"__name__": "example"})
    assert 0 < float(capsys.readouterr().out) < 1


def test_every_scenario_key_is_documented():
    for key in (Scenario.model_fields.keys() | RegionGroup.model_fields.keys()) - {"regions"}:
        assert f"`{key}`" in MANUAL


def test_every_function_that_the_paper_page_names_exists():
    names = set(re.findall(r"`(tamp(?:\.\w+)+)`", (DOCS / "paper.md").read_text(encoding="utf-8")))
    assert len(names) > 25
    for name in names:
        assert pkgutil.resolve_name(name) is not None
