import json
import os
import sys
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tamp.data.geometry import corners
from tamp.perception import Detector
from tamp.perception.detector import ReferenceDetector
from tamp.perception.verification import Agreement, Verification, matched_boxes
from tests.data.builders import write_dataset
from tests.perception.checkout import mocks
from tests.perception.tiny import write_checkpoint


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("verify")
    return write_dataset(folder / "data"), "--checkpoint", write_checkpoint(folder / "checkpoint")


def test_the_engine_agrees_with_the_reference_network(cli, inputs):
    result = cli("verify", *inputs, "--device", "cpu")
    assert result.code == 0
    assert "Agrees: 100.00% of boxes" in result.out


def test_a_faulty_device_is_caught(cli, inputs, monkeypatch):
    detect = Detector.detect
    monkeypatch.setattr(ReferenceDetector, "detect", detect, raising=False)
    monkeypatch.setattr(
        Detector, "detect", lambda *a: [replace(d, scores=d.scores + 0.002) for d in detect(*a)]
    )
    result = cli("verify", *inputs, "--json")
    assert result.code == 1
    assert json.loads(result.out)["agrees"] is False


@pytest.mark.parametrize(
    ("column", "change", "matches"),
    [(0, 0.009, 1), (0, 0.011, 0), (5, 0.011, 0), (6, np.pi, 1), (6, 0.02, 0)],
)
def test_what_counts_as_the_same_box(column, change, matches):
    box, score = np.array([[0.0, 0, 0, 4, 2, 2, 0]]), np.array([0.5])
    assert matched_boxes((box, score), (box + change * np.eye(7)[column], score)) == matches


@pytest.mark.parametrize(
    ("changes", "exact", "said"),
    [
        ({}, True, None),
        ({"boxes": 1006}, True, "of boxes agree"),
        ({"volume_bytes": 1002}, True, "volume differs"),
        ({"ap_difference": 0.003}, True, "AP differs"),
        ({"ap_difference": 0.003, "matched_boxes": 10}, False, None),
        ({"ap_difference": 0.006}, False, "AP differs"),
        ({"boxes": 0, "reference_boxes": 0, "matched_boxes": 0}, False, "nothing was compared"),
    ],
)
def test_each_limit_can_fail(changes, exact, said):
    row = replace(Agreement(0.1, 1000, 1000, 1000, 1000, 1000, 0.5, 0.5, 0), **changes)
    failures = Verification("a", "b", 1, False, exact, (row,), 1, 1).failures
    assert [said in failure for failure in failures] == [True] * bool(said)


@pytest.fixture
def checkout(tmp_path):
    return mocks.write_checkout(tmp_path / "my checkout")


@pytest.fixture
def worker(monkeypatch):
    yield from mocks.run_in_this_process(monkeypatch)


@pytest.mark.parametrize("method", ["where2comm", "late", "early"])
@pytest.mark.parametrize("options", ["", "--receiver edge --intensity", "--no-fusion"])
def test_a_checkout_agrees_in_boxes_and_bytes(
    cli, inputs, checkout, worker, tmp_path, method, options
):
    datasets = checkout / "opencood" / "data_utils" / "datasets.py"
    datasets.write_text(datasets.read_text() + "GT_RANGE = [-200, -200, -20, 200, 200, 0]")
    checkpoint = write_checkpoint(tmp_path / "checkpoint", method=method)
    options = "--opencood", checkout, "--engine=dense", *options.split(), "--json"
    result = cli("verify", inputs[0], "--checkpoint", checkpoint, *options)
    assert result.code == 0, result.out + result.err
    found = json.loads(result.out)
    assert found["matched_share"] == 1 and "no spconv" in result.err
    assert (found["thresholds"][0]["reference_volume_bytes"] > 0) == ("--no-fusion" not in options)


