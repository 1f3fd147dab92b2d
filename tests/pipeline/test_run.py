import json
import shutil

import pandas as pd
import pytest

from tamp import InputError
from tamp.data import generate_scenes
from tamp.fitting import load_model
from tamp.perception import Detector, load_checkpoint
from tamp.perception.weights import bundled_checkpoint
from tamp.pipeline.delivery import scenario_for, under_load
from tamp.report import run_pipeline
from tamp.scheduler import load_scenario
from tamp.scheduler.settings import ChannelSettings
from tests.fitting.tables import FORMATS
from tests.perception.tiny import write_checkpoint
from tests.report.browser import find_chromium, inspect_page

HOSTILE = "<img src=x onerror=alert(1)> $\\oops$ é" + "_long" * 20

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pipeline") / HOSTILE
    return generate_scenes(folder, seed=77, sequences=1, frames=3, show_progress=False)


@pytest.fixture
def no_report(monkeypatch):
    """Drawing is most of a small run's time, and other tests look at the drawings."""
    monkeypatch.setattr("tamp.pipeline.run.save_fit_figures", lambda *arguments: None)
    monkeypatch.setattr("tamp.pipeline.run.write_report", lambda *arguments: None)


@pytest.fixture
def no_replay(monkeypatch):
    monkeypatch.setattr("tamp.pipeline.run._studies", lambda *arguments: {})


def test_a_run_resumes_and_simulates_the_users_edited_scenario(
    cli, scenes, tmp_path, monkeypatch, no_report, short_runs
):
    command = (
        *("run", scenes, "--checkpoint", bundled_checkpoint(), "--out", tmp_path, "--json"),
        *("--scenario", "corridor", "--receiver", "edge", "--volumes-mb", "0.03,0.1,0.5"),
        *("--aoi", "0,0.1,0.2", "--labels", "later", "--model", "monotone-table", "--seeds", 2),
        *("--load-regions", 0),
    )
    first = json.loads(cli(*command).out)
    assert first == json.loads((tmp_path / "results.json").read_text())
    assert first.keys() >= json.loads((FORMATS / "pipeline-results-v1.json").read_text()).keys()
    assert first["fits"]["corridor"]["name"] == "monotone-table"
    assert first["scale"] < 0.1
    assert json.loads((tmp_path / "ap_table.protocol.json").read_text())["labels"] == "later"
    assert "too short to replay" in first["replay"]["tracked"]["failure"]
    scenario = tmp_path / "scenario.toml"
    alone = json.loads(cli("simulate", scenario, "--policy", "tamp", "--seeds", 2, "--json").out)
    assert alone["mean_ap"] == first["mean_ap"] > 0

    edited = scenario.read_text().replace("capacity = 5", "capacity = 1")
    edited = edited.replace("[[regions]]", "[[regions]]\nscan_rate_hz = 50")
    scenario.write_text(edited)
    monkeypatch.setattr(Detector, "detect", lambda *arguments: pytest.fail("detected again"))
    outcome = cli(*command, "--scan-rate-hz", 5)
    second = json.loads(outcome.out)
    assert "has been edited" in outcome.err
    assert scenario.read_text() == edited
    assert second["fits"] == first["fits"]
    assert second["upper_bound_ap"] < first["upper_bound_ap"]
    assert second["scale"] is None
    assert load_scenario(tmp_path / "stale" / "scenario.toml").capacity == 1
    assert "scans at 5 Hz" in second["replay"]["stale"]["assumptions"]
    assert second["replay"]["stale"]["streaming_ap"] < first["replay"]["stale"]["streaming_ap"]


def test_a_load_keeps_the_shares_of_the_groups(tmp_path):
    models = [FORMATS / "penalty-v1.json", FORMATS / "penalty-table-v1.json"]
    system, _ = scenario_for(models, tmp_path / "scenario.toml", None, ChannelSettings())
    for regions, counts in {1: [1], 7: [4, 3], 36: [18, 18]}.items():
        loaded = under_load(system, regions)
        assert ([group.count for group in loaded.regions], loaded.capacity) == (counts, 1)


def test_an_untouched_scenario_file_follows_the_models(tmp_path):
    path, models = tmp_path / "scenario.toml", [FORMATS / "penalty-v1.json"]
    assert scenario_for(models, path, None, ChannelSettings())[0].budget_mb == 2
    assert scenario_for(models, path, 0.5, ChannelSettings())[0].budget_mb == 1


def test_each_scenario_gets_its_own_checkpoint(
    cli, scenes, tmp_path, no_report, no_replay, short_runs
):
    other = write_checkpoint(tmp_path / "epoch=3")
    cli(
        *("run", scenes, "--checkpoint", f"corridor={bundled_checkpoint()}", "--checkpoint", other),
        *("--out", tmp_path / "out", "--thresholds", "0", "--aoi", "0,0.1"),
    )
    used = json.loads((tmp_path / "out" / "ap_table.protocol.json").read_text())["scenarios"]
    assert used["corridor"]["checkpoint_sha256"] == load_checkpoint(bundled_checkpoint()).sha256
    assert used["intersection"]["checkpoint_sha256"] == load_checkpoint(other).sha256


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--checkpoint", "corridor=W"), "none is given for the intersection"),
        (("--checkpoint", "W", "--checkpoint", "coridor=W"), "did you mean 'corridor'"),
        (("--checkpoint", "W", "--checkpoint", "W"), "given twice"),
        (("--checkpoint", "W", "--checkpoint", "intersection=nowhere"), "nowhere"),
        (("--checkpoint", "corridor="), "the path is missing"),
        (("--checkpoint", "W", "--model", "sigmoid"), "did you mean 'sigmoid-hill'"),
        (("--checkpoint", "W", "--iou", "0.6"), "iou: 0.6"),
        (("--checkpoint", "W", "--aoi", "-1"), "aoi"),
        (("--checkpoint", "W", "--ranking", "best"), "ranking"),
        (("--checkpoint", "W", "--compensate", "kalman", "--labels", "earlier"), "later"),
        (("--checkpoint", "W", "--seeds", "0"), "seeds"),
        (("--checkpoint", "W", "--scale", "0"), "scale"),
        (("--checkpoint", "W", "--scan-rate-hz", "0"), "scan_rate_hz"),
        (("--checkpoint", "W", "--load-regions", "2.5"), "load_regions: 2.5"),
        (("--checkpoint", "W", "--codec", "transfrom"), "did you mean 'transform'"),
    ],
)
def test_bad_options_are_refused_before_any_work(cli, scenes, tmp_path, options, message):
    options = [option.replace("W", str(bundled_checkpoint())) for option in options]
    outcome = cli("run", scenes, "--out", tmp_path / "out", *options)
    assert outcome.code == 2
    assert message in outcome.err
    assert not (tmp_path / "out").exists()


