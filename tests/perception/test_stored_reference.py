"""Agreement with stored outputs of RCooper's own code, which needs no outside data.

`tests/fixtures/reference/README.md` says how they were made.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tamp.data import generate_scenes, open_dataset
from tamp.perception import (
    Detector,
    Level,
    ap_table,
    bundled_checkpoint,
    infer,
    load_checkpoint,
    method_rules,
)

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

STORED = Path(__file__).parents[1] / "fixtures" / "reference"
BOXES, TRUTH, AP = (pd.read_csv(STORED / f"{name}.csv") for name in ("boxes", "truth", "ap"))
BOX = [*"xyzlwh", "yaw"]


@pytest.fixture(scope="module")
def scenes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenes")
    return open_dataset(generate_scenes(folder, seed=11, sequences=1, frames=2, traffic="urban"))


def under_rules(scenes, name):
    checkpoint = load_checkpoint(bundled_checkpoint() if name == "bundled" else STORED / name)
    rules = method_rules(checkpoint, scenes.benchmark)
    frames = {
        (sequence.name, index): frame
        for sequence in scenes.under(rules.benchmark).sequences
        for index, frame in enumerate(sequence.frames)
    }
    return checkpoint, rules, frames


def assert_same_rows(ours, theirs, tolerances):
    """Rows start with x and y, and match in any order."""
    nearest = np.linalg.norm(theirs[:, None, :2] - ours[:, :2], axis=2).argmin(axis=1)
    assert sorted(nearest) == list(range(len(ours)))
    errors = ours[nearest] - theirs
    errors[:, 6] = 2 * np.sin(errors[:, 6] / 2)
    assert (np.abs(errors).max(axis=0) <= tolerances).all()


@pytest.mark.parametrize("engine", ["dense", "sparse"])
@pytest.mark.parametrize("name", BOXES.checkpoint.unique())
def test_boxes_scores_and_volumes_are_the_references(scenes, name, engine):
    checkpoint, rules, frames = under_rules(scenes, name)
    detector = Detector(checkpoint, rules=rules, engine=engine, device="cpu")
    stored = BOXES[BOXES.checkpoint == name].groupby(["threshold", "sequence", "frame"])
    assert stored.ngroups >= len(frames)
    for (threshold, *key), rows in stored:
        prepared = detector.prepare_frame(frames[tuple(key)])
        [found] = detector.detect(prepared, [Level(threshold=threshold)])
        ours, theirs = np.c_[found.boxes, found.scores], rows[[*BOX, "score"]].to_numpy()
        assert_same_rows(ours, theirs, [0.01] * 6 + [0.002, 0.001])
        if rules.has_levels:
            assert found.volume_bytes == rows.cells.iloc[0] * rules.bytes_per_cell


@pytest.mark.parametrize("name", TRUTH.checkpoint.unique())
def test_the_ground_truth_is_the_references(scenes, name):
    stored = TRUTH[TRUTH.checkpoint == name].set_index(["sequence", "frame"]).sort_index()
    for key, frame in under_rules(scenes, name)[2].items():
        assert_same_rows(frame.load_truth().boxes, stored.loc[key, BOX].to_numpy(), 0.001)


def test_ap_is_the_references(scenes, tmp_path):
    run = infer(scenes, bundled_checkpoint(), tmp_path, thresholds=AP.threshold.unique())
    ours = ap_table([run], aoi_s=[0], ranking="frame").rows.set_index(["scenario", "threshold"])
    theirs = AP.set_index(["scenario", "threshold"])[["ap_30", "ap_50", "ap_70"]]
    assert ours.loc[theirs.index, theirs.columns].values == pytest.approx(theirs.values, abs=1e-5)
