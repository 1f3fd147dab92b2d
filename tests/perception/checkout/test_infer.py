"""`tamp infer --opencood` with a mock checkout."""

import ast
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from tamp import InputError, TampWarning
from tamp.data import open_dataset
from tamp.perception import InferenceSettings, ap_table, export_run, infer, open_run
from tamp.perception.checkout.bridge import find_package, load_checkout_model
from tamp.perception.inference import find_model, set_up
from tamp.perception.runs.manifest import read_manifest
from tamp.perception.runs.merge import read_runs
from tests.data.vehicle_builders import write_vehicle_dataset
from tests.perception.checkout import mocks
from tests.perception.checkout.mocks import KNOWN, MAP_BYTES, UNKNOWN, write_toy_checkpoint
from tests.perception.stand_in import contents
from tests.perception.tiny import edit_config, write_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Two senders in the first two frames, and one in the other two."""
    return write_vehicle_dataset(tmp_path_factory.mktemp("data"))


@pytest.fixture
def checkout(tmp_path):
    return mocks.write_checkout(tmp_path / "my fork")


@pytest.fixture
def toy(tmp_path):
    return write_toy_checkpoint(tmp_path / "toy")


@pytest.fixture
def worker(monkeypatch):
    yield from mocks.run_in_this_process(monkeypatch)


@pytest.fixture
def run(worker, data, checkout, toy, tmp_path):
    def inferred(out="run", dataset=data, **options):
        return infer(dataset, toy, tmp_path / out, **{"opencood": checkout} | options)

    return inferred


def results(run, level=0):
    [scenario] = read_runs(run, scenario=None, allow_incomplete=False)
    return scenario.results(scenario.levels[level])


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_failure_shows_its_own_words_keeps_finished_frames_and_resumes(
    cli, data, checkout, toy, tmp_path, monkeypatch
):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    monkeypatch.chdir(tmp_path)
    command = "infer", data, "--checkpoint", "toy", "--out", "run", "--opencood", checkout.name
    monkeypatch.setenv("MOCK_FAILS_AT", "3")
    failed = cli(*command)
    assert failed.code == 2 and "ValueError: the fork's own words" in failed.err
    assert f"{KNOWN}.py" in failed.err and "at 0.300 s" in failed.err
    assert open_run("run").frames == 3
    monkeypatch.setenv("MOCK_FAILS_AT", "1")  # only one call is left
    resumed = cli(*command, "--opencood-python", sys.executable)
    assert resumed.code == 0 and "maps that enter `fusion_net`" in resumed.out
    assert started[-2].poll() is not None and not list(checkout.rglob("__pycache__"))

    frames = open_dataset(data).sequences[0].frames
    for frame, result in zip(frames, results("run"), strict=True):
        edges = np.arange(-32, 33, 2), np.arange(-24, 25, 2), (-3, 1)
        counts = [np.histogramdd(cloud[:, :3], edges)[0][..., 0] for cloud in frame.load_points()]
        centres = np.argwhere(np.max(counts, axis=0) > 10) * 2 + (-31, -23)
        assert sorted(result.boxes[:, :2].tolist()) == centres.tolist() != []
        np.testing.assert_allclose(result.boxes[:, 2:], [[-1, 4, 2, 1.5, 0]] * len(centres))
        assert result.sensor_bytes == (0,) + (MAP_BYTES,) * (len(counts) - 1)
    record = read_manifest(tmp_path / "run").passes[-1]
    assert record.checkout == str(checkout / "opencood") and "checkout_torch" in record.versions


def test_a_python_that_cannot_run_it_is_explained(cli, data, checkout, toy, tmp_path):
    command = "infer", data, "--checkpoint", toy, "--out", tmp_path / "run", "--opencood", checkout
    absent = cli(*command, "--opencood-python", tmp_path / "python")
    assert (absent.code, "no such program" in absent.err) == (2, True)
    (tmp_path / "python").write_text(f'#!/bin/sh\nexec "{sys.executable}" -S -E "$@"\n')
    (tmp_path / "python").chmod(0o755)
    bare = cli(*command, "--opencood-python", tmp_path / "python")
    assert bare.code == 2 and "No module named 'numpy'" in bare.err
    assert "--opencood-python" in bare.err


def test_only_a_change_of_the_models_code_or_config_refuses_to_resume(run, checkout, toy, tmp_path):
    package = checkout / "opencood"
    (package / "later.py").write_text("GAIN = 1\n")
    with (package / "models" / f"{KNOWN}.py").open("a") as model:
        model.write("\ndef rarely():\n    from opencood import later\n")
    before = contents(run().path)
    edit(package / "models" / f"{UNKNOWN}.py", "0.5", "0.6")
    edit_config(toy, {"validate_dir": "elsewhere"})
    assert contents(run(opencood=shutil.copytree(checkout, tmp_path / "copy")).path) == before
    for path, old, new in (
        (package / "models" / f"{KNOWN}.py", "0.5", "0.625"),
        (package / "later.py", "1", "2"),
        (toy / "config.yaml", "999", "998"),
    ):
        edit(path, old, new)
        with pytest.raises(InputError, match=rf"made with \S*{path.name} \w+, not"):
            run()
        edit(path, new, old)


def test_a_checkout_runs_only_when_it_is_named(run, data, checkout, toy, tmp_path):
    native = write_checkpoint(tmp_path / "native")
    run()
    (checkout / "opencood" / "__init__.py").write_text("raise SystemExit('it ran')")
    with pytest.raises(InputError, match="--opencood"):
        infer(data, toy, tmp_path / "run")
    with pytest.raises(InputError, match="made with a checkout's code"):
        infer(data, native, tmp_path / "run")
    assert len(ap_table(tmp_path / "run", aoi_s=[0], resamples=0).rows) == 1


def test_missing_weights_are_an_error_and_unused_ones_a_warning(run, toy):
    weights = torch.load(path := toy / "net_epoch1.pth")
    torch.save({"cls_head.weight": weights["cls_head.weight"]}, path)
    with pytest.raises(InputError, match=r"lack 1 of the model's tensors: cls_head\.bias"):
        run()
    torch.save(weights | {"cls_head.bias": torch.zeros(2)}, path)
    with pytest.raises(InputError, match=r"(?s)do not fit.*cls_head\.bias"):
        run()
    path.unlink()
    with pytest.raises(InputError, match=r"holds no latest\.pth"):
        run()
    torch.save({f"module.{k}": v for k, v in (weights | {"spare": torch.ones(1)}).items()}, path)
    with pytest.warns(TampWarning, match="does not use spare"):
        assert run().complete


def test_an_unknown_volume_stays_unknown_until_the_user_gives_it(run, toy, tmp_path):
    write_toy_checkpoint(toy, UNKNOWN)
    with pytest.warns(TampWarning, match="volume of my_model is unknown.*--sender-bytes"):
        unknown = run()
    table = ap_table(unknown, aoi_s=[0], resamples=0)
    assert table.rows.volume_bytes.isna().all()
    export_run(unknown, tmp_path / "boxes.csv")
    assert pd.read_csv(tmp_path / "boxes.csv").volume_bytes.isna().all()
    with pytest.raises(InputError, match="sender_bytes None, not 1000"):
        run(sender_bytes=1000)
    given = results(run("given", sender_bytes=1000))
    assert [result.volume_bytes for result in given] == [2000, 2000, 1000, 1000]


@pytest.mark.parametrize("receiver", ["ego", "edge"])
def test_levels_sweep_the_threshold_and_the_masks_are_counted(run, data, toy, receiver):
    write_toy_checkpoint(toy, UNKNOWN, threshold=0.123)
    chosen = [level.threshold for level in run("chosen", receiver=receiver).levels]
    assert {0, 0.123} < set(chosen)
    swept = run(thresholds=[0, 0.5], receiver=receiver)
    edges = np.arange(-32, 33, 2), np.arange(-24, 25, 2), (-3, 1)
    clouds = open_dataset(data).sequences[0].frames[0].load_points()
    cells = [(np.histogramdd(cloud[:, :3], edges)[0] > 10).sum() for cloud in clouds]
    paying = np.array([receiver == "edge", 1, 1])
    assert results(swept, 0)[0].sensor_bytes == tuple(MAP_BYTES * paying)
    assert results(swept, 1)[0].sensor_bytes == tuple(8 * paying * cells) != (0, 0, 0)


def test_masks_of_another_form_are_not_guessed_at(run, checkout, toy):
    write_toy_checkpoint(toy, UNKNOWN, threshold=0.123)
    model = checkout / "opencood" / "models" / f"{UNKNOWN}.py"
    edit(model, "return masks, ", "return masks * 0.9, ")
    with pytest.warns(TampWarning, match="not seen, so the volume is unknown"):
        assert np.isnan(results(run(thresholds=[0.5]))[0].volume_bytes)


def test_the_checkouts_process_ends_when_tamps_end_of_the_pipe_closes(data, checkout, toy):
    settings = InferenceSettings(opencood=checkout)
    detector = set_up(open_dataset(data), find_model(toy, settings), settings).detector()
    detector._process.stdin.close()  # as a kill does
    assert detector._process.wait(60) == 0


def test_no_fusion_gives_the_model_the_receiver_alone(run):
    assert {result.volume_bytes for result in results(run(no_fusion=True))} == {0}
    assert {call["record_len"] for call in sys.modules[f"opencood.models.{KNOWN}"].SEEN} == {1}


@pytest.mark.parametrize("present_frame", [True, False])
def test_late_senders_and_wrong_poses_reach_the_model(run, toy, tmp_path, present_frame):
    edit_config(toy, {"fusion.args": {"cur_ego_pose_flag": present_frame}})
    dataset = open_dataset(write_vehicle_dataset(tmp_path / "v2xset", "v2xset"))
    options = {"sender_delay_s": 0.2, "pose_noise": (0.5, 1.0)}
    run(dataset=dataset, **options)
    agents = sys.modules[f"opencood.models.{KNOWN}"].SEEN[-1]["agents"]
    frames = dataset.perturbed(**options).sequences[0].frames
    names = [dataset.sequences[0].sensors[place] for place in frames[-1].taking_part()]
    assert [key < 0 for key in agents] == [name.startswith("-") for name in names] != []
    assert [agent["time_delay"] for agent in agents.values()] == [0] + [2] * (len(names) - 1)
    params = list(agents.values())[1]["params"]
    correction = params["spatial_correction_matrix"]
    moved = np.linalg.inv(frames[3].world_from_receiver()) @ frames[1].world_from_receiver()
    np.testing.assert_allclose(correction, np.eye(4) if present_frame else moved, atol=1e-9)
    whole_way = correction @ params["transformation_matrix"]
    np.testing.assert_allclose(whole_way, frames[3].receiver_from_sensor()[1], atol=1e-9)


def test_the_ranges_are_the_checkouts_and_the_ground_truth_covers_its_boxes(run, checkout, toy):
    datasets = checkout / "opencood" / "data_utils" / "datasets.py"
    edit(datasets, "COM_RANGE = 70", "COM_RANGE = 1")
    assert {result.volume_bytes for result in results(run("alone"))} == {0}
    edit(datasets, "[-140, -40, -3, 140, 40, 1]", "None")
    wide = [-32, -50, -3, 32, 50, 1]
    edit_config(toy, {"comm_range": 500, "postprocess.gt_range": wide})
    edit(checkout / "opencood" / "models" / f"{KNOWN}.py", "24, 32", "50, 32")
    edit_config(toy, {"preprocess.cav_lidar_range": wide, "model.args.lidar_range": wide})
    with pytest.warns(TampWarning, match="--truth-range=-140,-40,-3,140,40,1"):
        rules = read_manifest(run().path).settings.benchmark
    assert (rules.truth_range_m, rules.communication_range_m) == (tuple(wide), 500)


def test_a_range_of_zero_leaves_no_sender(run, toy):
    edit_config(toy, {"comm_range": 0})
    assert {result.volume_bytes for result in results(run())} == {0}


def test_a_given_truth_range_also_bounds_the_boxes(run, data):
    whole = results(run("whole"))[0].boxes
    ahead = open_dataset(data, truth_range_m=(0, -40, -3, 140, 40, 1))
    kept = results(run(dataset=ahead))[0].boxes
    assert whole[:, 0].min() < 0 and kept.tolist() == whole[whole[:, 0] >= 2].tolist() != []


def test_a_missing_library_that_the_model_calls_is_no_silent_stand_in(run, checkout):
    model = checkout / "opencood" / "models" / f"{KNOWN}.py"
    edit(
        model, "        SEEN.append(inputs)", "        import spconv\n        spconv.scale(inputs)"
    )
    with pytest.raises(RuntimeError, match="called a library that is not there"):
        run()


def test_nan_scores_are_not_taken_for_an_empty_road(run, checkout):
    edit(checkout / "opencood" / "models" / f"{KNOWN}.py", "head(fused)", "head(fused * 0 / 0)")
    with pytest.raises(InputError, match="`psm` holds NaN"):
        run()


@pytest.mark.parametrize(
    ("changes", "options", "said"),
    [
        ({}, {"codec": "float32"}, "--codec is for checkpoints that tamp runs itself"),
        ({}, {"volumes_mb": [1]}, "--volumes-mb is for checkpoints"),
        ({}, {"thresholds": [0.1]}, "has one volume"),
        ({}, {"sender_bytes": 0}, "1 or more"),
        ({}, {"opencood": "nowhere"}, "no such folder"),
        ({"model.core_method": "absent"}, {}, r"no opencood/models/absent\.py"),
        ({"fusion": None}, {}, r"lacks fusion\.core_method"),
        ({"preprocess.cav_lidar_range": [1, 2]}, {}, "cav_lidar_range"),
        ({"yaml_parser": "print('ran')"}, {}, "name of a function"),
        ({"input_source": ["camera"]}, {}, "only LiDAR"),
        ({"heter.mapping_dict": {"m1": "m1", "m2": "m2"}}, {}, "map all to one"),
    ],
)
def test_what_cannot_be_honoured_is_refused(run, toy, tmp_path, changes, options, said):
    edit_config(toy, changes)
    with pytest.raises(InputError, match=said):
        run(**options)
    assert not (tmp_path / "run").exists()


def test_a_configs_own_noise_is_named_and_not_applied(run, toy):
    plain = contents(run("plain").path)
    edit_config(toy, {"wild_setting": {"async": True, "async_overhead": 200}})
    with pytest.warns(TampWarning, match=r"wild_setting\.async.*not applied"):
        assert contents(run().path) == plain


def test_the_weights_file_is_the_one_that_the_checkout_would_take(checkout, toy):
    shutil.copy(toy / "net_epoch1.pth", toy / "net_epoch_bestval_at1.pth")
    assert load_checkout_model(toy, checkout, None).path.name == "net_epoch1.pth"
    (checkout / "opencood" / "tools" / "train_utils.py").write_text("# net_epoch_bestval_at*.pth")
    assert load_checkout_model(toy, checkout, None).path.name == "net_epoch_bestval_at1.pth"


@pytest.mark.parametrize("named", ["", "codes", "codes/opencood_plugin/opencood"])
def test_of_two_plugins_the_checkpoints_own_is_taken_or_asked_for(tmp_path, named):
    for plugin in ("opencood", "v2v4real"):
        path = tmp_path / "codes" / f"{plugin}_plugin" / "opencood" / "models" / "point_pillar.py"
        path.parent.mkdir(parents=True)
        path.touch()
    for plugin in ("opencood", "v2v4real"):
        package = find_package(tmp_path / named, "point_pillar", plugin)
        assert package.parent.name == f"{plugin}_plugin"
    with pytest.raises(InputError, match="both have point_pillar"):
        find_package(tmp_path, "point_pillar", None)
    path.unlink()
    assert find_package(tmp_path / named, "point_pillar", "v2v4real").match("opencood_plugin/*")


def test_the_stand_in_for_spconv_keeps_the_first_points_and_pillars(worker):
    places = [(0.5, 0.5, 4.5), (3.1, 1, 1), (0.5, 2, 1), (3.2, 1, 1), (2, 2, 1), (3.3, 1, 1)]
    points = np.float32(np.c_[places, range(6)])
    slots, coordinates, counts = worker._voxels(points, [1, 1, 4], [0, 0, 0, 4, 4, 5], 2, 2)
    assert coordinates.tolist() == [[0, 1, 3], [0, 2, 0]] and counts.tolist() == [2, 1]
    assert slots[..., 3].tolist() == [[1, 3], [2, 0]]
    sizes = {"vsize_xyz": [1, 1, 4], "coors_range_xyz": [0, 0, 0, 4, 4, 5], "max_num_voxels": 2}
    spconv_2 = worker._stand_in().Point2VoxelCPU3d(**sizes, max_num_points_per_voxel=2)
    assert next(spconv_2.point_to_voxel(points)).numpy().tolist() == slots.tolist()


def test_the_run_says_that_it_is_a_checkouts(run):
    stored = json.loads((run().path / "run.json").read_text())["settings"]
    assert stored["from_checkout"] and f"opencood/models/{KNOWN}.py" in stored["network"]


def test_what_runs_over_there_is_python_3_7(worker):
    tree = ast.parse(Path(worker.__file__).read_text(), feature_version=(3, 7))
    imported = [node.module for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert imported and not [name for name in imported if name.startswith("tamp")]
