"""Sending and receiving through each codec that comes with tamp."""

import base64
import functools
import json
import tracemalloc
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tamp import InputError, TampWarning
from tamp.perception import Detector, Level, Message, load_checkpoint
from tamp.perception.codecs import transform
from tamp.perception.detector import ReferenceDetector
from tamp.perception.link import (
    EMPTY_BYTES,
    pack_cells,
    pixel_weights,
    unpack_boxes,
    unpack_cells,
)
from tamp.perception.models.method import resize_masks
from tests.perception.other_device import DEVICE, other_device
from tests.perception.tiny import clumps, write_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.*taken to come from:tamp.TampWarning")
CODECS = ["float32", "transform", "boxes"]
LEVELS = [Level(0), Level(0.1), Level(2)]


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    @functools.cache
    def made(method="where2comm", **overrides):
        folder = tmp_path_factory.mktemp(method)
        return load_checkpoint(write_checkpoint(folder, method=method, **overrides))

    return made


def ready(checkpoint, codec, **options):
    """A calibrated detector, and a frame of three sensors."""
    detector = Detector(checkpoint, codec=codec, **{"device": "cpu"} | options)
    detector.calibrate([detector.prepare(clumps(checkpoint.config, 3, seed=1))])
    return detector, detector.prepare(clumps(checkpoint.config, 3))


def assert_same_boxes(ours, theirs):
    np.testing.assert_allclose(ours.scores, theirs.scores, atol=1e-4)
    np.testing.assert_allclose(ours.boxes, theirs.boxes, atol=1e-3)


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (5, 9), (12, 16), (33, 7)])
@pytest.mark.parametrize("share", [0.05, 0.5, 1])
def test_positions_come_back_and_their_weights_are_fusions(size, share):
    mask = np.random.default_rng(0).random(size) < share
    mask[-1, -1] = True
    unpacked, rest = unpack_cells(pack_cells(mask) + b"rest", size)
    assert np.array_equal(unpacked, mask) and rest == b"rest"
    for pixels in size, (2 * size[0], 2 * size[1]), (2 * size[0] + 1, 3), (1, 1):
        expected = resize_masks(torch.from_numpy(mask)[None], pixels)[0]
        np.testing.assert_allclose(pixel_weights(mask, pixels), expected, atol=1e-5)


@pytest.mark.parametrize("receiver", ["ego", "edge"])
@pytest.mark.parametrize("multi_scale", [True, False])
def test_float32_gives_the_defaults_boxes_and_pays_for_the_rim(checkpoint, receiver, multi_scale):
    own = checkpoint(multi_scale=multi_scale)
    detector, frame = ready(own, "float32", receiver=receiver)
    counted = Detector(own, receiver=receiver, device="cpu").detect(frame, LEVELS)
    assert len(counted[1].boxes) > 3
    *pixels, channels = own.config.sent_shape
    for ours, theirs in zip(detector.detect(frame, LEVELS), counted, strict=True):
        assert_same_boxes(ours, theirs)
        assert ours.counted_bytes == theirs.volume_bytes
        for sensor in range(receiver == "ego", 3):
            mask = theirs.masks[sensor]
            read = int((resize_masks(torch.from_numpy(mask)[None], pixels) > 0).sum())
            positions = len(pack_cells(mask)) if read else 0
            assert ours.sensor_bytes[sensor] == EMPTY_BYTES + positions + 4 * channels * read


@pytest.mark.parametrize("receiver", ["ego", "edge"])
@pytest.mark.parametrize("codec", CODECS)
def test_the_payload_alone_gives_the_boxes(checkpoint, codec, receiver):
    sender, frame = ready(checkpoint(), codec, receiver=receiver)
    listener = Detector(checkpoint(), codec=codec, receiver=receiver, device="cpu", engine="dense")
    listener.calibration = sender.calibration
    own = clumps(sender.config)[0] if receiver == "ego" else np.empty((0, 4), np.float32)
    for level in Level(0.1), Level(volume_mb=0.2):
        payloads = [message.payload for message in sender.send(frame, level)]
        [expected] = sender.detect(frame, [level])
        assert len(payloads) == 2 + (receiver == "edge") and len(expected.boxes) > 2
        assert sum(map(len, payloads)) == expected.volume_bytes
        for prepared in listener.prepare([own]), listener.prepare([own, own[::2] + 5, own[:0]]):
            found = listener.receive(prepared, [Message(payload) for payload in payloads[::-1]])
            assert_same_boxes(found, expected)
            assert found.sensor_bytes == expected.sensor_bytes