def test_a_checkout_that_is_absent_or_broken_is_explained(cli, inputs, checkout, tmp_path):
    result = cli("verify", *inputs, "--opencood", inputs[0])
    assert (result.code, "not an OpenCOOD checkout" in result.err) == (2, True)
    result = cli("verify", *inputs, "--opencood", checkout, "--codec", "transform")
    assert (result.code, "a checkout has no --codec" in result.err) == (2, True)


@pytest.mark.parametrize(
    ("extent_m", "z_range_m", "kept"), [(6, [-3, 1], [0]), (None, None, [0, 1, 2])]
)
def test_a_checkout_for_another_dataset_gets_this_ones_limits(
    worker, monkeypatch, extent_m, z_range_m, kept
):
    datasets = SimpleNamespace(GT_RANGE=[-200, -200, -20, 200, 200, 0])
    box_utils = SimpleNamespace(nms_rotated=lambda boxes, *_: np.arange(len(boxes)))
    monkeypatch.setitem(sys.modules, "fork.data_utils.datasets", datasets)
    monkeypatch.setitem(sys.modules, "fork.utils.box_utils", box_utils)
    limits = {"max_extent_m": extent_m, "box_z_range_m": z_range_m}
    worker._impose_limits("fork", {**limits, "truth_range_m": [-140, -40, -3, 140, 40, 1]})
    assert datasets.GT_RANGE[0] == -140
    car, bus, sunk = [0, 0, -1, 4, 2, 2, 0], [0, 0, -1, 9, 2, 2, 0], [0, 0, -2.5, 4, 2, 2, 0]
    boxes = torch.from_numpy(corners(np.array([car, bus, sunk], float)))
    assert box_utils.remove_large_pred_bbx(boxes).all()
    assert box_utils.nms_rotated(boxes, torch.ones(3), 0.15).tolist() == kept


@pytest.mark.exhaustive
@pytest.mark.parametrize("receiver", ["ego", "edge"])
@pytest.mark.parametrize(
    "network",
    [{"multi_scale": False}, {"fully": True}, {"shrinks": (), "feature_stride": 2, "smoothing": 3}],
)
def test_a_real_checkout_agrees_on_other_networks(cli, inputs, tmp_path, network, receiver):
    if "TAMP_OPENCOOD" not in os.environ:
        pytest.skip("set TAMP_OPENCOOD to a checkout of DAIR-RCooper")
    checkpoint = write_checkpoint(tmp_path, pillar_width=64, **network)
    options = "--opencood", os.environ["TAMP_OPENCOOD"], "--receiver", receiver
    result = cli("verify", inputs[0], "--checkpoint", checkpoint, *options)
    assert result.code == 0, result.out + result.err


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("data", "checkpoint", "options"),
    [
        *(("scenes", name, "") for name in ("late", "early", "attfuse", "fcooper", "cobevt")),
        *(("scenes", f"{name}-v2v4real", "--receiver edge") for name in ("late", "fcooper")),
        *(("scenes", name, "--no-fusion") for name in ("late", "early", "multi-scale")),
        *((f"vehicle-scenes/{name}", "vehicle", "") for name in ("opv2v", "v2xset", "v2v4real")),
    ],
)
def test_a_real_checkout_agrees_on_every_method_and_dataset(cli, shared, data, checkpoint, options):
    if "TAMP_OPENCOOD" not in os.environ:
        pytest.skip("set TAMP_OPENCOOD to a checkout of DAIR-RCooper")
    if checkpoint in ("cobevt", "fcooper-v2v4real"):
        pytest.importorskip("einops")
    result = cli(
        *("verify", shared / data, "--checkpoint", shared / "checkpoints" / checkpoint),
        *("--opencood", os.environ["TAMP_OPENCOOD"], *options.split()),
    )
    assert result.code == 0, result.out + result.err
    assert ("limits were not compared" in result.err) == (checkpoint == "vehicle")


@pytest.mark.gpu
def test_cuda_agrees_with_the_cpu(cli, inputs):
    assert cli("verify", *inputs, "--device", "cuda").code == 0
