import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tamp.perception import Detector
from tamp.perception.verification.comparison import Agreement, Verification, matched_boxes
from tests.data.builders import write_dataset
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


def write_checkout(folder, source):
    """Every module that the worker imports gets the same source."""
    for module in (
        "models/point_pillar_where2comm",
        "hypes_yaml/yaml_utils",
        "data_utils/post_processor",
    ):
        path = folder / "opencood" / f"{module}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(source, path)
    return folder


@pytest.mark.parametrize("options", ["--receiver ego", "--receiver edge --intensity"])
def test_a_checkout_is_run_in_its_own_process(cli, inputs, tmp_path, options):
    checkout = write_checkout(
        tmp_path / "my checkout", Path(__file__).with_name("mock_checkout.py")
    )
    result = cli("verify", *inputs, "--opencood", checkout, *options.split(), "--json")
    assert result.code == 0, result.out + result.err
    assert json.loads(result.out)["matched_share"] == 1
    assert "no spconv" in result.err


def test_a_checkout_that_is_absent_or_broken_is_explained(cli, inputs, tmp_path):
    result = cli("verify", *inputs, "--opencood", tmp_path)
    assert (result.code, "not an OpenCOOD checkout" in result.err) == (2, True)
    (tmp_path / "broken.py").write_text("import left_uninstalled")
    result = cli("verify", *inputs, "--opencood", write_checkout(tmp_path, tmp_path / "broken.py"))
    assert result.code == 2
    assert "left_uninstalled" in result.err and "--opencood-python" in result.err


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
