"""`run`, `view` and `replay` with a driving receiver, other methods, own models and traces."""

import json

import numpy as np
import pandas as pd
import pytest

from tamp.data import open_dataset
from tamp.perception import register_model
from tamp.pipeline import ViewSettings, replay, run_pipeline, view
from tamp.pipeline.frame_views import view_frame
from tests.data.vehicle_builders import write_vehicle_dataset
from tests.perception.checkout import mocks
from tests.perception.tiny import write_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    return open_dataset(write_vehicle_dataset(folder, "opv2v", frames=6, parked_only=True))


@pytest.fixture(scope="module")
def oracle(street):
    """An own model of one volume, which knows each frame's truth by the receiver's points."""
    frames = street.sequences[0].frames
    known = {one.load_points()[0].tobytes(): one.load_truth().boxes for one in frames}
    assert len(known) == len(frames)

    def detect(clouds):
        boxes = known[clouds[0].tobytes()]
        return boxes, np.full(len(boxes), 0.9), 10_000

    return register_model("oracle", detect, version="1")


def test_parked_cars_stay_found_from_a_driving_receiver_on_a_recorded_link(
    street, oracle, tmp_path, short_runs
):
    (tmp_path / "link.csv").write_text("time_s,rate_mbps\n0,4\n0.5,1\n")
    out = tmp_path / "out"
    result = run_pipeline(
        street, oracle, out, seeds=1, rate_trace=tmp_path / "link.csv", load_regions=[3]
    )
    written = json.loads((out / "results.json").read_text())
    for boxes in ("stale", "tracked"):
        assert written["replay"][boxes]["streaming_ap"] == pytest.approx(1)
        assert "link.csv" in (out / boxes / "scenario.toml").read_text()
    assert written["load"]["3"]["streaming_ap"] == pytest.approx(1)
    assert written["upper_bound_ap"] is None
    page = result.report.read_text("utf-8")
    assert "can exceed" not in page and "recorded in link.csv" in page
    assert "Tracked, 0.3 s old: 4 of 4 found, 0 false" in page
    again = replay(out / "stale" / "scenario.toml", out / "runs" / "opv2v", "gea", seeds=1)
    assert again.streaming_ap == result.deliveries["stale"].policies["gea"].streaming_ap


@pytest.fixture
def worker(monkeypatch):
    yield from mocks.run_in_this_process(monkeypatch)


def test_a_model_that_only_a_checkout_has_goes_through_run(cli, worker, tmp_path, short_runs):
    data, out = write_vehicle_dataset(tmp_path / "data"), tmp_path / "out"
    toy, checkout = mocks.write_toy_checkpoint(tmp_path / "toy"), tmp_path / "fork"
    given = (data, "--checkpoint", toy, "--opencood", mocks.write_checkout(checkout))
    outcome = cli("run", *given, "--aoi", "0,0.1", "--replay-seeds", 0, "--out", out)
    assert outcome.code == 0, outcome.err
    cli("infer", *given, "--out", tmp_path / "run")
    cli("table", tmp_path / "run", "--aoi", "0,0.1", "--out", tmp_path / "table.csv")
    assert (out / "ap_table.csv").read_text() == (tmp_path / "table.csv").read_text()
    assert pd.read_csv(out / "ap_table.csv")["ap_30"].max() > 0
    assert mocks.KNOWN in (out / "report.html").read_text("utf-8")


def test_a_picture_names_only_the_sensors_that_take_part(street):
    first, later = (view_frame(street, None, ViewSettings(frame=n))[0] for n in (0, 3))
    assert (len(first.backdrop.sensors), len(later.backdrop.sensors)) == (3, 2)
    assert len(later.backdrop.points) == len(later.backdrop.sensors_m) == 2


def test_methods_without_cells_are_pictured_and_refuse_thresholds(cli, street, oracle, tmp_path):
    drawing = view(street, tmp_path / "own.svg", checkpoint=oracle, aoi_s=[0.2]).read_text()
    assert "0.08 Mb sent, age 0.2 s" in drawing and "4 of 4 found" in drawing
    late = write_checkpoint(tmp_path / "late", method="late")
    command = ("view", street.root, "--checkpoint", late, "--out", tmp_path / "late.svg")
    assert cli(*command, "--no-fusion").code == 0
    assert "Nothing sent" in (tmp_path / "late.svg").read_text()
    assert "one volume" in cli(*command, "--threshold", 0.1).err
