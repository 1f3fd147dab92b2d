"""A user's layout, through the public names alone."""

import json
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tamp import InputError
from tamp.data import OPV2V, SensorLabels, open_dataset, register_layout
from tamp.data.layouts import LAYOUTS
from tests.data.builders import write_dataset

pytestmark = pytest.mark.filterwarnings("ignore:.*linked by position")

EXAMPLE = Path(__file__).parents[2] / "examples" / "own_layout.py"


@pytest.fixture
def example(tmp_path):
    before = dict(LAYOUTS)
    names = runpy.run_path(str(EXAMPLE))
    names["write_synthetic_drive"](tmp_path / "drives" / "monday")
    yield names
    LAYOUTS.clear()
    LAYOUTS.update(before)


@pytest.mark.parametrize("ids", ["none", "row numbers", "one for all"])
def test_on_a_vehicle_boxes_without_track_ids_are_all_kept_and_linked(example, tmp_path, ids):
    def labels(_, path):
        boxes = np.roll(np.loadtxt(path), round(10 * float(path.stem)), axis=0)
        given = {"none": None, "row numbers": range(3), "one for all": [7] * 3}[ids]
        return SensorLabels.of(boxes, given)

    example["Reader"].labels = labels
    tracks = []
    for frame in open_dataset(tmp_path / "drives").sequences[0].frames:
        truth = frame.load_truth()
        x_m = (truth.boxes[:, 0] + 10 * frame.time_s).round(6)
        tracks.append(dict(zip(x_m, truth.track_ids, strict=True)))
    assert sorted(tracks[0]) == [8, 16, 24] and len(set(tracks[0].values())) == 3
    assert tracks == tracks[:1] * 5


def test_a_command_loads_the_example_and_reads_its_clouds(example, tmp_path, cli):
    del LAYOUTS["drives"]
    own = tmp_path / "mine.py"
    own.write_text(EXAMPLE.read_text())
    (tmp_path / "drives/monday/pole/0.2.txt").unlink()
    result = cli("inspect", tmp_path / "drives", "--json", "--load", own)
    report = json.loads(result.out)
    scene = report["scenes"]["drives"]
    assert (result.code, report["layout"], report["frames"]) == (0, "drives", 4)
    assert (scene["truth"]["boxes"], scene["points_per_cloud"]["max"]) == (12, 150)
    assert "0.2.txt: the file is missing" in result.err


def test_built_in_layouts_still_open_and_keep_their_names(example, tmp_path):
    assert next(iter(LAYOUTS)) == "drives"
    assert open_dataset(write_dataset(tmp_path / "raw", frames=1)).layout == "raw"
    with pytest.raises(InputError, match=r"expected <drive>/car/<seconds>\.bin or"):
        open_dataset(tmp_path / "raw" / "calib")
    with pytest.raises(InputError, match="built in"):
        register_layout("raw", shape="")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda frames: frames[::-1], "rising time"),
        (lambda frames: [replace(frames[0], cloud_paths=())], "each sensor needs a cloud"),
    ],
)
def test_a_layouts_mistakes_are_named(example, tmp_path, spoil, cause):
    @register_layout("drives", shape="")
    def find(*arguments):
        [listed] = example["find"](*arguments)
        return [replace(listed, list_frames=lambda: spoil(listed.list_frames()), benchmark=OPV2V)]

    with pytest.raises(InputError, match=cause):
        open_dataset(tmp_path / "drives")


@pytest.mark.parametrize(
    ("boxes", "ids", "cause"),
    [
        (np.ones((7, 6)), None, r"\(N, 7\)"),
        ([[np.nan] * 7], None, "finite"),
        ([[1] * 7], [1, 2], "1 labels have 2 track ids"),
        ([[-1] * 7], None, "negative"),
    ],
)
def test_impossible_labels_are_refused(boxes, ids, cause):
    with pytest.raises(InputError, match=cause):
        SensorLabels.of(boxes, ids)
