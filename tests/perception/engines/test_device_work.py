"""What a frame asks of an accelerator, counted under TorchDispatchMode on a stand-in for one."""

import numpy as np
import pytest
import torch

from tamp.data import open_dataset
from tamp.perception import Detector, Level, load_checkpoint
from tests.perception.other_device import DEVICE, other_device
from tests.perception.tiny import clumps, write_checkpoint

TWELVE = [Level(threshold) for threshold in (0, *np.geomspace(0.01, 0.15, 11).tolist())]
PILLAR_TENSORS = 4  # copied from pinned memory, which does not block


@pytest.fixture(scope="module")
def deep(tmp_path_factory):
    """RCooper's layers, wide enough for Winograd, on a small map."""
    sizes = {"repeats": (3, 5, 8), "widths": (64,) * 3, "upsample_widths": (64,) * 3}
    folder = tmp_path_factory.mktemp("deep")
    return load_checkpoint(
        write_checkpoint(folder, pillar_width=64, shrinks=((3, 2, 1, 64),), **sizes)
    )


def counted(checkpoint, clouds, **options):
    """The work of one whole `detect`, after the engine is built."""
    with other_device() as device:
        detector = Detector(checkpoint, device=DEVICE, **options)
        frame = detector.prepare(clouds)
        detector.detect(frame, TWELVE[:2])
        device.reset()
        found = detector.detect(frame, TWELVE)
    assert sum(len(level.boxes) for level in found) > 20
    assert device.uploads == PILLAR_TENSORS
    return device


def test_the_stand_in_counts_each_kind_of_wait_and_no_view():
    with other_device() as device:
        values = torch.arange(4, device=DEVICE)
        values.view(2, 2).T[0], values + 1
        assert (device.operations.total(), device.waits) == (2, 0)
        values[values > 1], values.nonzero(), int(values[0]), values.cpu(), values.unique()
        values.repeat_interleave(values), values.masked_select(values > 1)
        assert device.waits == 7


@pytest.mark.parametrize("receiver", ["ego", "edge"])
def test_dense_takes_500_operations_and_10_waits_at_most(deep, receiver):
    device = counted(deep, clumps(deep.config, 4), engine="dense", receiver=receiver)
    assert device.operations.total() <= 500
    assert device.waits <= 10
    assert not any("batch_norm" in name for name in device.operations)


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_dense_does_so_on_the_multi_scale_checkpoint(shared):
    frame = open_dataset(shared / "scenes", scenario="intersection").sequences[0].frames[0]
    checkpoint = load_checkpoint(shared / "checkpoints" / "multi-scale")
    device = counted(checkpoint, frame.load_points(), engine="dense")
    assert device.operations.total() <= 500
    assert device.waits <= 10


def test_sparse_waits_at_most_twice_a_layer_and_has_no_hot_atomics(deep):
    device = counted(deep, clumps(deep.config, 2), engine="sparse")
    assert device.waits <= 100  # for 42 convolutions
    assert "take" not in device.operations  # MPS has no kernel for it
    atomic = "scatter_reduce", "scatter_add", "index_add", "index_reduce", "bincount"
    # The maximum over a pillar is left, where no more than its slots meet.
    assert sum(n for name, n in device.operations.items() if name.startswith(atomic)) == 1
