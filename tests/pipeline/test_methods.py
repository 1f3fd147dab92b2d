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
from tamp.perception import infer, register_model
from tamp.pipeline import compare_methods
from tests.data.builders import write_dataset
from tests.perception.stand_in import opened

FORMATS = Path(__file__).parents[1] / "fixtures" / "formats"
QUICK = {"aoi_s": [0, 0.2], "resamples": 0}
pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


def boxes_for(megabits):
    def detect(clouds, level=1):
        cars = clouds[0][150:, :3].astype(float).reshape(-1, 80, 3)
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
