"""Each method through `Detector`, on what the reference's stored results do not show."""

import functools
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.data import open_dataset
from tamp.data.benchmarks import OPV2V, RCOOPER, V2V4REAL
from tamp.data.geometry import move_boxes
from tamp.perception import Detector, Level, load_checkpoint
from tamp.perception.levels import DetectorSettings
from tamp.perception.models.boxes import anchor_boxes, candidate_boxes
from tamp.perception.models.checkpoint import build_network
from tamp.perception.models.registry import METHODS
from tamp.perception.models.rules import method_rules
from tests.data.builders import write_dataset, write_pcd
from tests.perception.tiny import clumps, write_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore:.*taken to come from:tamp.TampWarning")
ONE_VOLUME = [name for name in METHODS if name != "where2comm"]
CAR_RANGE = {"range_m": (-32, -24, -7, 32, 24, 1)}


@pytest.fixture(autouse=True)
def any_torch_is_trusted(monkeypatch):
    """An old torch sets off a warning of its own."""
    monkeypatch.setattr("tamp.perception.models.checkpoint._SAFE_TORCH", (0, 0))


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    @functools.cache
    def made(method, **overrides):
        folder = tmp_path_factory.mktemp(method)
        return load_checkpoint(write_checkpoint(folder, method=method, **overrides))

    return made


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    root = tmp_path_factory.mktemp("scenes")
    return open_dataset(write_dataset(root, scenes=("11-12-13",), sequences=1, frames=1))


def prepared(detector, dataset):
    return detector.prepare_frame(dataset.under(detector.rules.benchmark).sequences[0].frames[0])


def detect(detector, *frame):
    [found] = detector.detect(detector.prepare(*frame), [Level(0)])
    return found


def assert_same_boxes(ours, theirs):
    assert len(ours.scores)
    np.testing.assert_allclose(ours.scores, theirs.scores, atol=1e-4)
    np.testing.assert_allclose(ours.boxes, theirs.boxes, atol=1e-3)


@pytest.mark.parametrize("method", ONE_VOLUME)
def test_the_engine_gives_the_reference_networks_boxes(checkpoint, dataset, method):
    detector, network = Detector(checkpoint(method)), build_network(checkpoint(method))
    frame = prepared(detector, dataset)
    expected = detector.decode_once(network.requires_grad_(False).predict(network, frame), frame)
    assert_same_boxes(detector.detect(frame, [Level(0)])[0], expected)
    assert detector.choose_thresholds([frame]) == [0]
    for level in Level(0.1), Level(volume_mb=0):
        with pytest.raises(InputError, match=f"{method} has one volume.*--thresholds"):
            detector.detect(frame, [level])


@pytest.mark.parametrize(
    ("method", "map_bytes"),
    [("attfuse", 24 * 32 * 8 * 4), ("fcooper", 12 * 16 * 12 * 4), ("cobevt", 12 * 16 * 12 * 4)],
)
def test_a_sender_pays_for_one_map_as_the_formula_says(checkpoint, method, map_bytes):
    clouds = clumps(checkpoint(method).config, sensors=3)
    for receiver, own in ("ego", 0), ("edge", map_bytes):
        detector = Detector(checkpoint(method), receiver=receiver)
        assert detect(detector, clouds).sensor_bytes == (own, map_bytes, map_bytes)
    stated = json.loads(json.dumps(detector.rules.volume_counting))
    assert stated["cells_per_map"] * stated["bytes_per_cell"] == map_bytes
    assert stated["pixels_per_cell"] * stated["channels"] * 4 == stated["bytes_per_cell"]


def test_early_fusion_pays_for_the_points_inside_the_range(checkpoint):
    # The first lies above the pillars but inside the range; the last three are not inside.
    sent = [[0, 0, -1, 1], [5, 5, -5, 1], [32, 0, -5, 1], [0, 0, 1, 1], [np.nan, 0, -5, 1]]
    clouds = [np.array(points, np.float32) for points in (sent[:1], sent)]
    assert detect(Detector(checkpoint("early")), clouds).sensor_bytes == (0, 24)
    detector = Detector(checkpoint("early"), receiver="edge", keep_intensity=True)
    assert detect(detector, clouds).sensor_bytes == (16, 32)


