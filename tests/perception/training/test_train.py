import json
import shutil
from functools import partial, partialmethod
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from filelock import FileLock

from tamp import InputError, TampWarning
from tamp.data import open_dataset
from tamp.perception.models.checkpoint import load_checkpoint
from tamp.perception.models.where2comm import Where2comm
from tamp.perception.training import TrainingSettings, train
from tamp.perception.training.folder import RECORD, STATE, read_settings, read_state
from tamp.perception.training.holdout import hold_out
from tamp.perception.training.learner import Learner
from tamp.perception.training.networks import choose_start
from tests.data.builders import convert_dataset, vehicle_boxes, write_dataset, write_pcd
from tests.perception.other_device import DEVICE, other_device
from tests.perception.tiny import opencood_config, write_checkpoint

FORMATS = Path(__file__).parents[2] / "fixtures" / "formats"


def weights_of(result):
    return (result.path / "weights.safetensors").read_bytes()


@pytest.mark.parametrize("receiver", [pytest.param("ego", marks=pytest.mark.exhaustive), "edge"])
def test_it_learns_to_find_vehicles_in_a_sequence_that_it_has_not_seen(cli, tmp_path, receiver):
    dataset = write_dataset(tmp_path / "data", sequences=4)
    outcome = cli(
        *("train", dataset, "--out", tmp_path / "out", "--receiver", receiver, "--json"),
        *("--epochs", 6, "--batch", 1, "--no-augment", "--device", "cpu"),
    )
    assert outcome.code == 0 and "Epoch 6/6" in outcome.err
    history = json.loads(outcome.out)["history"]
    assert history[-1]["loss"] < history[0]["loss"] / 2
    assert history[-1]["ap"]["corridor"]["ap_50"] > 0.7


def test_an_interrupted_run_resumes_to_the_same_bytes(quick, monkeypatch, capsys):
    options = {"epochs": 3, "batch": 3, "crop_m": 16, "save_every_s": 0}
    unbroken, step = quick("unbroken", **options), Learner.step

    def interrupt(self, index, samples, *, stop_at):
        if index == stop_at:
            raise KeyboardInterrupt
        return step(self, index, samples)

    for stop_at in (3, 7):  # at an epoch's end, and within one
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Learner, "step", partialmethod(interrupt, stop_at=stop_at))
            quick(**options)
    resumed, said = quick(**options), capsys.readouterr().err
    assert "Resuming after step 3 of 9" in said and "Resuming after step 7 of 9" in said
    assert weights_of(resumed) == weights_of(unbroken) and resumed.history == unbroken.history


def test_each_setting_changes_the_weights(quick):
    quick = partial(quick, scenario="corridor", batch=2, validation_frames=0)
    random_state = torch.get_rng_state()
    usual = weights_of(quick())
    assert torch.equal(torch.get_rng_state(), random_state)
    assert weights_of(quick("again")) == usual
    changes = {"seed": 1, "receiver": "edge", "augment": False, "keep_intensity": True}
    for key, value in {**changes, "precision": "bf16", "crop_m": 16}.items():
        assert weights_of(quick(key, **{key: value})) != usual, key


@pytest.mark.parametrize(
    "sizes",
    [
        {},
        {"multi_scale": False},
        {"fully": True, "smoothing": None, "shrinks": (), "feature_stride": 2},
    ],
)
def test_it_goes_on_from_an_opencood_checkpoint(quick, tmp_path, sizes):
    first = load_checkpoint(write_checkpoint(tmp_path / "first", **sizes))
    result = quick(network=None, start_from=tmp_path / "first", crop_m=24)
    second = load_checkpoint(result.path)
    assert second.config == first.config
    assert all(
        torch.equal(t, first.weights[n]) for n, t in second.weights.items() if "running" in n
    )
    for name, parameter in Where2comm(first.config).named_parameters():
        change = float((second.weights[name] - first.weights[name]).abs().max())
        assert 0 < change < 1e-3 if parameter.requires_grad else change == 0, name


def test_a_finished_run_can_still_be_written_for_opencood(quick):
    before = weights_of(quick())
    result = quick(opencood=True)
    own, theirs = load_checkpoint(result.path), load_checkpoint(result.path / "net_epoch1.pth")
    assert weights_of(result) == before
    assert all(torch.equal(own.weights[name], theirs.weights[name]) for name in own.weights)
    config = yaml.safe_load((result.path / "config.yaml").read_text())
    assert {"yaml_parser", "data_augment", "train_params", "fusion"} <= set(config)


