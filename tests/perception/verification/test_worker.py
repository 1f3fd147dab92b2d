"""The script that runs beside OpenCOOD, in this process and with CUDA played by patches."""

import json
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tamp.data import open_dataset
from tamp.data.geometry import corners
from tamp.perception import verify
from tamp.perception.verification import opencood
from tamp.perception.verification import opencood_worker as worker
from tamp.perception.verification.opencood import _package_root
from tests.data.builders import write_dataset
from tests.perception.tiny import write_checkpoint
from tests.perception.verification import mock_checkout


def test_on_a_gpu_times_come_with_tf32_and_boxes_without(tmp_path, monkeypatch):
    events, cudnn = [], SimpleNamespace(allow_tf32=True)
    matmul = SimpleNamespace(allow_tf32=False)

    class Reference:
        def __init__(self, *_):
            events.append("built")

        inputs = sent_bytes = staticmethod(lambda *_: 0)

        def detect(self, *_):
            return dict.fromkeys(("scores", "seconds"), (cudnn.allow_tf32, matmul.allow_tf32))

    backends = SimpleNamespace(cudnn=cudnn, cuda=SimpleNamespace(matmul=matmul))
    cuda = SimpleNamespace(set_device=events.append)
    monkeypatch.setattr(worker, "torch", SimpleNamespace(backends=backends, cuda=cuda))
    monkeypatch.setattr(worker, "_Reference", Reference)
    np.savez(tmp_path / "frame-0.npz", poses=[])
    job = {"device": "cuda:1", "frames": 1, "thresholds": [0, 0.1]}
    expected = {"seconds": (True, False), "scores": (False, False), "bytes": 0}
    assert list(worker._results(tmp_path, job)) == [expected] * 2
    assert events == ["cuda:1", "built"]


@pytest.mark.filterwarnings("ignore:.*no spconv")
@pytest.mark.parametrize("method", ["late", "early"])
@pytest.mark.parametrize("options", [{}, {"receiver": "edge"}, {"no_fusion": True}])
def test_boxes_and_points_are_handed_over_and_counted(tmp_path, monkeypatch, method, options):
    def in_this_process(_, folder, *__):
        job = json.loads((folder / "job.json").read_text()) | {"spconv": False}
        with torch.no_grad():
            how = {"own_pillars": False, "own_limits": True}
            return [json.dumps(result | how) for result in worker._results(folder, job)]

    monkeypatch.setattr(opencood, "_work", in_this_process)
    monkeypatch.setattr(opencood, "_package_root", lambda checkout, *_: checkout)
    monkeypatch.setattr(worker, "import_module", lambda _: mock_checkout)
    dataset = open_dataset(write_dataset(tmp_path / "data", sequences=1, frames=1))
    checkpoint = write_checkpoint(tmp_path / "checkpoint", method=method)
    result = verify(dataset, checkpoint, opencood=tmp_path, engine="dense", device="cpu", **options)
    assert not result.failures
    assert (result.thresholds[0].reference_volume_bytes == 0) == ("no_fusion" in options)


def test_the_stand_in_for_spconv_keeps_the_first_points_and_pillars():
    job = {"range_m": [0, 0, 0, 4, 4, 5], "pillar_m": [1, 1, 4], "max_points": 2, "max_pillars": 2}
    places = [(0.5, 0.5, 4.5), (3.1, 1, 1), (0.5, 2, 1), (3.2, 1, 1), (2, 2, 1), (3.3, 1, 1)]
    slots, coordinates, counts = worker._group(np.float32(np.c_[places, range(6)]), job)
    assert coordinates.tolist() == [[0, 1, 3], [0, 2, 0]] and counts.tolist() == [2, 1]
    assert slots[..., 3].tolist() == [[1, 3], [2, 0]]


@pytest.mark.parametrize(
    ("extent_m", "z_range_m", "kept"), [(6, [-3, 1], [0]), (None, None, [0, 1, 2])]
)
def test_only_a_checkout_for_another_dataset_gets_other_limits(
    monkeypatch, extent_m, z_range_m, kept
):
    datasets = SimpleNamespace(GT_RANGE=[-200, -200, -20, 200, 200, 0])
    box_utils = SimpleNamespace(nms_rotated=lambda boxes, *_: np.arange(len(boxes)))
    monkeypatch.setitem(sys.modules, "opencood.data_utils.datasets", datasets)
    monkeypatch.setitem(sys.modules, "opencood.utils.box_utils", box_utils)
    limits = {"max_extent_m": extent_m, "box_z_range_m": z_range_m}
    assert not worker._impose_limits({**limits, "truth_range_m": [-200, -200, -20, 200, 200, 0]})
    assert worker._impose_limits({**limits, "truth_range_m": [-140, -40, -3, 140, 40, 1]})
    assert datasets.GT_RANGE[0] == -140
    car, bus, sunk = [0, 0, -1, 4, 2, 2, 0], [0, 0, -1, 9, 2, 2, 0], [0, 0, -2.5, 4, 2, 2, 0]
    boxes = torch.from_numpy(corners(np.array([car, bus, sunk], float)))
    assert box_utils.remove_large_pred_bbx(boxes).all()
    assert box_utils.nms_rotated(boxes, torch.ones(3), 0.15).tolist() == kept


@pytest.mark.parametrize("named", ["", "codes", "codes/opencood_plugin/opencood"])
def test_the_checkpoints_own_plugin_is_taken_from_any_folder(tmp_path, named):
    for plugin in ("opencood", "v2v4real"):
        path = Path(tmp_path, "codes", f"{plugin}_plugin", "opencood", "models", "point_pillar.py")
        path.parent.mkdir(parents=True)
        path.touch()
    for plugin in ("opencood", "v2v4real"):
        root = _package_root(tmp_path / named, "point_pillar", plugin)
        assert root.resolve() == tmp_path / "codes" / f"{plugin}_plugin"
    path.unlink()
    assert _package_root(tmp_path / named, "point_pillar", "v2v4real").name == "opencood_plugin"