def test_in_early_fusion_earlier_sensors_fill_the_slots_and_the_pillars_first(checkpoint):
    early = checkpoint("early")
    config = replace(early.config, max_points_per_pillar=3, max_pillars=2)
    xs_m = [0.1, 0.2], [5.5, 0.3, 0.4], [9.5, 5.6, 0.5]
    clouds = [np.array([[x, 0.5, -5, 1] for x in own], np.float32) for own in xs_m]
    frame = Detector(replace(early, config=config)).prepare(clouds)
    assert frame.clouds == 1
    assert frame.features[:, 0].tolist() == pytest.approx([0.1, 0.2, 5.5, 0.3, 5.6])


def test_a_late_sender_detects_around_itself_and_pays_for_every_candidate(checkpoint):
    late = checkpoint("late")
    detector, clouds = Detector(late), clumps(late.config)
    poses = np.array([np.eye(4), [[0, -1, 0, 100], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]])
    both, other = detect(detector, clouds, poses), detect(detector, clouds[1:])
    far = both.boxes[:, 0] > 50  # beyond the receiver's own range
    assert far.any() and not far.all()
    np.testing.assert_allclose(both.scores[far], other.scores, atol=1e-4)
    np.testing.assert_allclose(both.boxes[far], move_boxes(other.boxes, poses[1]), atol=1e-3)
    network = build_network(late)
    prediction = network.predict(network, detector.prepare(clouds[1:]))
    [(candidates, _)] = candidate_boxes(prediction, anchor_boxes(late.config), late.config)
    assert both.sensor_bytes == (0, 32 * len(candidates))
    assert len(candidates) > len(other.scores)


def test_points_in_the_wrong_frame_are_refused(checkpoint, dataset):
    clouds = clumps(checkpoint("late").config)
    with pytest.raises(InputError, match="own frame"):
        Detector(checkpoint("late")).prepare(clouds)
    with pytest.raises(InputError, match="receiver's frame"):
        Detector(checkpoint("early")).prepare(clouds, np.array([np.eye(4)] * 2))
    with pytest.raises(InputError, match=r"dataset\.under"):
        Detector(checkpoint("early")).prepare_frame(dataset.sequences[0].frames[0])
    with pytest.raises(InputError, match="other settings"):
        Detector(checkpoint("early"), rules=method_rules(checkpoint("early")), no_fusion=True)


@pytest.mark.parametrize("method", METHODS)
def test_no_fusion_is_the_receiver_alone_at_no_cost_under_the_same_rules(checkpoint, method):
    clouds, fusing = clumps(checkpoint(method).config, sensors=3), Detector(checkpoint(method))
    alone = Detector(checkpoint(method), no_fusion=True, receiver="edge")
    found = detect(alone, clouds)
    assert_same_boxes(found, detect(fusing, clouds[:1]))
    assert found.sensor_bytes == (0, 0, 0)
    assert alone.rules.benchmark == fusing.rules.benchmark
    with pytest.raises(InputError, match="--no-fusion nothing is sent"):
        alone.detect(alone.prepare(clouds), [Level(0.5)])


@pytest.mark.parametrize("method", ONE_VOLUME)
def test_a_frame_with_no_points_is_no_error(checkpoint, method):
    poses = np.array([np.eye(4)] * 2) if method == "late" else None
    found = detect(Detector(checkpoint(method)), [np.zeros((0, 4), np.float32)] * 2, poses)
    assert found.boxes.shape == (len(found.scores), 7)
    assert len(found.sensor_bytes) == 2


@pytest.mark.parametrize(
    ("method", "plugin", "fused"),
    [("attfuse", "opencood", 4), ("cobevt", "opencood", 4), ("fcooper", "v2v4real", 2)],
)
def test_which_sensors_with_no_points_are_fused(checkpoint, method, plugin, fused):
    detector = Detector(checkpoint(method, plugin=plugin), receiver="edge")
    (one, other), empty = clumps(detector.config), np.array([[99, 0, -5, 1]], np.float32)
    clouds = [empty, one, empty, other, empty]
    assert detector.prepare(clouds).clouds == fused
    found = detect(detector, clouds)
    assert_same_boxes(found, detect(detector, clouds[:4] if fused == 4 else [one, other]))
    assert [sent > 0 for sent in found.sensor_bytes] == [fused == 4, True, fused == 4, True, False]