@pytest.mark.parametrize("codec", CODECS)
def test_a_volume_limits_the_real_bytes_and_is_used(checkpoint, codec):
    detector, frame = ready(checkpoint(), codec)
    budgets = [0, 23, 24, 100, 300, 1000, 3000]
    levels = [Level(volume_mb=budget * 8e-6) for budget in budgets]
    everything, *found = detector.detect(frame, [Level(0), *levels])
    assert [level.volume_bytes for level in found[:3]] == [0, 0, 24]
    for budget, level in zip(budgets, found, strict=True):
        assert level.volume_bytes <= budget
    assert found[-1].volume_bytes >= min(0.8 * budgets[-1], everything.volume_bytes)


@pytest.mark.parametrize("method", ["where2comm", "attfuse", "fcooper", "cobevt"])
def test_transform_gives_every_feature_method_a_volume_axis(checkpoint, method):
    own = checkpoint(method)
    fine, frame = ready(own, "transform", codec_step=0.001)
    [whole] = Detector(own, device="cpu").detect(frame, [Level(0)])
    [coded] = fine.detect(frame, [Level(0)])
    np.testing.assert_allclose(coded.scores, whole.scores, atol=5e-3)
    detector = Detector(own, codec="transform", device="cpu")
    detector.calibration = fine.calibration
    levels = [Level(threshold) for threshold in detector.choose_thresholds([frame], 4)]
    found = detector.detect(frame, levels)
    sizes = [level.volume_bytes for level in found]
    assert len(sizes) == 4 and sizes == sorted(set(sizes), reverse=True)
    assert sizes[0] < coded.volume_bytes and sizes[0] < whole.volume_bytes / 3
    reference = ReferenceDetector(own, codec="transform", device="cpu")
    reference.calibration = fine.calibration
    assert_same_boxes(reference.receive(frame, detector.send(frame, levels[1])), found[1])


def test_boxes_is_late_fusion_of_what_each_sensor_finds_alone(checkpoint):
    detector, _ = ready(checkpoint(), "boxes")
    clouds, alone = clumps(detector.config), Detector(checkpoint(), no_fusion=True, device="cpu")
    own, other = (alone.detect(alone.prepare([cloud]), [Level(0)])[0] for cloud in clouds)
    both, silent = detector.detect(detector.prepare(clouds), [Level(0), Level(1)])
    assert both.sensor_bytes == (0, EMPTY_BYTES + 32 * len(other.boxes))
    assert len(both.boxes) > len(own.boxes)
    assert (np.abs(both.scores[:, None] - np.r_[own.scores, other.scores]).min(1) < 1e-6).all()
    assert_same_boxes(silent, own)


def test_a_late_sender_moves_its_boxes_before_it_sends_them(checkpoint):
    late, poses = checkpoint("late"), np.array([np.eye(4)] * 2)
    poses[1, 0, 3] = 100
    found = []
    for codec in None, "boxes":
        detector = Detector(late, codec=codec, device="cpu")
        found += detector.detect(detector.prepare(clumps(late.config), poses), [Level(0)])
    assert (found[1].boxes[:, 0] > 50).any()
    assert_same_boxes(*found)


