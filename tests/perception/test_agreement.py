"""The commands against what the reference implementation put out on the same data."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from tamp.data import open_dataset
from tamp.perception import Level, Receiver, load_checkpoint
from tamp.perception.engines import shortcut
from tamp.perception.engines.sparse.network import SparseNetwork
from tamp.perception.link import Received
from tamp.perception.models.checkpoint import build_network
from tamp.perception.models.stages import make_pillars
from tamp.perception.selection import select_cells

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")
BOX, AP = ["x", "y", "z", "l", "w", "h"], ["ap_30", "ap_50", "ap_70"]
CASES = [  # multi-scale, ego and sparse is in the test of the converted layout
    ("scenes", "multi-scale", "edge", "sparse"),
    ("scenes", "single-scale", "ego", "sparse"),
    ("scenes", "single-scale", "edge", "sparse"),
    ("scenes", "single-scale", "edge", "dense"),
    pytest.param(("scenes", "multi-scale", "ego", "dense"), marks=pytest.mark.exhaustive),
    pytest.param(("roadside-real", "full-size", "ego", "sparse"), marks=pytest.mark.exhaustive),
]


@pytest.fixture
def infer(cli, shared, tmp_path):
    """Run `tamp infer` and return the run folder."""

    def run(dataset, checkpoint, thresholds, *options):
        out = tmp_path / f"run-{len(list(tmp_path.iterdir()))}"
        places = shared / dataset, "--checkpoint", shared / "checkpoints" / checkpoint, "--out", out
        levels = ("--thresholds", ",".join(map(str, thresholds))) if len(thresholds) else ()
        result = cli("infer", *places, *levels, *options)
        assert result.code == 0, result.err
        return out

    return run


def output(cli, command, run, *options):
    result = cli(command, run, "--out", run.with_suffix(".csv"), *options)
    assert result.code == 0, result.err
    return pd.read_csv(run.with_suffix(".csv"))


def expected_files(shared, dataset, checkpoint, receiver):
    folder = shared / "expected" / f"{dataset}-{checkpoint}"
    return (pd.read_csv(folder / f"{kind}-{receiver}.csv") for kind in ("detections", "ap"))


def share_of_equal_boxes(ours, theirs):
    ours, theirs = (side.dropna(subset="x").round({"time_s": 4}) for side in (ours, theirs))
    key = [name for name in ("sequence", "time_s", "threshold") if name in theirs]
    pairs = theirs.reset_index().merge(ours, on=key)

    def gaps(columns):
        return np.abs(
            pairs[[f"{c}_x" for c in columns]].values - pairs[[f"{c}_y" for c in columns]].values
        )

    equal = (
        (gaps(BOX) <= 0.01).all(1)
        & (gaps(["score"]) <= 0.001).all(1)
        & (np.abs(np.sin(gaps(["yaw"]) / 2)) <= 0.001).all(1)
    )
    return pairs["index"][equal].nunique() / max(len(ours), len(theirs))


def assert_tables_agree(cli, run, expected, tolerance):
    for ranking, rows in expected.groupby("ranking"):
        ages = ",".join(map(str, rows.aoi_s.unique()))
        ours = output(cli, "table", run, "--aoi", ages, "--ranking", ranking)
        numbers = {name: float for name in ("threshold", "aoi_s") if name in rows}
        ours, rows = (t.astype(numbers).set_index(["scenario", *numbers]) for t in (ours, rows))
        ours = ours.loc[rows.index]
        np.testing.assert_allclose(ours[AP], rows[AP], atol=tolerance, rtol=0)
        if "volume_bytes" in rows:  # the reference counts none but Where2comm's
            np.testing.assert_allclose(ours.volume_bytes, rows.volume_bytes, rtol=0.001)
        assert ours.frames.tolist() == rows.frames.tolist()


def assert_took_the_shortcut(run, frames):
    audit = json.loads((run / "run.json").read_text())["passes"][0]["audit"]
    assert not audit["failed"] and 0 < audit["frames"] < frames / 2


def run_that_agrees(cli, shared, infer, dataset, checkpoint, receiver, engine):
    boxes, table = expected_files(shared, dataset, checkpoint, receiver)
    options = "--receiver", receiver, "--engine", engine
    run = infer(dataset, checkpoint, table.threshold.unique(), *options)
    assert share_of_equal_boxes(output(cli, "export", run), boxes) >= 0.995
    assert_tables_agree(cli, run, table, 0.002)
    return run


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_boxes_ap_and_volume_are_the_references(cli, shared, infer, case):
    run_that_agrees(cli, shared, infer, *case)


@pytest.mark.parametrize(
    "name",
    ["no", "late", "early", "attfuse", "fcooper", "cobevt", "late-v2v4real", "fcooper-v2v4real"],
)
@pytest.mark.parametrize(
    "scenario", ["corridor", pytest.param("intersection", marks=pytest.mark.exhaustive)]
)
def test_each_other_method_gives_the_references_boxes_and_ap(cli, shared, infer, name, scenario):
    checkpoint, *options = ("late", "--no-fusion") if name == "no" else (name,)
    run = infer("scenes", checkpoint, [], "--scenario", scenario, *options)
    expected = shared / "expected" / f"scenes-{name}"
    boxes, table = (pd.read_csv(expected / file) for file in ("detections.csv", "ap.csv"))
    boxes = boxes[(boxes.sequence.str.count("-") < 4) == (scenario == "corridor")]
    assert share_of_equal_boxes(output(cli, "export", run), boxes) >= 0.995
    assert_tables_agree(cli, run, table[table.scenario == scenario], 0.002)


@pytest.mark.parametrize(("name", "engine"), [("opv2v", "sparse"), ("v2xset", "dense")])
def test_on_vehicles_boxes_ap_and_volume_are_the_references(cli, shared, infer, name, engine):
    boxes, table = expected_files(shared, "vehicle", name, "ego")
    run = infer(f"vehicle-scenes/{name}", "vehicle", table.threshold.unique(), "--engine", engine)
    assert share_of_equal_boxes(output(cli, "export", run), boxes) >= 0.995
    assert_tables_agree(cli, run, table, 0.002)


def test_where2comm_with_no_fusion_scores_the_receiver_alone(cli, infer):
    run = infer("scenes", "single-scale", [], "--no-fusion", "--scenario", "intersection")
    [row] = output(cli, "table", run, "--aoi", 0).itertuples()
    assert (row.ap_50, row.volume_bytes) == (pytest.approx(0.520, abs=0.001), 0)


@pytest.mark.exhaustive
def test_fast_keeps_ap_within_0_005_where_it_takes_the_shortcut(cli, shared, infer, monkeypatch):
    monkeypatch.setattr(shortcut, "WORTHWHILE_MACS", 0)  # or so small a network would stay exact
    _, table = expected_files(shared, "scenes", "multi-scale", "ego")
    run = infer("scenes", "multi-scale", table.threshold.unique(), "--fast")
    assert_took_the_shortcut(run, frames=28)
    assert_tables_agree(cli, run, table, 0.005)


@pytest.mark.exhaustive
def test_fast_keeps_ap_within_0_005_at_full_size_and_twelve_thresholds(cli, shared, infer):
    thresholds = (shared / "expected" / "benchmark-thresholds.txt").read_text().strip().split(",")
    runs = [infer("roadside-real", "full-size", thresholds, *fast) for fast in ([], ["--fast"])]
    assert_took_the_shortcut(runs[1], frames=22)
    for ranking in ("global", "frame"):
        exact, fast = (output(cli, "table", run, "--ranking", ranking) for run in runs)
        np.testing.assert_allclose(fast[AP], exact[AP], atol=0.005, rtol=0)
        assert fast.volume_bytes.equals(exact.volume_bytes)


@pytest.mark.exhaustive
def test_12_kb_keep_the_ap_of_sending_everything_and_5_kb_nearly(cli, infer):
    everything = output(cli, "table", infer("roadside-real", "full-size", [0]), "--aoi", 0)
    run = infer(
        "roadside-real", "full-size", [], "--codec", "transform", "--volumes-mb", "0.04,0.096"
    )
    rows = output(cli, "table", run, "--aoi", 0).sort_values("volume_bytes")
    print(everything[["volume_bytes", *AP]], rows[["volume_bytes", *AP]], sep="\n")
    assert (rows.volume_bytes <= [5_000, 12_000]).all()
    gaps_5_kb, gaps_12_kb = np.abs(rows[AP[1:]].to_numpy() - everything[AP[1:]].to_numpy())
    assert gaps_12_kb.max() <= 0.01
    assert gaps_5_kb.max() <= 0.015


@pytest.mark.exhaustive
def test_the_default_thresholds_go_on_until_ap_has_fallen(cli, infer):
    rows = output(cli, "table", infer("roadside-real", "full-size", []), "--aoi", 0)
    [silent] = output(cli, "table", infer("roadside-real", "full-size", [1]), "--aoi", 0).ap_50
    print(silent, rows[["threshold", "volume_bytes", *AP]], sep="\n")
    assert rows.ap_50.min() - silent < 0.25 * (rows.ap_50.max() - silent)


# `--fast` audits its first frames exactly, and meets the shortcut at the third.
@pytest.mark.parametrize(("frames", "options"), [(1, ()), (3, ("--fast",))])
def test_the_first_frames_at_full_size(cli, shared, infer, frames, options):
    boxes, table = expected_files(shared, "roadside-real", "full-size", "ego")
    run = infer(
        "roadside-real", "full-size", table.threshold.unique(), "--max-frames", frames, *options
    )
    ours = output(cli, "export", run)
    theirs = boxes[boxes.time_s.isin(boxes.time_s.unique()[:frames])]
    assert share_of_equal_boxes(ours, theirs) >= 0.995
    volumes = [
        side.groupby(["time_s", "threshold"]).volume_bytes.first() for side in (ours, theirs)
    ]
    np.testing.assert_allclose(*volumes, rtol=0.001)


@pytest.mark.parametrize("name", ["multi-scale", "single-scale"])
@pytest.mark.parametrize("scenario", ["corridor", "intersection"])
@torch.inference_mode()
def test_the_first_frames_maps_are_the_references(shared, name, scenario):
    expected = np.load(shared / "expected" / f"scenes-{name}" / f"first-frame-{scenario}.npz")
    reference = build_network(load_checkpoint(shared / "checkpoints" / name))
    sparse = SparseNetwork(reference, torch.float32)
    clouds = open_dataset(shared / "scenes", scenario=scenario).sequences[0].frames[0].load_points()
    pillars = make_pillars(clouds, reference.config)
    encoding = sparse.encode(pillars)
    confidence = reference.confidence(encoding.score_logits)
    masks, _ = select_cells(confidence, [Level(0.01)], Receiver.EGO, reference.config)
    np.testing.assert_allclose(confidence, expected["confidence"], atol=1e-5, rtol=0)
    for prediction in (
        sparse.fuse(encoding, Received(masks[:, 1:], 1)),
        reference.fuse(reference.encode(pillars).features, masks[0], [len(clouds)]),
    ):
        for key, values in vars(prediction).items():
            np.testing.assert_allclose(values[0], expected[key], atol=1e-5, rtol=1e-5)


def test_the_converted_layout_gives_the_raw_ones_boxes_and_ap(cli, shared, infer):
    raw_run = run_that_agrees(cli, shared, infer, "scenes", "multi-scale", "ego", "sparse")
    runs = raw_run, infer("scenes-converted", "multi-scale", [0, 0.06])
    in_both = "threshold in (0, 0.06)"
    exports = [output(cli, "export", run).query(in_both).copy() for run in runs]
    for boxes in exports:  # the converted layout has lost its time stamps
        boxes["time_s"] = boxes.groupby("sequence").time_s.rank(method="dense")
    assert share_of_equal_boxes(*exports) >= 0.995
    raw, converted = (output(cli, "table", run, "--aoi", 0).query(in_both) for run in runs)
    assert raw.ap_50.min() > 0.5
    np.testing.assert_allclose(converted[AP], raw[AP], atol=0.002, rtol=0)