def test_one_age_gives_a_report_without_a_simulation_and_names_stay_text(
    cli, scenes, tmp_path, absent
):
    outcome = cli(
        *("run", scenes, "--checkpoint", bundled_checkpoint(), "--out", tmp_path / "out"),
        *("--scenario", "corridor", "--thresholds", "0.1,0.3", "--aoi", "0"),
    )
    assert outcome.code == 0
    assert "nothing was simulated" in outcome.out
    assert not (tmp_path / "out" / "scenario.toml").exists()
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    for seen in inspect_page(find_chromium(absent), page, tmp_path):
        assert (seen["requests"], seen["overflow"], seen["broken"]) == ([], 0, 0)
        assert HOSTILE in seen["text"]
        assert "no model is written" in seen["text"]


def test_all_zero_ap_is_an_error_that_leaves_a_report_to_look_at(scenes, tmp_path):
    real = shutil.copytree(scenes, tmp_path / HOSTILE, ignore=shutil.ignore_patterns("synthetic.*"))
    shutil.rmtree(real / "data" / "sim3-sim4-sim5-sim6")
    with pytest.raises(InputError, match=r"AP is 0 in every row.*report\.html"):
        run_pipeline(
            real, bundled_checkpoint(), tmp_path, thresholds=[2], receiver="edge", aoi_s=[0]
        )
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "AP is 0 in every row" in page
    assert "synthetic" not in page


def test_outside_scenes_and_weights_give_a_table_models_and_a_mean_ap(
    shared, tmp_path, no_report, no_replay, short_runs
):
    result = run_pipeline(
        shared / "scenes",
        shared / "checkpoints" / "multi-scale",
        tmp_path,
        thresholds=[0.01, 0.06, 0.1, 0.14],
        receiver="edge",
        seeds=2,
    )
    expected = pd.read_csv(
        shared / "expected" / "scenes-multi-scale" / "ap-edge.csv", dtype={"aoi_s": float}
    )
    both = pd.read_csv(tmp_path / "ap_table.csv").merge(
        expected[expected.ranking == "global"], on=["scenario", "threshold", "aoi_s"]
    )
    assert len(both) == 16
    assert both.ap_50_x.to_numpy() == pytest.approx(both.ap_50_y.to_numpy(), abs=0.002)
    assert [fit.model.sensors for fit in result.fits.values()] == [2, 4]
    assert 0 < result.to_dict()["mean_ap"] < result.comparison.bound.upper_bound_ap


@pytest.mark.parametrize(
    "options",
    [
        ("--max-frames", 3, "--thresholds", "0.04,0.1,0.13", "--fast", "--seeds", 2),
        pytest.param((), marks=pytest.mark.exhaustive),
    ],
)
def test_real_clouds_at_full_size_end_in_a_table_a_model_and_a_mean_ap(
    cli, shared, tmp_path, no_report, no_replay, short_runs, options
):
    inputs = shared / "roadside-real", "--checkpoint", shared / "checkpoints" / "full-size"
    # AP holds before it falls, so the paper's exponential overshoots at age 0, with a warning.
    result = cli("run", *inputs, "--out", tmp_path, "--json", "--model=monotone-table", *options)
    assert result.code == 0, result.err
    fresh_ap = pd.read_csv(tmp_path / "ap_table.csv").ap_50.max()
    model = load_model(tmp_path / "models" / "corridor.json")
    assert model.ap(0, model.volume_range_mb[1]) == pytest.approx(fresh_ap, abs=0.05)
    assert 0.2 < json.loads(result.out)["mean_ap"] < fresh_ap


@pytest.mark.exhaustive
def test_real_clouds_go_through_the_codec_to_a_report_of_replays(cli, shared, tmp_path):
    inputs = shared / "roadside-real", "--checkpoint", shared / "checkpoints" / "full-size"
    options = "--codec", "transform", "--volumes-mb", "0.006,0.012,0.024,0.096"
    outcome = cli("run", *inputs, *options, "--out", tmp_path)
    assert outcome.code == 0, outcome.err
    assert outcome.out.startswith("Assumes: scans at 10 Hz; no further compression")
    results = json.loads((tmp_path / "results.json").read_text())
    stale, tracked = (results["replay"][boxes]["streaming_ap"] for boxes in ("stale", "tracked"))
    assert 0 < stale < tracked < pd.read_csv(tmp_path / "ap_table.csv").ap_50.max()
    assert "compression measured" in (tmp_path / "report.html").read_text("utf-8")
