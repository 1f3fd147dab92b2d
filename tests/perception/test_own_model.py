"""A user's own function or module, run by `infer`."""

import re
from functools import partial

import numpy as np
import pytest
import torch

from tamp import InputError, TampWarning
from tamp.data import open_dataset
from tamp.perception import Level, ap_table, infer, own_model, register_model
from tests.data.builders import write_dataset
from tests.data.vehicle_builders import write_vehicle_dataset
from tests.perception.stand_in import contents
from tests.perception.tiny import write_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")
BOX = [0, 0, 0, 4, 2, 1.5, 0]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("data"), sequences=1, frames=3)


@pytest.fixture(autouse=True)
def no_models_are_left():
    yield
    own_model.OWN_MODELS.clear()


def boxes_around_vehicles(clouds, level=4):
    """The first `level` vehicles of the receiver's cloud, worst score first, at 100 B each."""
    vehicles = np.asarray(clouds[0])[150:, :3].reshape(-1, 80, 3)[:level]
    low, high = vehicles.min(axis=1), vehicles.max(axis=1)
    boxes = np.c_[(low + high) / 2, high - low, np.zeros(level)]
    clouds[0][:] = 0  # must not reach the next level
    return boxes, np.arange(level) / 4, [0] + [100 * level] * (len(clouds) - 1)


class Network(torch.nn.Module):
    def __init__(self, shift_m=0.0):
        super().__init__()
        self.shift_m = torch.nn.Parameter(torch.tensor(shift_m))
        self.dropout = torch.nn.Dropout(0.9)

    def forward(self, clouds, receiver_from_sensor):
        assert isinstance(clouds[1], torch.Tensor)
        assert 0 <= clouds[1][:, 3].min() < 0.5  # the file's own intensity
        np.testing.assert_allclose(receiver_from_sensor[1, :3, 3], [6, 3, 0], atol=1e-5)
        boxes, scores, _ = boxes_around_vehicles(clouds)
        return self.dropout(torch.tensor(boxes)) + self.shift_m, torch.tensor(scores), 64


def test_a_function_with_levels_gives_a_table_worked_out_on_paper(data, tmp_path):
    model = register_model("mine", boxes_around_vehicles, version="1", levels=[4, 1, 2])
    run = infer(data, model, tmp_path)
    assert (run.method, run.levels) == ("mine", (Level(1), Level(2), Level(4)))
    table = ap_table(run, aoi_s=[0], resamples=0)
    found = table.rows[["threshold", "volume_bytes", "ap_70"]].values.tolist()
    assert found == [[1, 100, 0.25], [2, 200, 0.5], [4, 400, 1]]
    scores = [values[1] for key, values in contents(tmp_path).items() if key[2] != "truth"]
    assert all(one == sorted(one, reverse=True) for one in scores)


def test_a_module_runs_in_eval_mode_and_by_name_on_the_command_line(cli, data, tmp_path):
    register_model("net", Network(), version="1")
    result = cli("infer", data, "--checkpoint", "net", "--out", tmp_path)
    assert (result.code, "net: one volume" in result.out) == (0, True)
    rows = ap_table(tmp_path, aoi_s=[0], resamples=0).rows
    assert rows[["volume_bytes", "ap_70"]].values.tolist() == [[64, 1]]


def test_it_resumes_after_its_own_crash_and_never_mixes_versions(data, tmp_path):
    calls = []

    def flaky(clouds):
        calls.append(1)
        return boxes_around_vehicles(clouds) if len(calls) != 3 else 1 / 0

    with pytest.raises(ZeroDivisionError):
        infer(data, register_model("mine", flaky, version="1"), tmp_path)
    assert (infer(data, "mine", tmp_path).complete, len(calls)) == (True, 4)
    with pytest.raises(InputError, match="version 1, not 2"):
        infer(data, register_model("mine", flaky, version="2"), tmp_path)
    with pytest.raises(InputError, match="method mine, not where2comm"):
        infer(data, write_checkpoint(tmp_path / "checkpoint"), tmp_path, device="cpu")


GLOBAL = {}


def through_a_global(net):
    GLOBAL["net"] = net
    return lambda clouds: next(boxes_around_vehicles(clouds) for _ in "1" if GLOBAL["net"])


