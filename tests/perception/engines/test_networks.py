import numpy as np
import pytest
import torch

from tamp.perception import load_checkpoint
from tamp.perception.engines.dense import DenseNetwork
from tamp.perception.engines.sparse.network import SparseNetwork
from tamp.perception.link import Received
from tamp.perception.models.checkpoint import build_network
from tamp.perception.models.stages import make_pillars
from tests.perception.tiny import clumps, write_checkpoint

NETWORKS = {
    "multi-scale": {},
    "single-scale": {"multi_scale": False, "smoothing": None},
    "wide enough for winograd": {
        "widths": (64, 64, 72),
        "upsample_widths": (4, 4, 64),
        "shrinks": ((3, 2, 1, 64),),
    },
    "no shrink": {"shrinks": (), "feature_stride": 2},
    "no shrink, single-scale": {"shrinks": (), "feature_stride": 2, "multi_scale": False},
    "two shrinks": {"shrinks": ((1, 1, 0, 6), (5, 2, 2, 10)), "yaws_deg": (0, 60, 120)},
    "stride 1 first": {"strides": (1, 2, 2), "feature_stride": 2, "repeats": (0, 2, 1)},
    "upsampled above block 0": {"upsample_strides": (2, 4, 8), "feature_stride": 2},
    "one block of odd size": {
        "range_m": (-17, -11, -11, 17, 11, 0),
        **{"repeats": (1,), "strides": (2,), "widths": (8,)},
        **{"upsample_strides": (1,), "upsample_widths": (5,), "shrinks": ((2, 2, 0, 7),)},
    },
}


@pytest.mark.parametrize("network", NETWORKS)
def test_engines_equal_the_reference_for_any_sensors_receiver_and_mask(tmp_path, network):
    reference = build_network(load_checkpoint(write_checkpoint(tmp_path, **NETWORKS[network])))
    config, close = reference.config, {"atol": 2e-4, "rtol": 1e-4}
    sparse = SparseNetwork(reference, torch.float32)
    dense = DenseNetwork(reference, torch.float32)
    torch.manual_seed(0)
    for sensors, whole in [(1, 0), (2, 1), (2, 0), (4, 1), (4, 0)]:
        clouds = clumps(config, sensors, seed=sensors)
        if sensors == 4:
            clouds[2] = np.empty((0, 4), np.float32)
        masks = torch.rand(sensors, *config.cells) < torch.tensor([0, 0.03, 0.5, 1]).view(
            4, 1, 1, 1
        )
        masks[:, :whole] = True
        wanted = torch.rand(config.cells) < 0.02
        wanted[0, 0] = True
        received = Received(masks[:, whole:], whole)
        with torch.inference_mode():
            pillars = make_pillars(clouds, config)
            encoding, reference_encoding = sparse.encode(pillars), reference.encode(pillars)
            everywhere = sparse.fuse(encoding, received)
            somewhere = sparse.fuse(encoding, received, wanted)
            densely = dense.fuse(dense.encode(pillars), received)
            features = reference_encoding.features.repeat(4, 1, 1, 1)
            expected = reference.fuse(features, masks.flatten(0, 1), [sensors] * 4)
        torch.testing.assert_close(
            encoding.score_logits, reference_encoding.alone.score_logits, **close
        )
        torch.testing.assert_close(vars(everywhere), vars(expected), **close)
        torch.testing.assert_close(vars(densely), vars(expected), **close)
        for name, values in vars(somewhere).items():
            valid = wanted.expand_as(values)
            torch.testing.assert_close(values[valid], vars(expected)[name][valid], **close)
        assert (somewhere.score_logits.amax(1)[:, ~wanted].sigmoid() == 0).all()