@pytest.mark.parametrize(
    ("method", "plugin", "masked"),
    [
        ("early", "v2v4real", True),
        ("fcooper", "v2v4real", True),
        ("late", "v2v4real", False),
        ("early", "opencood", False),
        ("fcooper", "opencood", False),
    ],
)
def test_the_v2v4real_plugin_drops_a_cars_body_around_each_sensor(
    checkpoint, tmp_path, method, plugin, masked
):
    root = write_dataset(tmp_path, sequences=1, frames=1)
    on_body, beside = [[-1.9, 1.05, -5, 1], [2.9, -1.05, -7, 1]], [[3, 0, -5, 1], [0, 1.2, -5, 1]]
    for path in root.rglob("*.pcd"):
        write_pcd(path, np.array(on_body + beside))
    detector = Detector(checkpoint(method, plugin=plugin))
    assert detector.rules.plugin == plugin
    assert len(prepared(detector, open_dataset(root)).features) == (4 if masked else 8)
    assert detector.rules.benchmark.max_extent_m == (6 if plugin == "opencood" else None)


def test_a_guessed_plugin_is_said_and_can_be_overridden(checkpoint, recwarn):
    fcooper, settings = (
        checkpoint("fcooper", plugin="v2v4real"),
        DetectorSettings(plugin="opencood"),
    )
    chosen, late = method_rules(fcooper, RCOOPER, settings), method_rules(checkpoint("late"))
    assert (chosen.plugin, chosen.plugin_guessed, late.plugin_guessed) == ("opencood", False, False)
    assert not recwarn
    with pytest.warns(TampWarning, match="v2v4real plugin.*no test_dir.*--plugin"):
        assert pickle.loads(pickle.dumps(method_rules(fcooper))).plugin_guessed
    with pytest.raises(InputError, match="v2v4real plugin has no cobevt"):
        Detector(checkpoint("cobevt"), plugin="v2v4real")


def test_max_cav_limits_the_sensors_except_for_where2comm_on_rcooper(checkpoint, dataset):
    with pytest.warns(TampWarning, match="13"):
        assert prepared(Detector(checkpoint("cobevt", max_cav=2)), dataset).sensors == 2
    assert prepared(Detector(checkpoint("where2comm", max_cav=2)), dataset).sensors == 3


@pytest.mark.parametrize(("benchmark", "max_extent_m"), [(OPV2V, 6), (V2V4REAL, None)])
def test_a_vehicle_dataset_chooses_the_rules(checkpoint, recwarn, benchmark, max_extent_m):
    fcooper = checkpoint("fcooper", plugin="v2v4real", max_cav=3, **CAR_RANGE)
    rules = method_rules(fcooper, benchmark)
    assert not recwarn
    assert (rules.benchmark.max_extent_m, rules.benchmark.max_sensors) == (max_extent_m, 3)
    cloud = np.array([[5, 5, -1, 0.25]], np.float32)
    assert Detector(fcooper, rules=rules).prepare([cloud]).features[0, 3] == 0.25


def test_a_range_made_for_another_mounting_is_named(checkpoint):
    with pytest.warns(TampWarning, match="-11 to 0 m, suits a LiDAR by the road.*opv2v"):
        method_rules(checkpoint("where2comm"), OPV2V)
    with pytest.warns(TampWarning, match="-7 to 1 m, suits a LiDAR on a car.*rcooper"):
        method_rules(checkpoint("where2comm", **CAR_RANGE), RCOOPER)


@pytest.mark.parametrize(("trained", "said"), [(True, "with the"), (False, "without the")])
def test_an_intensity_other_than_in_training_is_named(checkpoint, tmp_path, recwarn, trained, said):
    moved = replace(checkpoint("where2comm"), path=tmp_path / "weights.safetensors")
    (tmp_path / "training.json").write_text(json.dumps({"settings": {"keep_intensity": trained}}))
    method_rules(moved, RCOOPER, DetectorSettings(keep_intensity=trained))
    assert not recwarn
    with pytest.warns(TampWarning, match=f"trained {said} points' intensity"):
        method_rules(moved, RCOOPER, DetectorSettings(keep_intensity=not trained))
