"""Ageing and tracking in the world frame, for runs and for box files."""

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.perception import Detections, ap_table, ap_table_from_boxes, export_run
from tamp.perception.evaluation.recordings import truth_at_ages
from tamp.perception.evaluation.settings import Labels
from tests.data.vehicle_builders import write_vehicle_dataset
from tests.perception.evaluation.test_box_files import values
from tests.perception.stand_in import StandIn, fill, opened

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

POSE = ["receiver_x", "receiver_y", "receiver_yaw"]
# As the receiver drives on, one parked car leaves this range and another enters it.
RANGE_M = (-10.5, -40, -3, 11, 40, 1)


class Perfect(StandIn):
    """Knows each frame by its number of calls."""

    def __init__(self, dataset):
        super().__init__()
        self.truths = (frame.load_truth().boxes for frame in dataset.sequences[0].frames)

    def prepare(self, points, poses=None):
        return len(points)

    def detect(self, sensors, levels):
        boxes, sent = next(self.truths), tuple(range(sensors))
        return [Detections(boxes, np.ones(len(boxes)), 0.0, sent, np.ones((sensors, 0, 0), bool))]


@pytest.fixture(scope="module", params=["opv2v", "v2v4real"])
def parked(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parked")
    root = write_vehicle_dataset(folder / "data", request.param, frames=7, parked_only=True)
    dataset = opened(root, truth_range_m=RANGE_M)
    fill(dataset, folder / "run", [0], detector=Perfect(dataset), readers=0)
    export_run(folder / "run", folder / "d.csv", truth_out=folder / "t.csv")
    return folder, dataset


@pytest.mark.parametrize("options", [{}, {"labels": "later"}, {"compensate": "kalman"}])
def test_parked_cars_score_1_at_every_age_also_after_export(parked, options):
    folder, _ = parked
    options = options | {"aoi_s": [0, 0.1, 0.25, 0.4]}
    for result in (
        ap_table(folder / "run", **options),
        ap_table_from_boxes(folder / "d.csv", folder / "t.csv", **options),
    ):
        assert values(result, "ap_70") == [[1]] * 4
        [facts] = result.protocol["scenarios"].values()
        assert facts["aged_in"] == "world"
        assert not any("poses" in note for note in result.protocol["notes"])


def test_a_picture_has_the_tables_truth(parked):
    [sequence] = parked[1].sequences
    fresh, aged, unserved = truth_at_ages(sequence, 0, [0, 0.55, 0.7], Labels.LATER)
    np.testing.assert_allclose(aged, fresh, atol=1e-6)
    assert unserved is None


def test_labels_out_of_range_are_exported_apart_and_need_their_rules(parked, table):
    folder, dataset = parked
    found, truth = pd.read_csv(folder / "d.csv"), pd.read_csv(folder / "t.csv")
    inside = sum(len(frame.load_truth().boxes) for frame in dataset.sequences[0].frames)
    assert (truth["x"].count(), truth["outside_x"].count()) == (inside, 28 - inside)
    assert table(found, truth.dropna(subset="x").iloc[:, :-1], [0.4]).rows["ap_70"][0] < 1
    assert values(table(found, truth[1:], [0.4], labels="later"), "ap_70") == [[1]]
    with pytest.raises(InputError, match=r"t\.csv: has boxes outside the truth range, but no"):
        table(found, truth.drop(columns="truth_rules"))
    with pytest.raises(InputError, match="line 2, column truth_rules: is not as"):
        table(found, truth.assign(truth_rules=truth["truth_rules"].str[:30]))


def test_the_protocol_counts_the_senders_that_took_part(parked):
    [facts] = ap_table(parked[0] / "run", aoi_s=[0]).protocol["scenarios"].values()
    assert facts["mean_senders"] == pytest.approx((2 * 2 + 5 * 1) / 7)


def driving_past(times_s):
    """Three parked cars, from a receiver that drives on at 20 m/s and turns through ±π."""
    rows = []
    for time_s in times_s:
        yaw, place = 3.0 + 0.4 * time_s, complex(-20 * time_s, 5)
        for track, parked in enumerate([-30 + 1j, -50 + 9j, 10 + 12j]):
            seen = (parked - place) * np.exp(-1j * yaw)
            rows.append(
                {"sequence": "a", "time_s": time_s, "x": seen.real, "y": seen.imag, "z": 0}
                | {"l": 4, "w": 2, "h": 1.5, "yaw": -yaw, "score": 1, "track_id": track}
                | dict(zip(POSE, [place.real, place.imag, np.angle(np.exp(1j * yaw))], strict=True))
            )
    return pd.DataFrame(rows)


def test_poses_may_come_from_either_file_at_another_rate(table):
    found, truth = driving_past(np.arange(10) / 10), driving_past([0, 0.3, 0.6, 0.9])
    for pair in ((found.drop(columns=POSE), truth), (found, truth.drop(columns=POSE))):
        assert values(table(*pair, [0, 0.2, 0.5]), "ap_70") == [[1]] * 3


@pytest.mark.parametrize("extra", [{"receiver_z": 1.7}, {"receiver_pitch": 0, "receiver_roll": 0}])
def test_one_file_alone_may_give_the_receivers_height_and_tilt(table, extra):
    found, truth = driving_past(np.arange(10) / 10), driving_past([0, 0.3, 0.6, 0.9])
    for pair in ((found.assign(**extra), truth), (found, truth.assign(**extra))):
        assert values(table(*pair, [0, 0.2]), "ap_70") == [[1]] * 2


def test_forecasts_end_at_the_range_as_the_ground_truth_does(table):
    rows = driving_past(np.arange(20) / 10).assign(receiver_y=0, receiver_yaw=0, yaw=0)
    rows = rows.assign(receiver_x=rows["time_s"], y=4 * rows["track_id"])
    leaves = rows["track_id"] == 0  # at 10 m/s, and has the best score
    rows = rows.assign(x=(10 * leaves - 1) * rows["time_s"], score=0.5 + 0.4 * leaves)
    far = rows[~leaves].assign(x=rows["x"] + 99, y=rows["y"] + 50, score=0.1)  # widens the area
    truth = rows.assign(truth_rules='{"truth_range_m":[-9,-9,-3,12,12,3]}')
    result = table(pd.concat([rows, far]), truth, [0.55], compensate="kalman")
    assert values(result, "ap_70") == [[1]]


def test_files_without_poses_say_so_unless_no_age_is_asked(table):
    rows = driving_past([0, 0.3, 0.6, 0.9]).drop(columns=POSE)
    with pytest.warns(TampWarning, match=r"t\.csv: no receiver poses .* each time's own frame"):
        result = table(rows, rows, [0.3])
    assert (result.rows["ap_30"][0], result.protocol["scenarios"]["default"]["aged_in"]) == (
        0,
        "receiver",
    )
    for quiet, age_s in ((rows, 0), (rows.assign(sequence="106-105/seq-0"), 0.3)):
        assert not any("poses" in note for note in table(quiet, quiet, [age_s]).protocol["notes"])


def test_bad_poses_are_named(table):
    rows = driving_past([0, 0.3, 0.6, 0.9])
    bare = rows.drop(columns=POSE)
    with pytest.raises(InputError, match="has the column receiver_x, so it also needs receiver_y"):
        table(bare, rows.drop(columns="receiver_y"))
    with pytest.raises(InputError, match="line 3, column receiver_yaw: is empty"):
        table(bare, rows.assign(receiver_yaw=rows["receiver_yaw"].drop(1)))
    with pytest.raises(InputError, match=r"'a' has frames .* poses only from 0\.000 to 0\.600 s"):
        table(rows[:9], bare)
    with pytest.warns(TampWarning, match="with the receiver's poses, the vehicles .* sideways"):
        table(bare, rows.assign(receiver_yaw=-rows["receiver_yaw"]))
