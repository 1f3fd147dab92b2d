"""Methods side by side, where AP at each age can be worked out on paper.

Three of four cars, 4.2 m long, drive at 5 m/s, so their boxes keep IoU 0.5 for 0.28 s. After that
only the parked one counts, and it scores highest: AP is 1, then 1/4.
"""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.perception import export_run, infer, register_model
from tamp.pipeline import compare_methods
from tamp.report.figures import style
from tests.data.builders import write_dataset
from tests.perception.stand_in import opened

FORMATS = Path(__file__).parents[1] / "fixtures" / "formats"
QUICK = {"aoi_s": [0, 0.2], "resamples": 0}
pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


def boxes_for(megabits, sensor=0):
    def detect(clouds, level=1):
        cars = clouds[sensor][150:, :3].astype(float).reshape(-1, 80, 3)
        low, high = cars.min(axis=1), cars.max(axis=1)
        boxes = np.c_[(low + high) / 2, high - low, np.zeros(len(cars))]
        return boxes, np.linspace(0.5, 0.9, len(cars)), [0, round(125_000 * megabits * level)]

    return detect


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("methods")
    dataset = opened(write_dataset(root / "data", sequences=1, frames=6))
    fewer_cars = opened(write_dataset(root / "other", sequences=1, frames=6, vehicles=2))
    for name, megabits, levels, data in (
        ("silent", 0, None, dataset),
        ("light", 10, None, dataset),
        ("heavy", 45, None, dataset),
        ("huge", 900, None, dataset),
        ("graded", 1, [5, 60], dataset),
        ("elsewhere", 10, None, fewer_cars),
    ):
        model = register_model(
            f"side-{name}", boxes_for(megabits), version="1", levels=levels or ()
        )
        infer(data, model, root / name)
    return root


def test_each_method_is_scored_at_the_age_that_its_bytes_cause(runs):
    names = ("silent", "light", "heavy", "huge", "graded")
    with pytest.warns(TampWarning, match=r"older than the recordings can serve.*huge \(9 s\)"):
        found = compare_methods({name: runs / name for name in names}, **QUICK)
    best = found.best_on_link.set_index("method").loc[list(names)]
    assert list(best.aoi_s) == pytest.approx([0, 0.1, 0.45, 9, 0.05])
    assert list(best.ap_50) == pytest.approx([1, 1, 0.25, math.nan, 1], nan_ok=True)
    graded = found.rows[found.rows.method == "graded"]
    assert list(graded[graded.rate_mbps.notna()].ap_50) == pytest.approx([1, 0.25])
    assert set(graded[graded.rate_mbps.isna()].aoi_s) == {0, 0.1, 0.2}
    assert set(found.rows.truth) == {1}
    assert not any("different truths" in note for note in found.notes)


def test_compression_processing_and_a_tracker_apply(runs):
    def on_link(**options):
        row = compare_methods([runs / "heavy"], **QUICK, **options).best_on_link.iloc[0]
        return row.aoi_s, row.ap_50

    assert on_link(compression=3, processing_ms=20) == pytest.approx((0.17, 1))
    assert on_link(compensate="kalman") == pytest.approx((0.45, 1))


def test_the_command_writes_one_table_and_one_figure_and_names_different_truths(
    runs, cli, tmp_path
):
    folders = [runs / name for name in ("silent", "graded", "elsewhere")]
    outcome = cli("compare", *folders, "--aoi", "0,0.2", "--out", tmp_path)
    assert outcome.code == 0
    assert "different truths" in outcome.err
    assert "2: side-elsewhere (12 boxes in 6 frames)" in outcome.err
    rows = pd.read_csv(tmp_path / "methods.csv")
    assert rows.groupby("method", sort=False).truth.max().tolist() == [1, 1, 2]
    assert (tmp_path / "methods.png").stat().st_size > 20_000
    written = json.loads((tmp_path / "methods.json").read_text())
    stored = json.loads((FORMATS / "method-comparison-v1.json").read_text())
    assert (written["format"], written["version"]) == (stored["format"], 1)
    assert stored["settings"].keys() <= written["settings"].keys()
    assert stored.keys() <= written.keys()
    assert "mixes the methods" in cli("fit", tmp_path / "methods.csv", "--out", tmp_path).err


