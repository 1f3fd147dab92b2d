"""What `verify` runs on tamp's side: both engines, every method, every dataset's rules."""

import json
from dataclasses import replace

import pytest
import torch

from tamp import InputError, TampWarning
from tamp.data import open_dataset
from tamp.perception import Detector, verify
from tests.data.builders import write_dataset
from tests.data.vehicle_builders import write_vehicle_dataset
from tests.perception.other_device import DEVICE, other_device
from tests.perception.tiny import write_checkpoint


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("scenes"), sequences=1, frames=2)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return write_checkpoint(tmp_path_factory.mktemp("checkpoint"))


def spoil(monkeypatch, when, change):
    """Change the detections of the detectors whose settings satisfy `when`."""
    detect = Detector.detect

    def spoilt(self, *arguments):
        found = detect(self, *arguments)
        is_engine = type(self) is Detector  # and not the reference
        return list(map(change, found)) if is_engine and when(self.settings) else found

    monkeypatch.setattr(Detector, "detect", spoilt)


def shifted(found):
    return replace(found, scores=found.scores + 0.002)


def one_more_cell(found):
    return replace(found, sensor_bytes=(*found.sensor_bytes, 1024))


def without_the_last(found):
    return replace(found, boxes=found.boxes[:-1], scores=found.scores[:-1])


def test_the_device_is_named_and_both_engines_are_timed(cli, scenes, checkpoint):
    result = cli("verify", scenes, "--checkpoint", checkpoint, "--device", "cpu")
    assert result.code == 0 and "Device: cpu\n" in result.err
    assert all(f"  tamp on cpu ({name}, fp32): " in result.out for name in ("sparse", "dense"))


def test_on_another_device_the_faster_engine_leads(scenes, checkpoint):
    with other_device():
        result = verify(open_dataset(scenes), checkpoint, device=str(DEVICE), thresholds=[0.03])
    [other] = result.others
    assert not result.failures and result.frame_s <= other.frame_s


def test_a_fault_of_the_engine_that_does_not_lead_is_caught(scenes, checkpoint, monkeypatch):
    spoil(monkeypatch, lambda settings: settings.engine == "dense", shifted)
    result = verify(open_dataset(scenes), checkpoint, device="cpu", thresholds=[0])
    assert result.failures == ("tamp on cpu (dense, fp32): 0.00% of boxes agree; 99.5% must",)
    assert not verify(open_dataset(scenes), checkpoint, engine="sparse", thresholds=[0]).failures


def test_an_engine_without_memory_is_named_and_the_other_goes_on(scenes, checkpoint, monkeypatch):
    def no_room(_):
        raise InputError("this network runs out of memory")

    spoil(monkeypatch, lambda settings: settings.engine == "sparse", no_room)
    with pytest.warns(TampWarning, match=r"sparse.*out of memory, and was not compared"):
        result = verify(open_dataset(scenes), checkpoint, thresholds=[0])
    assert "dense" in result.subject and not result.failures
    with pytest.raises(InputError, match="out of memory"):
        verify(open_dataset(scenes), checkpoint, engine="sparse", thresholds=[0])


@pytest.mark.parametrize(("broken", "other"), [("sparse", "dense"), ("dense", "sparse")])
def test_an_engine_that_raises_is_reported_and_the_other_compared(
    cli, scenes, checkpoint, monkeypatch, broken, other
):
    def no_kernel(_):
        raise NotImplementedError("no kernel for this device\nand much more")

    spoil(monkeypatch, lambda settings: settings.engine == broken, no_kernel)
    result = cli("verify", scenes, "--checkpoint", checkpoint, "--device=cpu")
    assert result.code == 1 and "Traceback" not in result.err
    assert f"({broken}, fp32) raised NotImplementedError: no kernel for this device\n" in result.out
    assert f"({other}, fp32): " in result.out and "100.00% of boxes equal" in result.out
    alone = cli("verify", scenes, "--checkpoint", checkpoint, "--engine", broken)
    assert alone.code == 2 and "no kernel for this device" in alone.err


@pytest.mark.parametrize("codec", ["float32", "transform", "boxes"])
def test_codecs_are_compared_on_real_bytes(scenes, checkpoint, monkeypatch, codec):
    options = {"codec": codec, "thresholds": [0.03], "device": "cpu"}
    result = verify(open_dataset(scenes), checkpoint, **options)
    assert not result.failures and result.thresholds[0].reference_volume_bytes > 0
    spoil(monkeypatch, lambda settings: True, one_more_cell)
    spoilt = verify(open_dataset(scenes), checkpoint, engine="dense", **options)
    assert ["volume differs" in failure for failure in spoilt.failures] == [True]


@pytest.mark.filterwarnings("ignore:--fast took no shortcut")
@pytest.mark.parametrize(
    ("in_fast", "change", "said"),
    [
        (True, shifted, "of boxes agree"),
        (True, one_more_cell, "volume differs"),
        (True, without_the_last, None),  # a false alarm, whose loss AP does not feel
        (False, without_the_last, "of boxes agree"),
    ],
)
def test_fast_drops_no_check(scenes, checkpoint, monkeypatch, in_fast, change, said):
    spoil(monkeypatch, lambda settings: settings.fast == in_fast, change)
    result = verify(open_dataset(scenes), checkpoint, engine="sparse", fast=True, thresholds=[0])
    assert [said in failure for failure in result.failures] == [True] * bool(said)


def test_fast_says_when_it_took_no_shortcut(scenes, checkpoint):
    with pytest.warns(TampWarning, match="took no shortcut"):
        verify(open_dataset(scenes), checkpoint, engine="dense", fast=True, thresholds=[0])


@pytest.mark.parametrize(
    ("method", "options"),
    [
        *((method, "") for method in ("late", "early", "attfuse", "fcooper", "cobevt")),
        ("where2comm", "--no-fusion"),
        ("late", "--no-fusion"),
    ],
)
def test_every_method_is_compared_at_its_one_volume(cli, scenes, tmp_path, method, options):
    arguments = "verify", scenes, "--checkpoint", write_checkpoint(tmp_path, method=method)
    result = cli(*arguments, *options.split(), "--json")
    assert result.code == 0, result.out + result.err
    [row] = json.loads(result.out)["thresholds"]
    assert row["matched_boxes"] > 0 and (row["volume_bytes"] == 0) == bool(options)
    refused = cli(*arguments, *options.split(), "--thresholds", "0.1")
    assert refused.code == 2 and "leave out --thresholds" in refused.err


def test_a_vehicle_dataset_is_compared_under_its_own_rules(tmp_path):
    dataset = open_dataset(write_vehicle_dataset(tmp_path / "data"))
    folder = write_checkpoint(
        tmp_path / "car", range_m=(-32, -24, -3, 32, 24, 1), pillar_m=(1, 1, 4)
    )
    weights = torch.load(folder / "net_epoch1.pth")
    weights["reg_head.bias"][2::7] = 0  # a car's LiDAR is level with the anchors
    torch.save(weights, folder / "net_epoch1.pth")
    result = verify(dataset, folder, thresholds=[0])
    assert not result.failures
    # Two senders in the first two frames and one in the others, each with 12 x 16 cells.
    assert result.thresholds[0].reference_volume_bytes == 1.5 * 12 * 16 * 128
