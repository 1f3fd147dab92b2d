import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

from tamp import TampWarning
from tamp.data.benchmarks import RCOOPER
from tamp.perception import Level, load_checkpoint
from tamp.perception.engines.shortcut import Shortcut
from tamp.perception.levels import Audit
from tamp.perception.models.boxes import anchor_boxes, candidate_boxes, suppress
from tamp.perception.models.registry import network_config
from tamp.perception.models.stages import Prediction
from tests.perception.tiny import opencood_config

CONFIG = network_config(opencood_config(yaws_deg=(0,)), Path("config.yaml"))
LEVELS, AP = [Level(0)], ["ap_30", "ap_50", "ap_70"]
WIDE = 216  # channels before the heads, from which the multi-scale checkpoint takes the shortcut


def logits(faint=0.01, road=0.01):
    """A road with a car on it, and far from that one faint cell."""
    scores = torch.full((1, 1, *CONFIG.cells), road)
    scores[0, 0, 2, 2], scores[0, 0, 8, 8] = 0.9, faint
    return scores.logit()


def decode(prediction):
    found = candidate_boxes(prediction, anchor_boxes(CONFIG), CONFIG)
    return [suppress([own], None, CONFIG.nms_iou, RCOOPER) for own in found]


def audits(shortcut, alone, fused, sensors=2, levels=LEVELS):
    """Pass one frame; whether it was audited."""
    if due := shortcut.next_frame(sensors, levels):
        alone, fused = alone.expand(sensors, -1, -1, -1), fused.expand(len(levels), -1, -1, -1)
        prediction = Prediction(fused, torch.zeros(len(levels), 7, *CONFIG.cells))
        shortcut.decode_and_audit(alone, levels, [prediction], decode)
    return due


def test_fast_skips_flat_road_but_not_a_faint_view_or_the_cells_beside_a_box():
    scores = torch.full((2, 1, 1, 9), 0.01)
    scores[0, 0, 0, 1], scores[1, 0, 0, 4], scores[1, 0, 0, 7] = 0.5, 0.03, 0.015
    cells = Shortcut(CONFIG).cells(scores.logit())
    assert cells[0].tolist() == [1, 1, 1, 0, 1, 0, 0, 0, 0]


def test_audits_thin_out_to_one_frame_in_fifty_but_cover_each_new_kind_of_frame():
    shortcut = Shortcut(CONFIG)
    frames = [index for index in range(160) if audits(shortcut, logits(), logits())]
    assert frames == [0, 8, 24, 56, 106, 156]
    assert shortcut.audit == Audit(frames=6, boxes=6, lost=0, failed=False)
    for new in ({"sensors": 4}, {"levels": [Level(0.1)]}):
        assert [audits(shortcut, logits(), logits(), **new) for _ in range(2)] == [True, False]


def test_a_near_miss_widens_the_guess_until_it_is_covered_and_audits_again():
    shortcut, alone, fused = Shortcut(CONFIG), logits(faint=0.013), logits(faint=0.11)
    with pytest.warns(TampWarning, match="close to losing a box.*step 2 of"):
        audits(shortcut, alone, fused)
    assert shortcut.cells(alone)[8, 8] and not shortcut.dropped
    assert [audits(shortcut, alone, fused) for _ in range(2)] == [True, False]


def test_a_near_miss_that_no_guess_covers_keeps_every_frame_exact():
    shortcut = Shortcut(CONFIG)
    with pytest.warns(TampWarning, match="step 5 of 5"):
        assert all(audits(shortcut, logits(1e-3, 1e-3), logits(faint=0.11)) for _ in range(3))


def test_a_lost_box_drops_the_shortcut():
    shortcut = Shortcut(CONFIG)
    with pytest.warns(TampWarning, match="would lose 1 of the 2 boxes.*dropped"):
        audits(shortcut, logits(), logits(faint=0.21))
    assert shortcut.dropped and shortcut.audit == Audit(frames=1, boxes=2, lost=1, failed=True)


@pytest.fixture(scope="module")
def widened(shared, tmp_path_factory):
    """The multi-scale checkpoint with channels of zeros added: its outputs, at a larger size."""
    source, folder = shared / "checkpoints" / "multi-scale", tmp_path_factory.mktemp("widened")
    checkpoint = load_checkpoint(source)
    weights, narrow = dict(checkpoint.weights), checkpoint.config.head_width
    for name, tensor in weights.items():
        if name.startswith(("shrink_conv", "cls_head", "reg_head")):
            weights[name] = torch.zeros([WIDE if side == narrow else side for side in tensor.shape])
            weights[name][tuple(map(slice, tensor.shape))] = tensor
    torch.save(weights, folder / "latest.pth")
    document = json.loads(json.dumps(checkpoint.opencood_config, default=lambda one: one.tolist()))
    model = document["model"]["args"]
    model["head_dim"], model["shrink_header"]["dim"] = WIDE, [WIDE]
    (folder / "config.yaml").write_text(yaml.safe_dump(document))
    return folder


# Unchecked, the shortcut loses false alarms under `edge`, and moves AP by 0.008 under `frame`.
@pytest.mark.parametrize(
    ("receiver", "scenario", "kept"),
    [
        ("edge", "corridor", False),
        ("edge", "intersection", True),
        pytest.param("ego", "corridor", True, marks=pytest.mark.exhaustive),
        pytest.param("ego", "intersection", True, marks=pytest.mark.exhaustive),
    ],
)
def test_fast_keeps_ap_within_0_005(cli, shared, widened, tmp_path, receiver, scenario, kept):
    expected = pd.read_csv(shared / "expected" / "scenes-multi-scale" / f"ap-{receiver}.csv")
    expected = expected[(expected.scenario == scenario) & expected.threshold.isin([0.01, 0.1])]
    run = tmp_path / "run"
    thresholds = ",".join(map(str, expected.threshold.unique()))
    places = shared / "scenes", "--checkpoint", widened, "--out", run, "--scenario", scenario
    result = cli("infer", *places, "--thresholds", thresholds, "--receiver", receiver, "--fast")
    assert result.code == 0, result.err
    audit = json.loads((run / "run.json").read_text())["passes"][0]["audit"]
    assert audit["failed"] == ("shortcut is dropped" in " ".join(result.err.split())) == (not kept)
    assert 0 < audit["frames"] < expected.frames.max() / 2
    for ranking in ("global", "frame"):
        rows, out = expected[expected.ranking == ranking], tmp_path / f"{ranking}.csv"
        ages = ",".join(map(str, rows.aoi_s.unique()))
        assert cli("table", run, "--out", out, "--ranking", ranking, "--aoi", ages).code == 0
        both = rows.merge(pd.read_csv(out), on=["threshold", "aoi_s"], suffixes=("", "_fast"))
        assert len(both) == len(rows) > 0
        np.testing.assert_allclose(both[[f"{n}_fast" for n in AP]], both[AP], atol=0.005, rtol=0)
        np.testing.assert_allclose(both.volume_bytes_fast, both.volume_bytes, rtol=0.001)