def test_runs_of_one_method_are_told_apart_by_their_folders(runs, tmp_path):
    (tmp_path / "again").symlink_to(runs / "light")
    with pytest.raises(InputError, match="given twice"):
        compare_methods([runs / "light", tmp_path / "again"])
    copy = shutil.copytree(runs / "light", tmp_path / "$x$ copy")
    found = compare_methods([runs / "light", copy], **QUICK)
    assert list(found.rows.method.unique()) == ["side-light (light)", "side-light ($x$ copy)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"rate_mbps": 0}, "rate_mbps: 0"), ({"iou": 0.6}, "iou"), ({"scenario": "x"}, "no run has")],
)
def test_bad_options_are_named(runs, options, message):
    with pytest.raises(InputError, match=message):
        compare_methods(runs / "light", **options)


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, by their file's stem."""
    saved, save = {}, style.save

    def keep(figure, stem, formats):
        saved[stem.name] = figure
        return save(figure, stem, formats)

    monkeypatch.setattr(style, "save", keep)
    return saved


@pytest.fixture(scope="module")
def boxes(runs):
    """The `heavy` run as box files: as it is, with no volume, and as a codec's bytes."""
    folder = runs / "boxes"
    export_run(runs / "heavy", folder / "mine.csv", truth_out=folder / "truth.csv")
    rows = pd.read_csv(folder / "mine.csv")
    rows.drop(columns=["volume_bytes", "sensor_bytes"]).to_csv(folder / "bare.csv", index=False)
    rows.assign(codec="transform").to_csv(folder / "coded.csv", index=False)
    return folder


def test_box_files_score_as_their_run_does(runs, boxes, cli, tmp_path):
    files = ("--detections", boxes / "mine.csv", "--detections", boxes / "bare.csv")
    options = ("--truth", boxes / "truth.csv", "--aoi", "0,0.2", "--out", tmp_path)
    outcome = cli("compare", runs / "heavy", *files, *options)
    assert outcome.code == 0
    assert "the volume of bare is unknown" in outcome.err
    rows = pd.read_csv(tmp_path / "methods.csv")
    link = rows[rows.rate_mbps.notna()].set_index("method")
    assert list(link.index) == ["side-heavy", "mine", "bare"]
    assert list(link.aoi_s) == pytest.approx([0.45, 0.45, math.nan], nan_ok=True)
    assert list(link.ap_50) == pytest.approx([0.25, 0.25, math.nan], nan_ok=True)
    assert set(rows.truth) == {1}
    assert list(rows[rows.aoi_s == 0].ap_50) == [1, 1, 1]


def test_each_method_has_its_own_compression_and_a_codec_has_none(runs, boxes, cli, tmp_path):
    sources = (
        runs / "heavy",
        boxes / "mine.csv",
        boxes / "coded.csv",
        "--truth",
        boxes / "truth.csv",
    )
    compression = ("--compression", "9", "--compression", "mine=3")
    outcome = cli("compare", *sources, *compression, "--panel", "link", "--out", tmp_path)
    link = pd.read_csv(tmp_path / "methods.csv").dropna(subset="rate_mbps").set_index("method")
    expected = {"side-heavy": 0.05, "mine": 0.15, "coded + transform": 0.45}
    assert link.aoi_s.to_dict() == pytest.approx(expected)
    assert "45 (5625.0 kB)" in outcome.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("boxes/mine.csv", "needs its ground truth (--truth)"),
        ("light --truth boxes/truth.csv", "a run has its own"),
        ("light --compression side-lihgt=2", "did you mean 'side-light'"),
        ("light --compression side-light=0", "must be above 0"),
        ("light --compression 2,3", "two values"),
        ("light --compression much", "is no number"),
        ("light --panel surface", "not one of volume"),
        ("", "give run folders or box files"),
    ],
)
def test_the_command_names_what_is_wrong(words, message, runs, boxes, cli, monkeypatch):
    monkeypatch.chdir(runs)
    outcome = cli("compare", *words.split(), "--out", "unused")
    assert outcome.code == 2
    assert message in outcome.err


