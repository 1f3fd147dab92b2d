import shutil

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.data import open_dataset
from tamp.data.benchmarks import OPV2V, V2V4REAL
from tamp.perception import Detector, Level, load_checkpoint, train
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.models.rules import method_rules
from tamp.perception.training import TrainingSettings
from tamp.perception.training.folder import RECORD, read_settings
from tamp.perception.training.holdout import hold_out
from tamp.perception.training.networks import choose_start
from tamp.perception.training.samples import _labelled_boxes
from tests.data.builders import vehicle_boxes
from tests.data.dair_builders import write_dair_dataset, write_json
from tests.data.vehicle_builders import write_vehicle_dataset
from tests.perception.tiny import write_checkpoint

NEAR_M = (-9.6, -6.4, -3, 16, 6.4, 1)


def download(root, kind="opv2v", frames=1):
    for seed, split in enumerate(("train", "validate", "test")):
        write_vehicle_dataset(root, kind, split=split, frames=frames, seed=seed)
    return root


def splits_of(dataset):
    return [sequence.frames[0].cloud_paths[0].parts[-4] for sequence in dataset.sequences]


def test_the_datasets_own_splits_are_kept_apart(tmp_path, scenes):
    for named in (download(tmp_path), tmp_path / "train"):
        assert list(map(splits_of, hold_out(named, None, None))) == [["train"], ["validate"]]
    with pytest.warns(TampWarning, match="no train split"):
        hold_out(tmp_path / "test", tmp_path / "validate", None)
    with pytest.raises(InputError, match="one is seen from a car"):
        hold_out(tmp_path, scenes, None)


@pytest.mark.parametrize(("benchmark", "z_m"), [(OPV2V, (-3, 1)), (V2V4REAL, (-5, 3))])
def test_a_preset_takes_the_datasets_usual_range_and_pillars(benchmark, z_m):
    config = choose_start(TrainingSettings(), vehicle_boxes(0), benchmark)[0].config
    assert config.range_m == (-140.8, -38.4, z_m[0], 140.8, 38.4, z_m[1])
    assert config.pillar_m == (0.4, 0.4, z_m[1] - z_m[0]) and config.cells == (48, 176)
    in_fours = TrainingSettings(range_m=(-20, -20, -3, 20, 20, 1))
    assert choose_start(in_fours, vehicle_boxes(0), benchmark)[0].config.pillar_m[0] == 0.5


def test_a_car_outside_the_truth_range_is_not_learnt_as_background(tmp_path):
    narrow = open_dataset(write_vehicle_dataset(tmp_path), truth_range_m=(-30, -2, -3, 30, 2, 1))
    frame = narrow.sequences[0].frames[0]
    assert (len(frame.load_truth().boxes), len(_labelled_boxes(frame))) == (1, 5)


@pytest.mark.filterwarnings("error::tamp.TampWarning")
@pytest.mark.parametrize(
    "kind",
    ["opv2v", *(pytest.param(k, marks=pytest.mark.exhaustive) for k in ("v2xset", "v2v4real"))],
)
def test_it_learns_and_the_checkpoint_scores_the_same_under_the_same_rules(tmp_path, kind):
    root = download(tmp_path / "data", kind, frames=4)
    write_vehicle_dataset(root, kind, split="train", sequences=4)
    options = {"range_m": NEAR_M, "epochs": 3, "batch": 1, "validation_frames": 4}
    result = train(root, tmp_path / "out", augment=False, device="cpu", **options)
    assert read_settings(result.path / RECORD)["keep_intensity"]
    ap = result.history[-1]["ap"][kind]
    assert ap["ap_50"] > 0.7

    checkpoint, dataset = load_checkpoint(result.path), open_dataset(root, split="val")
    rules = method_rules(checkpoint, dataset.benchmark)
    detector = Detector(checkpoint, rules=rules, device="cpu")
    frames = dataset.under(rules.benchmark).sequences[0].frames
    assert [len(frame.taking_part()) for frame in frames] == [3, 3, 2, 2]
    found = [detector.detect(detector.prepare_frame(frame), [Level(0)])[0] for frame in frames]
    truths = [frame.load_truth().boxes for frame in frames]
    assert list(score_frames([(f.boxes, f.scores) for f in found], truths)) == list(ap.values())


@pytest.mark.parametrize("receiver", ["ego", "edge"])
def test_a_receiver_alone_is_learnt_from(tmp_path, receiver):
    for folder in download(tmp_path / "data").glob("*/*/6*"):
        shutil.rmtree(folder)
    result = train(tmp_path / "data", tmp_path / "out", range_m=NEAR_M, epochs=1, receiver=receiver)
    assert np.isfinite(result.history[0]["loss"]) and "opv2v" in result.history[0]["ap"]


@pytest.mark.parametrize(("flag", "name"), [("--start-from", ""), ("--network", "config.yaml")])
def test_other_methods_are_refused_by_name(cli, scenes, tmp_path, flag, name):
    start = write_checkpoint(tmp_path / "start", method="fcooper") / name
    outcome = cli("train", scenes, "--out", tmp_path / "out", flag, start)
    assert outcome.code == 2 and "is fcooper, and tamp trains only Where2comm" in outcome.err


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_dair_v2x_trains_on_its_own_range_and_split_lists(tmp_path, quick):
    root = write_dair_dataset(tmp_path / "dair", batches=2, frames=2)
    write_json(root / "train.json", ["000100", "000101", "000102"])
    write_json(root / "val.json", ["000103"])
    result = quick(dataset=root, network="small", crop_m=20)
    assert read_settings(result.path / RECORD)["frames"] == 3
    assert list(result.history[0]["ap"]) == ["dair-v2x"]
    assert load_checkpoint(result.path).config.range_m == (-102.4, -51.2, -3.5, 102.4, 51.2, 1.5)