@pytest.mark.parametrize("codec", CODECS)
def test_a_lone_receiver_and_a_lost_message(checkpoint, codec):
    detector, frame = ready(checkpoint(), codec)
    lone = detector.prepare(clumps(detector.config, 1))
    [expected] = Detector(checkpoint(), device="cpu").detect(lone, [Level(0)])
    assert detector.send(lone, Level(volume_mb=1)) == []
    for found in *detector.detect(lone, [Level(0.1)]), detector.receive(lone, []):
        assert_same_boxes(found, expected)
    [_, last] = detector.send(frame, Level(0))
    assert detector.receive(frame, [last]).sensor_bytes == (0, 0, len(last.payload))


@pytest.mark.parametrize("engine", ["dense", "sparse"])
def test_features_stay_on_the_device_until_they_are_quantised(checkpoint, engine):
    host, frame = ready(checkpoint(), "transform", engine=engine)
    with other_device() as device:
        detector = Detector(checkpoint(), codec="transform", device=DEVICE, engine=engine)
        detector.calibration = host.calibration
        device.downloaded.clear()
        [found] = detector.detect(frame, [Level(0)])
    assert_same_boxes(found, host.detect(frame, [Level(0)])[0])
    floats = sum(count for dtype, count in device.downloaded.items() if dtype.is_floating_point)
    assert floats < np.prod(host.config.sent_shape) / 3  # confidences and boxes


@pytest.mark.parametrize("codec", CODECS)
def test_a_cut_damaged_or_foreign_payload_is_refused(checkpoint, codec):
    detector, frame = ready(checkpoint(), codec)
    [message, _] = detector.send(frame, Level(volume_mb=0.01))
    payload, rng = message.payload, np.random.default_rng(0)
    flipped = np.tile(np.frombuffer(payload, np.uint8), (len(payload), 1))
    flipped[np.diag_indices(len(payload))] ^= 1 << rng.integers(
        8, size=len(payload), dtype=np.uint8
    )
    cut = [payload[:size] for size in range(len(payload))]
    for bad in *cut, *map(bytes, flipped), payload + b"\0", rng.bytes(500), b"PK\3\4" * 9:
        with pytest.raises(InputError, match=r"message: .*(cut short|not a tamp message)"):
            detector.receive(frame, [Message(bad)])
    for other in checkpoint(seed=1), checkpoint():
        name = codec if other is not checkpoint() else CODECS[CODECS.index(codec) - 1]
        with pytest.raises(InputError, match="other weights, another codec or calibration"):
            ready(other, name)[0].receive(frame, [message])
    with pytest.raises(InputError, match="two come from one sensor"):
        detector.receive(frame, [message, message])
    link = detector._link
    body = link.open([message], 3)[0][1]
    for bad in (
        link.seal({2: body}, 2),
        link.seal({0: body}, 3),
        [message, *link.seal({2: body}, 4)],
    ):
        with pytest.raises(InputError, match="from sensor"):
            detector.receive(frame, bad)
    with pytest.raises(InputError, match="33 sensors; messages allow 32"):
        link.seal({1: body}, 33)


def test_cells_of_another_range_are_refused_though_the_weights_are_the_same(checkpoint):
    sender, frame = ready(checkpoint(), "float32")
    shifted = replace(sender.config, range_m=(-16.0, -24.0, -11.0, 48.0, 24.0, 0.0))
    listener = Detector(replace(checkpoint(), config=shifted), codec="float32", device="cpu")
    with pytest.raises(InputError, match="another range"):
        listener.receive(listener.prepare(clumps(shifted, 1)), sender.send(frame, Level(0.1)))


@pytest.mark.parametrize("codec", CODECS)
def test_the_decoder_survives_any_body_with_a_right_checksum(checkpoint, codec):
    detector, frame = ready(checkpoint(), codec)
    link, rng = detector._link, np.random.default_rng(0)
    sent = link.open(detector.send(frame, Level(0.1)), 3)[0][1]
    decode = unpack_boxes if codec == "boxes" else link.decode
    refused = 0
    tracemalloc.start()
    for trial in range(300):
        body = np.frombuffer(sent, np.uint8).copy()
        places = rng.integers(min(len(body), 2 ** rng.integers(2, 12)), size=rng.integers(1, 6))
        body[places] = rng.integers(256, size=len(places))
        body = [body.tobytes(), body[: places[0] + 1].tobytes(), rng.bytes(len(body))][trial % 3]
        try:
            decode(body)
            if trial % 60 == 0:
                found = detector.receive(frame, link.seal({1: body}, 3))
                assert np.isfinite(found.boxes).all()
        except InputError:
            refused += 1
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert refused > 150 and peak_bytes < 2**23