def test_a_single_panel_on_the_log2_axis(runs, figures, tmp_path):
    found = compare_methods([runs / "graded", runs / "silent"], **QUICK)
    found.write(tmp_path, panels=["volume"], log2=True)
    (axes,) = figures["methods"].axes
    assert axes.lines[0].get_xdata() == pytest.approx(np.log2([5 * 125_000, 60 * 125_000]))
    assert (axes.get_xscale(), figures["methods"].get_figwidth()) == ("linear", 3.5)


@pytest.fixture(scope="module")
def perturbed(runs):
    """A detector that trusts the sender's cloud alone."""
    model = register_model("side-sender", boxes_for(1, sensor=1), version="1")
    options = {
        "clean": {},
        "late": {"sender_delay_s": 0.4},
        "noisy": {"pose_noise": (0.01, 0.01)},
        "lost": {"pose_noise": (30, 0.01)},
    }
    for name, perturbation in options.items():
        infer(opened(runs / "data"), model, runs / name, **perturbation)
    return runs


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("clean", {}),
        ("late clean", {"Sender delay (s)": [0, 0.4]}),
        ("lost clean noisy", {"Pose noise (m/°)": [0, 0.01, 30]}),
        ("clean late lost", {"Sender delay (s)": [0, 0.4], "Pose noise (m/°)": [0, 30]}),
    ],
)
def test_ap_is_drawn_against_what_differs_among_the_runs(
    names, expected, perturbed, figures, tmp_path, monkeypatch
):
    monkeypatch.setattr("tamp.report.method_comparison.METHOD_PANELS", ("link",))  # quick to draw
    found = compare_methods([perturbed / name for name in names.split()], **QUICK)
    found.write(tmp_path)
    panels = figures["robustness"].axes if "robustness" in figures else []
    assert [axes.get_xlabel() for axes in panels] == list(expected)
    for axes, x in zip(panels, expected.values(), strict=True):
        (line,) = axes.lines
        assert list(line.get_xdata()) == x
        assert line.get_ydata()[0] == 1 > 0.6 > line.get_ydata()[-1]


def test_a_box_file_of_one_volume_is_fitted_simulated_and_replayed(boxes, cli, tmp_path):
    files = ("--detections", boxes / "mine.csv", "--truth", boxes / "truth.csv")
    table, road = tmp_path / "table.csv", tmp_path / "road.toml"
    assert cli("table", *files, "--labels", "later", "--out", table).code == 0
    assert cli("fit", table, "--model", "monotone-table", "--no-plots", "--out", tmp_path).code == 0
    options = ("--policy", "age-prio", "--seeds", "2", "--json")
    # The 45 Mb take 0.05 s or 0.45 s, so every age lies before the fall, or after it.
    for rate_mbps, ap in ((900, 1), (100, 0.25)):
        road.write_text(
            f"slots = 3000\ncapacity = 1\nrate_mbps = [{rate_mbps}, {rate_mbps}]\n"
            "compression = 1\nbudget_mb = 45\ncompensation = false\n"
            '[[regions]]\nmodel = "corridor.json"\ncount = 1\n'
        )
        simulated = json.loads(cli("simulate", road, *options).out)["mean_ap"]
        replayed = json.loads(cli("replay", road, *files, *options).out)["streaming_ap"]
        assert (simulated, replayed) == pytest.approx((ap, ap), abs=0.02)
