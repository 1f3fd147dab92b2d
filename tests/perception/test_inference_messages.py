"""Codecs, a user's own parts, late senders and wrong poses, through a run folder."""

import json

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.perception import Detector, ap_table, export_run, infer, load_checkpoint, register_model
from tamp.perception.runs.merge import read_runs
from tests.data.builders import write_dataset
from tests.perception.stand_in import contents, opened
from tests.perception.tiny import edit_config, write_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")
OPTIONS = {"device": "cpu", "engine": "dense"}
OWN_RULE = """
from tamp.perception.selection import SELECTIONS

class Mine(SELECTIONS["confidence"]):
    pass
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("data"), frames=3)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return write_checkpoint(tmp_path_factory.mktemp("checkpoint"))


def scenario_of(run):
    [scenario] = read_runs(run, scenario=None, allow_incomplete=False)
    return scenario


def test_one_calibration_serves_every_later_frame_and_level(
    cli, data, checkpoint, tmp_path, monkeypatch
):
    run = tmp_path / "run"
    command = "infer", data, "--checkpoint", checkpoint, "--out", run, "--codec=transform"
    first = cli(*command, "--engine=dense", "--max-frames=2", "--thresholds=0.03")
    calibration = (run / "calibration.bin").read_bytes()
    assert first.code == 0 and f"{len(calibration) / 1000:.1f} kB of calibration" in first.out
    monkeypatch.setattr(Detector, "calibrate", lambda *_: pytest.fail("calibrated again"))
    assert cli(*command, "--engine=dense", "--volumes-mb=0.004").code == 0
    assert (run / "calibration.bin").read_bytes() == calibration

    scenario = scenario_of(run)
    detector = Detector(load_checkpoint(checkpoint), codec="transform", **OPTIONS)
    detector.calibration = calibration
    frame = detector.prepare_frame(opened(data).sequences[-1].frames[-1])
    for level in scenario.levels:
        sent = sum(len(message.payload) for message in detector.send(frame, level.level()))
        assert scenario.results(level)[-1].volume_bytes == sent > 0
    assert max(result.volume_bytes for result in scenario.results(scenario.levels[1])) <= 500
    assert scenario.provenance["calibration_bytes"] == len(calibration)

    (run / "calibration.bin").write_bytes(calibration[:-1])
    damaged = cli(*command, "--thresholds=0.5")
    assert damaged.code == 2 and "calibration.bin: missing or changed" in damaged.err
    assert cli("table", run, "--out", tmp_path / "table.csv", "--aoi=0").code == 0


def test_the_compression_is_measured_against_the_volume_with_no_codec(data, checkpoint, tmp_path):
    plain, coded = (
        infer(data, checkpoint, tmp_path / str(codec), thresholds=[0.03], codec=codec, **OPTIONS)
        for codec in (None, "transform")
    )
    counted, sent = (
        ap_table(run, aoi_s=[0], resamples=0).rows.volume_bytes[0] for run in (plain, coded)
    )
    [measured] = scenario_of(coded).provenance["measured_compression"]
    assert measured == pytest.approx({"volume_bytes": sent, "ratio": counted / sent}, rel=1e-4)
    assert scenario_of(plain).provenance["measured_compression"] == []
    for run, columns in ((plain, set()), (coded, {"codec"})):
        export_run(run, tmp_path / "boxes.csv")
        assert set(pd.read_csv(tmp_path / "boxes.csv")) & {"codec"} == columns


@pytest.mark.parametrize(
    ("change", "said"),
    [
        ({"codec": None}, "codec float32, not None"),
        ({"sender_delay_s": 0.7}, "sender_delay_s 0.3, not 0.7"),
        ({"pose_noise": None}, r"pose_noise \[0.2, 1.0\], not None"),
    ],
)
def test_other_options_do_not_resume_or_pool(data, checkpoint, tmp_path, change, said):
    options = OPTIONS | {"thresholds": [0.03], "codec": "float32"}
    options |= {"sender_delay_s": 0.3, "pose_noise": (0.2, 1)}
    run = infer(data, checkpoint, tmp_path / "run", **options)
    provenance = scenario_of(run).provenance
    assert [provenance[key] for key in ("codec", "sender_delay_s", "pose_noise")] == [
        *("float32", 0.3, [0.2, 1.0])
    ]
    with pytest.raises(InputError, match=said):
        infer(data, checkpoint, run.path, **options | change)
    with pytest.raises(InputError, match="cannot be pooled"):
        ap_table([run, infer(data, checkpoint, tmp_path / "other", **options | change)])


def test_a_changed_file_of_the_users_does_not_resume_but_a_moved_one_does(
    data, checkpoint, tmp_path
):
    def with_rule(folder, text):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "mine.py").write_text(text)
        rule = f"{tmp_path / folder / 'mine.py'}:Mine"
        return infer(data, checkpoint, tmp_path / "run", thresholds=[0], selection=rule, **OPTIONS)

    assert scenario_of(with_rule("here", OWN_RULE)).provenance["selection"] == "mine.py:Mine"
    assert with_rule("there", OWN_RULE).complete
    with pytest.raises(InputError, match="your own code's hash"):
        with_rule("here", OWN_RULE + "    gain = 2\n")


def test_an_own_model_gets_late_clouds_and_wrong_poses_the_same_on_resume(data, tmp_path):
    def centroids(clouds):
        return [[*cloud[:, :3].mean(0), 4, 2, 2, 0] for cloud in clouds], [0.9, 0.8], 0

    model = register_model("centroids", centroids, version="1")
    options = {"sender_delay_s": 0.3, "pose_noise": (0.5, 2)}
    infer(opened(data, max_frames=2), model, tmp_path / "resumed", **options)
    resumed, whole = (
        infer(data, model, tmp_path / name, **options) for name in ("resumed", "whole")
    )
    assert contents(resumed.path) == contents(whole.path)
    clean, perturbed = (
        dataset.sequences[-1].frames[-1].load_points()[1][:, :3].mean(0)
        for dataset in (opened(data), opened(data).perturbed(**options))
    )
    scenario = scenario_of(whole)
    sender = scenario.results(scenario.levels[0])[-1].boxes[1, :3]
    assert np.abs(sender - perturbed).max() < 1e-6 < 0.1 < np.abs(sender - clean).max()
    assert scenario.provenance["mean_senders"] == 1
    with pytest.raises(InputError, match="--codec is for checkpoints"):
        infer(data, model, tmp_path / "coded", codec="float32")
    with pytest.raises(InputError, match="no senders"):
        infer(data, model, tmp_path / "alone", no_fusion=True, **options)


def test_a_configs_own_delay_is_named_in_the_run(data, tmp_path):
    checkpoint = write_checkpoint(tmp_path / "checkpoint")
    edit_config(checkpoint, {"wild_setting": {"async": True, "async_overhead": 100}})
    with pytest.warns(TampWarning, match=r"wild_setting\.async"):
        run = infer(data, checkpoint, tmp_path / "run", thresholds=[0], **OPTIONS)
    assert "wild_setting.async" in json.dumps(scenario_of(run).provenance["inference"])