@pytest.mark.parametrize(
    "wrap",
    [
        through_a_global,
        lambda net: net,
        lambda net: lambda clouds: boxes_around_vehicles(clouds) if net else None,
        lambda net: partial(lambda net, clouds: boxes_around_vehicles(clouds), net),
    ],
)
def test_weights_that_change_after_registering_are_not_mixed(data, tmp_path, wrap):
    model = register_model("net", wrap(network := Network()), version="1")
    infer(data, model, tmp_path)
    assert infer(data, model, tmp_path).complete
    network.shift_m.data += 1
    with pytest.raises(InputError, match="made with weights"):
        infer(data, model, tmp_path)


def test_parked_cars_score_1_at_every_age_while_the_receiver_drives_and_senders_leave(tmp_path):
    root = write_vehicle_dataset(tmp_path / "data", "opv2v", parked_only=True)
    frames = iter(open_dataset(root).sequences[0].frames)

    def oracle(clouds):
        boxes = next(frames).load_truth().boxes
        return boxes, np.ones(len(boxes)), 10 * (len(clouds) - 1)

    run = infer(root, register_model("oracle", oracle, version="1"), tmp_path / "run", readers=1)
    rows = ap_table(run, aoi_s=[0, 0.15, 0.3], resamples=0).rows
    assert rows[["volume_bytes", "ap_70"]].values.tolist() == [[15, 1]] * 3
    taking_part = [values[-1] for key, values in contents(run.path).items() if key[2] == "truth"]
    assert sorted(map(len, taking_part)) == [2, 2, 3, 3]


def test_it_is_told_of_warnings_about_the_data(tmp_path):
    root = write_dataset(tmp_path / "data", sequences=1, frames=2)
    for path in (root / "label").rglob("*.json"):
        path.write_text(re.sub(r'"track_id": \d+', '"track_id": -1', path.read_text()))
    with pytest.warns(TampWarning, match="linked by position"):
        infer(root, register_model("mine", boxes_around_vehicles, version="1"), tmp_path / "run")


def test_no_fusion_gives_it_the_receivers_cloud_alone_at_no_cost(data, tmp_path):
    model = register_model("n", lambda clouds: ([BOX], [len(clouds)], 99), version="1")
    infer(data, model, tmp_path, no_fusion=True)
    stored = [values for key, values in contents(tmp_path).items() if key[2] != "truth"]
    assert [(one[1], one[4]) for one in stored] == [([1], [0, 0])] * 3


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (None, "it returned NoneType"),
        (([BOX], 5), "it returned 2 values"),
        (([BOX[:6]], [1], 0), r"shape \(1, 6\), not \(M, 7\)"),
        (([BOX, BOX[:6]], [1, 1], 0), "boxes are not an array"),
        (([BOX], [1, 1], 0), "not one a box"),
        (([BOX], [np.nan], 0), "scores hold None, NaN"),
        (([[*BOX[:5], -1, 0]], [1], 0), "size of 0 or less"),
        (([BOX], [1], 0.25), "whole bytes, 0 or more, not 0.25"),
        (([BOX], [1], [0, -8]), "not -8"),
        (([BOX], [1], [8]), "one for each of 2 sensors"),
        (([BOX], [1], [8, 8]), "8 bytes for the receiver"),
    ],
)
def test_a_wrong_answer_is_named_with_its_frame(data, tmp_path, answer, message):
    with pytest.raises(InputError, match=f"model mine: .*{message}.*11-12/seq-0 at 1700000000.000"):
        infer(data, register_model("mine", lambda clouds: answer, version="1"), tmp_path)


def test_no_box_is_a_valid_answer(data, tmp_path):
    assert (
        infer(data, register_model("n", lambda _: ([], [], 0), version="1"), tmp_path).frames == 3
    )


@pytest.mark.parametrize(
    "options", [{"thresholds": [0.1]}, {"volumes_mb": [1]}, {"fast": True}, {"precision": "bf16"}]
)
def test_options_that_it_would_ignore_are_refused(data, tmp_path, options):
    model = register_model("mine", boxes_around_vehicles, version="1")
    with pytest.raises(InputError, match=f"--{next(iter(options)).replace('_', '-')}"):
        infer(data, model, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("name", "model", "levels", "message"),
    [
        ("where2comm", print, (), "none of"),
        ("mine", Network, (), "an instance of"),
        ("mine", Network(), (1,), "parameter named `level`"),
        ("mine", boxes_around_vehicles, ("low",), "'low' is not a number"),
    ],
)
def test_a_wrong_registration(name, model, levels, message):
    with pytest.raises(InputError, match=message):
        register_model(name, model, version="1", levels=levels)