def test_converted_data_and_empty_frames_can_be_learnt_from(quick, scenes, tmp_path):
    raw = shutil.copytree(scenes, tmp_path / "raw")
    for path in raw.glob("data/11-12/*/seq-0/lidar/*"):
        write_pcd(path, np.array([[np.nan, 0, 0, 0], [np.inf, 0, 0, 0]], np.float32))
    for path in raw.glob("label/11-12/*/*/*"):
        path.write_text("[]")
    with pytest.warns(TampWarning, match="3 Hz"):
        result = quick(dataset=convert_dataset(raw, tmp_path / "converted"))
    assert list(result.history[0]["ap"]) == ["intersection"]
    assert np.isfinite(result.history[0]["loss"]) and load_checkpoint(result.path)


@pytest.mark.filterwarnings("ignore:.*validation sequences are present")
@pytest.mark.parametrize("scenario", ["corridor", "106-105"])
def test_rcoopers_validation_sequences_are_never_learnt_from(tmp_path, quick, scenario):
    root = write_dataset(tmp_path / "RCooper", scenes=("106-105", "117-118-120-119"), frames=1)
    training, validation = hold_out(root, None, scenario)
    assert [sequence.name for sequence in training.sequences] == ["106-105/seq-0"]
    assert [sequence.name for sequence in validation.sequences] == ["106-105/seq-1"]
    assert list(quick(dataset=root, scenario=scenario).history[0]["ap"]) == ["corridor"]


def test_other_data_gives_up_every_tenth_sequence_and_overlap_is_reported(tmp_path):
    root = write_dataset(tmp_path, sequences=12, frames=1)
    training, validation = hold_out(root, None, None)
    assert {sequence.name for sequence in validation.sequences} == {"11-12/seq-11", "11-12/seq-1"}
    assert len(training.sequences) == 10
    with pytest.warns(TampWarning, match="also trained on"):
        hold_out(root, root, None)
    with pytest.warns(TampWarning, match="only one corridor sequence"):
        assert not hold_out(open_dataset(root, sequences=["11-12/seq-0"]), None, None)[1].sequences


def test_the_rcooper_preset_is_rcoopers_network(shared):
    preset, _ = choose_start(TrainingSettings(network="rcooper"), vehicle_boxes(0))
    assert preset.config == load_checkpoint(shared / "checkpoints" / "full-size").config


def test_a_folder_refuses_other_settings_other_files_and_a_second_writer(quick, scenes, tmp_path):
    result = quick()
    before = weights_of(result)
    for options, cause in (
        ({"epochs": 2}, "epochs 1, not 2"),
        ({"scenario": "corridor"}, "other training frames"),
        ({"network": "small"}, "another network"),
    ):
        with pytest.raises(InputError, match=cause):
            quick(**options)
    with FileLock(result.path / ".lock"), pytest.raises(InputError, match="another tamp train"):
        quick()
    (result.path / STATE).write_bytes((result.path / STATE).read_bytes()[:500])
    with pytest.raises(InputError, match="cut off"):
        quick()
    (result.path / STATE).unlink()
    with pytest.raises(InputError, match="has weights but no"):
        quick()
    assert weights_of(result) == before
    write_checkpoint(tmp_path / "theirs")
    with pytest.raises(InputError, match="not empty"):
        quick("theirs")


