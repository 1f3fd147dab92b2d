import time
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import torch

from tamp import InputError
from tamp.perception import Detector, Level, Receiver, load_checkpoint
from tamp.perception.detector import ReferenceDetector
from tamp.perception.engines import shortcut
from tamp.perception.engines.sparse import convolution, steps
from tamp.perception.engines.sparse.network import SparseNetwork
from tamp.perception.models.checkpoint import build_network
from tests.perception.other_device import DEVICE, other_device
from tests.perception.tiny import clumps, write_checkpoint

LEVELS = [Level(0), Level(0.03), Level(0.1), Level(volume_mb=0.02), Level(2)]
ENGINES = ["sparse", "dense"]
ON_A_DEVICE = [
    {"engine": "dense"},
    {"engine": "sparse"},
    {"engine": "sparse", "fast": True, "receiver": "edge"},
]


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    wide = {"widths": (8, 64, 64)}  # so that Winograd takes part
    return load_checkpoint(write_checkpoint(tmp_path_factory.mktemp("checkpoint"), **wide))


@pytest.fixture(autouse=True)
def fast_applies_to_tiny_networks(monkeypatch):
    monkeypatch.setattr(shortcut, "WORTHWHILE_MACS", 0)


@pytest.fixture
def unaudited(monkeypatch):
    """Or the one frame of a test would be checked exactly, and not take the shortcut."""
    monkeypatch.setattr(shortcut.Shortcut, "next_frame", lambda *_: False)


def detect(checkpoint, clouds=None, levels=LEVELS, device="cpu", **options):
    detector = Detector(checkpoint, device=device, **options)
    return detector.detect(detector.prepare(clouds or clumps(checkpoint.config, 3)), levels)


def assert_same(actual, expected):
    assert sum(len(found.boxes) for found in expected) > 20
    for ours, theirs in zip(actual, expected, strict=True):
        assert ours.sensor_bytes == theirs.sensor_bytes
        np.testing.assert_allclose(ours.boxes, theirs.boxes, atol=1e-3)
        np.testing.assert_allclose(ours.scores, theirs.scores, atol=1e-4)


@pytest.mark.parametrize("receiver", Receiver)
@pytest.mark.parametrize("engine", ENGINES)
def test_detections_equal_the_reference_networks_as_sensors_come_and_go(
    checkpoint, engine, receiver
):
    detector = Detector(checkpoint, device="cpu", receiver=receiver, engine=engine)
    reference = ReferenceDetector(checkpoint, device="cpu", receiver=receiver)
    for sensors in (2, 1, 4):
        frame = detector.prepare(clumps(checkpoint.config, sensors))
        expected = reference.detect(frame, LEVELS)
        assert_same(detector.detect(frame, LEVELS), expected)


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
@pytest.mark.parametrize("method", ["late", "attfuse", "fcooper", "cobevt"])
def test_the_other_methods_equal_their_reference_on_any_engine_and_device(tmp_path, method):
    checkpoint = load_checkpoint(write_checkpoint(tmp_path, method=method))
    network, host = build_network(checkpoint), Detector(checkpoint, device="cpu")
    frames, expected = [], []
    for sensors in (3, 1):
        poses = np.tile(np.eye(4), (sensors, 1, 1)) if method == "late" else None
        frames.append(host.prepare(clumps(checkpoint.config, sensors, count=8), poses))
        with torch.no_grad():
            expected.append(host.decode_once(network.predict(network, frames[-1]), frames[-1]))
    for engine, device in [
        ("sparse", "cpu"),
        ("dense", "cpu"),
        ("sparse", DEVICE),
        ("dense", DEVICE),
    ]:
        with other_device() if device == DEVICE else nullcontext():
            detector = Detector(checkpoint, device=device, engine=engine)
            found = [detector.detect(frame, [Level(0)])[0] for frame in frames]
        assert_same(found * 3, expected * 3)


def test_rounding_does_not_depend_on_the_number_of_cores(checkpoint, monkeypatch):
    monkeypatch.setattr(steps, "_CPU_STEP_VALUES", 2**14)
    # Delayed, so that a layer that did not wait for them would show.
    tiles = convolution.sum_tiles
    monkeypatch.setattr(convolution, "sum_tiles", lambda *args: time.sleep(0.003) or tiles(*args))
    before, scores = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            scores.append(np.concatenate([found.scores for found in detect(checkpoint)]))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    np.testing.assert_array_equal(*scores)


def test_a_level_does_not_depend_on_the_others(checkpoint):
    alone = [detect(checkpoint, levels=[level])[0] for level in LEVELS]
    assert_same(alone, detect(checkpoint))


def test_with_nothing_sent_the_other_sensors_points_do_not_matter(checkpoint):
    clouds = clumps(checkpoint.config, 2)
    whole, nothing = detect(checkpoint, clouds, [Level(0), Level(2)])
    blind = detect(checkpoint, [clouds[0], clouds[1][:0]], [Level(2)])
    assert nothing.volume_bytes == 0
    assert not np.array_equal(whole.scores, nothing.scores)
    assert_same([nothing] * 3, blind * 3)


