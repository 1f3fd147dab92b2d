"""Box files that mean something else than they are read as: units, ids and conventions."""

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tests.perception.evaluation.test_box_files import boxes, values

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

rng = np.random.default_rng(0)
TRUTH = pd.DataFrame(
    {"sequence": "a", "time_s": np.repeat(np.arange(6) / 10, 10), "track_id": np.arange(60) % 10}
    | {"x": np.tile(9.0 * np.arange(10), 6), "y": np.tile(rng.uniform(3, 30, 10), 6), "z": -4}
    | {"l": 4.4, "w": 1.9, "h": 1.6, "yaw": np.tile([0.0] * 6 + [0.3, 0.7, -0.4, 1.6], 6)}
)
FOUND = TRUTH.assign(score=rng.random(60))
FOUND[["x", "y", "l", "w", "h", "yaw"]] += rng.normal(size=(60, 6)) * [0.1, 0.1, *[0.04] * 4]
F = FOUND


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"l": F.h, "h": F.l}, ["no vehicle's size", "usual sizes differ.*order h, w, l"]),
        ({"l": F.h, "w": F.l, "h": F.w}, ["order h, l, w"]),
        ({"w": F.h, "h": F.w}, ["order l, h, w"]),
        ({"l": F.l / 2, "w": F.w / 2, "h": F.h / 2}, ["half sizes"]),
        ({"yaw": F.yaw - np.pi / 2}, ["heading convention, yaw ± π/2"]),
        ({"yaw": -F.yaw}, [r"heading convention, -yaw \(clockwise\):"]),
        ({"yaw": np.degrees(F.yaw)}, ["read as radians", "heading convention, yaw in degrees"]),
        ({"l": F.w, "w": F.l, "yaw": -F.yaw - np.pi / 2}, ["w, l, h", "convention, -yaw - π/2"]),
        ({"y": -F.y, "yaw": -F.yaw}, [r"read as x, -y \(mirrored", "clockwise"]),
        ({"x": -F.y, "y": F.x, "yaw": F.yaw + np.pi / 2}, ["read as y, -x", "yaw ± π/2"]),
        ({"x": -F.y, "y": -F.z, "z": F.x}, ["a camera's axes"]),
        ({name: 100 * F[name] for name in "xyzlwh"}, ["lengths in centimetres"]),
        ({"z": F.z - F.h / 2}, [r"-0\.\d+ m .* bottom of a box"]),
        ({"x": F.x - 1.4 * np.cos(F.yaw), "y": F.y - 1.4 * np.sin(F.yaw)}, ["an axle"]),
    ],
)
def test_another_convention_is_named(table, changes, said):
    notes = pd.Series(table(FOUND.assign(**changes), TRUTH).protocol["notes"])
    assert [pattern for pattern in said if not notes.str.contains(pattern).any()] == []


def test_a_detector_that_is_merely_poor_is_left_in_peace(table):
    wild = np.random.default_rng(1).normal(size=(2, 60))
    straight = TRUTH.assign(yaw=0.0)
    for found, truth in (
        (FOUND, TRUTH),
        (FOUND.assign(yaw=F.yaw + np.pi), TRUTH),
        (FOUND.assign(yaw=0.4 * wild[0], x=F.x + wild[1], l=3.9), straight),
    ):
        assert table(found, truth, resamples=0).protocol["notes"] == []


def test_units_in_the_header_are_converted(table):
    rows = boxes().assign(yaw=0.5, volume_bytes=2e6)
    other = rows.assign(time_s=1000 * rows.time_s, x=100 * rows.x, l=4000, yaw=np.degrees(0.5))
    names = {"time_s": "timestamp_ms", "x": "X (cm)", "l": "length [mm]", "yaw": "heading_deg"}
    other = other.assign(volume_bytes=2).rename(columns=names | {"volume_bytes": "Volume (MB)"})
    expected = table(rows, rows, [0, 0.15]).rows
    pd.testing.assert_frame_equal(table(other, rows, [0, 0.15]).rows, expected)
    pd.testing.assert_frame_equal(table(rows, other, [0, 0.15]).rows, expected)
    with pytest.raises(InputError, match=r"d\.csv.*'furlongs' is no unit of length"):
        table(rows.rename(columns={"x": "x (furlongs)"}), rows)


@pytest.mark.parametrize("ids", [np.arange(60) % 10, np.arange(60) % 10 + 1, np.arange(60), 7])
def test_ids_that_are_no_tracks_give_way_to_positions(table, ids):
    driving = TRUTH.assign(x=TRUTH.x + 12 * TRUTH.time_s, yaw=0.0, score=1)
    shuffled = driving.sample(frac=1, random_state=0).sort_values("time_s", kind="stable")
    ahead = driving.assign(x=driving.x + 12 * 0.05)
    with pytest.warns(TampWarning, match="the track_id of 60 boxes .* linked by position"):
        result = table(ahead.assign(l=4), shuffled.assign(track_id=ids), [0.05], labels="later")
    assert values(result, "ap_70") == [[1]]
    assert table(ahead, shuffled).protocol["scenarios"]["default"]["linked_by_position"] == 0


def test_v2v4real_with_row_numbers_for_ids_and_with_older_headings(shared, table):
    found, truth = (pd.read_csv(shared / f"v2v4real/{x}.csv") for x in ("detections", "truth"))
    older = truth[:3000].assign(l=truth.w, w=truth.l, yaw=-truth.yaw - np.pi / 2, score=1)
    with pytest.warns(TampWarning, match="heading convention, -yaw - π/2"):
        table(older, truth)
    found, truth = (rows[(10 * rows.time_s).round() % 3 == 0] for rows in (found, truth))
    numbered = truth.assign(track_id=truth.groupby(["sequence", "time_s"]).cumcount())
    assert table(found, numbered, [0.1]).rows["ap_50"][0] == pytest.approx(0.534, abs=0.01)


def test_boxes_that_pair_with_none_are_scored_though_their_number_differs(table):
    truth = boxes()
    result = table(truth.assign(x=truth["x"] + 999)[1:], truth)
    assert values(result, "ap_30") == [[0]]
    assert any("frame mismatch" in note for note in result.protocol["notes"])