def test_the_current_folder_can_take_the_checkpoint(scenes, network, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    train(scenes, ".", network=network, epochs=1, validation_frames=1, device="cpu")
    assert load_checkpoint(tmp_path).trained_with_intensity is False


def test_a_run_that_saved_nothing_leaves_its_folder_free(quick):
    with pytest.raises(InputError, match="diverged"):
        quick(learning_rate=1e12, batch=1)
    assert len(quick().history) == 1


@pytest.mark.parametrize("workers", [0, 1])
def test_a_cut_off_cloud_is_named_and_neither_it_nor_workers_change_the_weights(
    quick, scenes, tmp_path, workers
):
    dataset = shutil.copytree(scenes, tmp_path / "data")
    frames = [f for part in hold_out(dataset, None, None)[0].sequences for f in part.frames]
    cloud = frames[np.random.default_rng([0, 0, 0]).permutation(8)[-1]].cloud_paths[1]  # read last
    whole = cloud.read_bytes()
    cloud.write_bytes(whole[:-100])
    with pytest.raises(InputError, match=cloud.name) as caught:
        quick(dataset=dataset, workers=workers, batch=1)
    assert "Traceback" not in str(caught.value)
    assert read_state(tmp_path / "out" / STATE).step == 7
    cloud.write_bytes(whole)
    resumed = quick(dataset=dataset, batch=1)
    assert len(resumed.history) == 1
    assert weights_of(resumed) == weights_of(quick("unbroken", batch=1))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--epochs 0", "epochs 0"),
        ("--batch 0", "batch 0"),
        ("--seed=-1", "seed -1"),
        ("--learning-rate nan", "learning rate nan"),
        ("--learning-rate 1e12", "diverged"),
        ("--crop-m 0", "crop 0"),
        ("--receiver cloud", "ego, edge"),
        ("--precision fp16", "fp32 or bf16"),
        ("--network smal", "did you mean 'small'"),
        ("--network small --start-from x", "brings its own network"),
        ("--range 0,0,0", "least x, y and z"),
        ("--range 0,0,-6,10,12,0", "multiple of 4 m"),
        ("--range 100,100,-6,120,120,0", "no labelled vehicle"),
    ],
)
def test_bad_settings_are_named(cli, scenes, tmp_path, options, cause):
    outcome = cli("train", scenes, "--out", tmp_path, *options.split())
    assert outcome.code == 2 and cause in outcome.err
    assert not (tmp_path / "weights.safetensors").exists()


def test_version_1_files_open_and_newer_ones_are_refused(tmp_path):
    record, state = FORMATS / "training-v1.json", FORMATS / "training-state-v1.safetensors"
    assert read_settings(record)["epochs"] == 2
    opened = read_state(state)
    assert opened.step == 4 and len(opened.history) == 2
    assert (
        opened.moments["cls_head.weight/exp_avg"].shape == opened.weights["cls_head.weight"].shape
    )
    (tmp_path / RECORD).write_text(record.read_text().replace('"version": 1', '"version": 9'))
    (tmp_path / STATE).write_bytes(state.read_bytes().replace(b'version\\": 1', b'version\\": 9'))
    for read, name in ((read_settings, RECORD), (read_state, STATE)):
        with pytest.raises(InputError, match="version 9"):
            read(tmp_path / name)


def test_a_version_1_state_resumes_as_in_the_release_that_wrote_it(tmp_path):
    out, network = tmp_path / "out", tmp_path / "network.yaml"
    out.mkdir()
    record = (FORMATS / "training-v1.json").read_text()
    (out / RECORD).write_text(record.replace('"epochs": 2', '"epochs": 4'))  # so, half done
    shutil.copy(FORMATS / "training-state-v1.safetensors", out / STATE)
    config = opencood_config(pillar_width=2, shrinks=(), feature_stride=2, smoothing=None)
    arguments, block = config["model"]["args"], {"layer_nums": [0], "num_filters": [2]}
    arguments["where2comm_fusion"] |= {**block, "in_channels": 2}
    arguments["base_bev_backbone"] = block | {"layer_strides": [2], "upsample_strides": [1]}
    arguments["base_bev_backbone"]["num_upsample_filter"], arguments["head_dim"] = [2], 2
    network.write_text(yaml.safe_dump(config))
    data = write_dataset(tmp_path / "data")
    result = train(data, out, network=network, epochs=4, batch=2, device="cpu")
    losses = [epoch["loss"] for epoch in result.history]
    assert losses == pytest.approx([3.307193, 3.602736, 3.330531, 3.544380], abs=1e-5)
    head = load_checkpoint(out).weights["cls_head.weight"].flatten().tolist()
    assert head == pytest.approx([0.3229148, 0.2876163, -0.4220426, 0.2103487], abs=1e-6)


@pytest.mark.gpu
def test_a_gpu_agrees_with_the_cpu(quick):
    on_gpu, on_cpu = quick("gpu", device="cuda", batch=8), quick(batch=8)
    assert on_gpu.history[0]["loss"] == pytest.approx(on_cpu.history[0]["loss"], rel=0.01)


def test_another_device_learns_the_same_and_is_never_mixed_with_the_host(quick):
    on_cpu = quick()
    with other_device():
        elsewhere = quick("elsewhere", device=str(DEVICE), workers=0)
    assert elsewhere.history[0]["loss"] == pytest.approx(on_cpu.history[0]["loss"], rel=1e-4)
