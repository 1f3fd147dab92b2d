import shutil

import pytest

from tamp import InputError
from tamp.scheduler import RegionGroup, Scenario, fitting_scale, load_scenario, paper_scenario
from tests.scheduler.systems import CORRIDOR, FIXTURES, INTERSECTION, alike, write_model

REGION = '[[regions]]\nmodel = "corridor.json"\n'


@pytest.fixture
def load(tmp_path):
    shutil.copy(CORRIDOR, tmp_path)

    def load(text, encoding="utf-8"):
        (tmp_path / "city.toml").write_bytes(text.encode(encoding))
        return load_scenario(tmp_path / "city.toml")

    return load


def test_defaults_are_the_papers(load):
    assert load(REGION).model_dump(exclude_none=True, exclude={"regions"}) == {
        **{"slots": 5000, "slot_ms": 10, "capacity": 5, "budget_mb": 2, "v": 0.001},
        **{"compression": 32, "rate_mbps": (1, 20), "extraction_ms": (2, 8)},
        **{"detection_ms": (2, 8), "compensation": True, "volumes": 32, "floor_ap": 0},
    }


def test_version_1_opens():
    scenario = load_scenario(FIXTURES.parent / "formats" / "scenario-v1.toml")
    (group,) = scenario.regions
    assert (scenario.slot_ms, scenario.compensation, scenario.floor_ap) == (20, False, 0.1)
    assert (group.name, group.count, group.v, group.rate_mbps) == ("ring road", 3, 0, (5, 5))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(load, encoding):
    text = f'capacity = 3\n{REGION}name = "Straße"\n'
    assert load(text.replace("\n", "\r\n"), encoding) == load(text)


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        ('capacity = "3"\n' + REGION, "capacity = 3\n" + REGION),
        ("slots = 1e3\n" + REGION, "slots = 1000\n" + REGION),
        ("rate_mbps = 9\n" + REGION, "rate_mbps = [9, 9]\n" + REGION),
        ("detection_ms = 9\n" + REGION, "detection_ms = [9, 0]\n" + REGION),
        ("[regions]\nmodel = '.\\corridor.json'\n", REGION),
    ],
)
def test_what_people_type_gives_the_clean_result(load, typed, clean):
    assert load(typed) == load(clean)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("capacity = 0\n" + REGION, "capacity: should be greater than or equal to 1, not 0"),
        ("capacity = true\n" + REGION, "capacity: should be a number"),
        ("capacity = 2.5\n" + REGION, "capacity: .*2.5"),
        ("rate_mbps = [-1, 20]\n" + REGION, r"rate_mbps\[0\]: should be above 0, not -1"),
        ("rate_mbps = [20, 1]\n" + REGION, r"rate_mbps: should be \[lowest, highest\]"),
        ("rate_mbps = [1,5, 20]\n" + REGION, r"rate_mbps: should be \[lowest, highest\] or one"),
        ("budget_mb = nan\n" + REGION, "budget_mb: .*finite"),
        ("budget_mb = 1e-300\n" + REGION, "budget_mb: .*outside the limits"),
        ("budget_mb = 0,5\n" + REGION, "line 1.*decimal point"),
        ("capasity = 3\n" + REGION, "unknown key 'capasity' .did you mean 'capacity'"),
        (REGION + "cuont = 3\n", r"regions\[0\].cuont' .did you mean 'count'"),
        (REGION + "capacity = 3\n", "'capacity' holds for all regions: put it above"),
        (REGION + "extraction_ms = [2, -8]\n", r"regions\[0\].extraction_ms\[1\]"),
        ('[[regions]]\nmodel = "gone.json"\n', r"regions\[0\]: .*no model file .*gone\.json"),
        ('[[regions]]\nmodel = "city.toml"\n', r"regions\[0\]: .*not valid JSON"),
        ("[[regions]]\ncount = 2\n", r"'regions\[0\].model' is missing"),
        ("slots = 10\n", "'regions' is missing"),
        ("regions = []\n", "regions: there is none"),
        ("slots = 10_000_001\n" + REGION, "slots: .*10000000"),
        (2 * (REGION + "count = 60_000\n"), "120000 are over the limit of 100000"),
        ("version = 4\nnew_key = 1\n" + REGION, "tamp-scenario version 4 is newer"),
        ('format = "other"\n' + REGION, "not a tamp-scenario file"),
    ],
)
def test_an_impossible_scenario_is_named(load, text, cause):
    with pytest.raises(InputError, match=rf"city\.toml: .*{cause}"):
        load(text)


def test_python_gets_the_same_checks():
    with pytest.raises(InputError, match="capacity"):
        alike(capacity=0)
    with pytest.raises(InputError, match="did you mean 'slots'"):
        alike().replace(slot=3)
    with pytest.raises(InputError, match="no model file"):
        RegionGroup(model="gone.json")


def test_a_written_scenario_reads_back_after_its_folder_moves(tmp_path):
    (tmp_path / "a" / "mödels").mkdir(parents=True)
    model = write_model(tmp_path / "a" / "mödels" / "ring road.json")
    group = RegionGroup(model=model, count=3, name='a "b"\\\n\x7f😀', rate_mbps=(0.1, 1 / 3), v=0)
    scenario = Scenario(regions=[group], v=1e-7, compensation=False)
    scenario.write(tmp_path / "a" / "out" / "city.toml")
    (tmp_path / "a").rename(tmp_path / "b")
    back = load_scenario(tmp_path / "b" / "out" / "city.toml")
    paths = {"regions": {0: {"model"}}}
    assert back.model_dump(exclude=paths) == scenario.model_dump(exclude=paths)
    assert back.regions[0].penalty_model == group.penalty_model


def test_the_papers_setting_scales_to_small_volumes(tmp_path):
    assert fitting_scale([CORRIDOR, INTERSECTION]) == 1
    small = write_model(tmp_path / "small.json", volume_range_mb=[0.008, 1.4])
    assert fitting_scale([small]) == 0.01
    scenario = paper_scenario([small, CORRIDOR, INTERSECTION], scale=0.01)
    assert [group.count for group in scenario.regions] == [7, 7, 6]
    assert (scenario.rate_mbps, scenario.budget_mb, scenario.v) == ((0.01, 0.2), 0.02, 10)