@pytest.mark.parametrize("options", [{}, {"fast": True}, {"engine": "dense"}])
def test_a_frame_with_no_points_works(checkpoint, unaudited, options):
    found = detect(checkpoint, [np.empty((0, 4), np.float32)] * 2, **options)
    assert [found[0].volume_bytes, found[-1].volume_bytes] == [12 * 16 * 128, 0]


def test_fast_keeps_the_volumes_and_nearly_all_boxes(checkpoint, unaudited):
    fast, exact = detect(checkpoint, fast=True), detect(checkpoint)
    assert [found.sensor_bytes for found in fast] == [found.sensor_bytes for found in exact]
    assert not any(found.exact for found in fast)
    for quick, careful in zip(fast, exact, strict=True):
        kept = np.abs(careful.scores[:, None] - quick.scores).min(1) < 1e-4
        assert kept.mean() > 0.8  # untrained weights, which --fast's premise hardly fits


def test_only_frames_that_took_the_shortcut_say_so(checkpoint, monkeypatch):
    def exact(detector):
        return {one.exact for one in detector.detect(detector.prepare(clouds), LEVELS)}

    clouds = clumps(checkpoint.config, 3)
    monkeypatch.setattr(shortcut.Shortcut, "cells", lambda _, logits: logits[0, 0] > -np.inf)
    detector = Detector(checkpoint, device="cpu", fast=True)
    assert [exact(detector), exact(detector)] == [{True}, {False}]
    detector.drop_shortcut()
    assert (exact(detector), detector.audit.frames) == ({True}, 1)
    dense = Detector(checkpoint, device="cpu", fast=True, engine="dense")
    assert [exact(dense), exact(dense), dense.audit] == [{True}, {True}, None]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("precision", "tolerance"), [("bf16", 0.05), ("fp16", 0.01)])
def test_half_precision_is_near_but_not_equal(checkpoint, engine, precision, tolerance):
    best = [
        detect(checkpoint, precision=each, engine=engine)[0].scores[:5]
        for each in (precision, "fp32")
    ]
    assert 1e-6 < np.abs(best[0] - best[1]).max() < tolerance


@pytest.mark.parametrize("engine", ENGINES)
def test_an_overflow_is_an_error_and_not_an_empty_frame(checkpoint, engine):
    name = "backbone.blocks.0.2.weight"
    huge = replace(checkpoint, weights=checkpoint.weights | {name: checkpoint.weights[name] * 1e6})
    with pytest.raises(InputError, match="overflows in fp16"):
        detect(huge, precision="fp16", engine=engine)


@pytest.mark.parametrize("room", [0, 1, 2])
def test_the_batch_shrinks_after_running_out_of_memory(checkpoint, monkeypatch, room):
    expected, fuse, batches = detect(checkpoint), SparseNetwork.fuse, []

    def cramped(self, encoding, received, wanted):
        batches.append(len(received.masks))
        if len(received.masks) > room:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return fuse(self, encoding, received, wanted)

    monkeypatch.setattr(SparseNetwork, "fuse", cramped)
    if room:
        assert_same(detect(checkpoint), expected)
        assert batches == {1: [5, 2, 1, 1, 1, 1, 1], 2: [5, 2, 2, 1]}[room]
    else:
        with pytest.raises(InputError, match=r"out of memory on cpu.*\(CUDA out of memory\)"):
            detect(checkpoint)


@pytest.mark.parametrize("tf32", [False, True])
def test_tf32_is_off_unless_asked_and_then_restored(checkpoint, monkeypatch, tf32):
    def allowed():
        cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
        if hasattr(cudnn, "conv"):
            return [each.fp32_precision == "tf32" for each in (cudnn.conv, matmul)]
        return [cudnn.allow_tf32, matmul.allow_tf32]

    before, during, fuse = allowed(), [], SparseNetwork.fuse
    monkeypatch.setattr(SparseNetwork, "fuse", lambda *a: during.extend(allowed()) or fuse(*a))
    detect(checkpoint, tf32=tf32)
    assert (during, allowed()) == ([tf32, tf32], before)


@pytest.mark.parametrize("options", ON_A_DEVICE)
def test_another_device_gives_the_same_and_is_never_mixed_with_the_host(
    checkpoint, unaudited, options
):
    expected = detect(checkpoint, **options)
    with other_device():
        assert_same(detect(checkpoint, device=DEVICE, **options), expected)


def test_the_host_waits_for_the_device_per_layer_and_not_per_level_or_box(checkpoint):
    waits = []
    for levels in (LEVELS[:2], LEVELS[:2] * 8):
        with other_device() as device:
            detect(checkpoint, levels=levels, device=DEVICE, tf32=True, engine="sparse")
        waits.append(device.waits)
    assert 0 < waits[0] == waits[1]


@pytest.mark.gpu
@pytest.mark.parametrize("options", ON_A_DEVICE)
def test_cuda_gives_the_cpus_detections(checkpoint, unaudited, options):
    assert_same(detect(checkpoint, device="cuda", **options), detect(checkpoint, **options))