def test_a_calibration_must_be_there_whole_and_for_these_weights(checkpoint):
    calibrated, frame = ready(checkpoint(), "transform")
    stored, detector = calibrated.calibration, Detector(checkpoint(), codec="transform")
    with torch.inference_mode():
        assert stored == ready(checkpoint(), "transform")[0].calibration
    assert (detector.needs_calibration, calibrated.needs_calibration) == (True, False)
    with pytest.raises(InputError, match="needs `calibrate`"):
        detector.detect(frame, LEVELS)
    for bad, said in [
        (b"", "not a tamp calibration"),
        (stored[:-1], "cut short"),
        (stored[:16] + b"\2" + stored[17:], "version, 2, is too new"),
        (ready(checkpoint(seed=1), "transform")[0].calibration, "other weights"),
    ]:
        with pytest.raises(InputError, match=said):
            detector.calibration = bad
    with pytest.warns(TampWarning, match="no detection"):
        quiet = replace(checkpoint(), config=replace(checkpoint().config, score_threshold=1.0))
        Detector(quiet, codec="transform").calibrate([detector.prepare([np.empty((0, 4))] * 2)])


@pytest.mark.parametrize(
    ("method", "options", "said"),
    [
        ("early", {"codec": "boxes"}, "sends points"),
        ("late", {"codec": "transform"}, "use --codec boxes"),
        ("where2comm", {"codec": "transfrom"}, "did you mean 'transform'"),
        ("where2comm", {"codec": "float32", "codec_step": 2}, "has no step"),
        ("where2comm", {"codec_step": 2}, "needs --codec"),
        ("where2comm", {"codec": "transform", "codec_step": np.nan}, "must be from"),
        ("where2comm", {"codec": "boxes", "no_fusion": True}, "nothing is sent"),
    ],
)
def test_a_codec_that_does_not_apply_is_refused(checkpoint, method, options, said):
    with pytest.raises(InputError, match=said):
        Detector(checkpoint(method), **options)


@pytest.mark.parametrize("codec", CODECS)
def test_version_1_of_the_message_and_calibration_formats_decodes(codec):
    formats = Path(__file__).parents[1] / "fixtures" / "formats"
    stored = json.loads((formats / "message-v1.json").read_text())[codec]
    detector = Detector(load_checkpoint(formats / "weights-v1"), codec=codec, receiver="edge")
    if detector.needs_calibration:
        detector.calibration = (formats / "calibration-v1.bin").read_bytes()
    messages = [Message(base64.b64decode(text)) for text in stored["payloads"]]
    found = detector.receive(detector.prepare([np.empty((0, 4))]), messages)
    np.testing.assert_allclose(np.c_[found.boxes, found.scores], stored["boxes"], atol=1e-3)
    newer = b"\xa7\2" + messages[0].payload[2:-4]
    with pytest.raises(InputError, match="has version 2"):
        detector._link.open([Message(newer + zlib.crc32(newer).to_bytes(4, "little"))], 2)


@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 40), st.integers(1, 60)),
    spread=st.sampled_from([0, 0.2, 3, 500, 1e9]),
)
def test_any_symbols_come_back_from_the_entropy_coder(seed, shape, spread):
    rng = np.random.default_rng(seed)
    values = rng.laplace(size=shape) * spread * rng.random(shape[1]) ** 8
    symbols = values.clip(-transform.MAX_MAGNITUDE, transform.MAX_MAGNITUDE).astype(np.int32)
    decoded = transform.decode_symbols(transform.encode_symbols(symbols), *shape)
    assert np.array_equal(decoded, symbols[: len(decoded)]) and not symbols[len(decoded) :].any()
