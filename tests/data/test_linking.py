"""Ids that are no track ids: in lists of boxes, and in a dataset's label files."""

import json
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

from tamp import TampWarning
from tamp.data import open_dataset
from tamp.data.linking import ids_are_tracks, link_by_position
from tests.data.builders import vehicle_boxes, write_dataset

TIMES_S = [0.0, 0.3, 0.6, 1.0, 1.3]


def shuffled_traffic(speed_mps):
    orders = [np.random.default_rng(frame).permutation(6) for frame in range(len(TIMES_S))]
    boxes = [vehicle_boxes(time_s, vehicles=6, speed_mps=speed_mps) for time_s in TIMES_S]
    return [frame[order] for frame, order in zip(boxes, orders, strict=True)], orders


@pytest.mark.parametrize("speed_mps", [0, 5, 30])
def test_each_vehicle_gets_one_track(speed_mps):
    boxes, true_ids = shuffled_traffic(speed_mps)
    linked = np.concatenate(link_by_position(TIMES_S, boxes))
    assert len(set(zip(linked, np.concatenate(true_ids), strict=True))) == len(set(linked)) == 6


def test_a_box_far_from_every_track_starts_a_new_one():
    frames = [np.array([[x, 0, 0, 4, 2, 1.5, 0]]) for x in (0, 1, 60)] + [np.empty((0, 7))]
    linked = link_by_position([0, 0.1, 0.2, 0.3], frames)
    assert [ids.tolist() for ids in linked] == [[0], [0], [1], []]


@pytest.mark.parametrize("speed_mps", [0, 30])
def test_track_ids_are_told_from_other_numbers(speed_mps):
    boxes, true_ids = shuffled_traffic(speed_mps)
    assert ids_are_tracks(TIMES_S, boxes, true_ids)
    assert not ids_are_tracks(TIMES_S, boxes, [np.arange(6)] * 5)
    assert not ids_are_tracks(TIMES_S, boxes, list(np.arange(30).reshape(5, 6)))
    assert not ids_are_tracks(TIMES_S, boxes, [np.full(6, 3)] * 5)
    some_missing = [np.where(ids == 2, -1 - frame, ids) for frame, ids in enumerate(true_ids)]
    assert ids_are_tracks(TIMES_S, boxes, some_missing)


def test_row_numbers_of_two_frames_of_parked_cars():
    boxes = vehicle_boxes(0, speed_mps=0)
    assert not ids_are_tracks([0, 0.3], [boxes, boxes[::-1]], [np.arange(4)] * 2)
    assert ids_are_tracks([0, 0.3], [boxes, boxes], [np.arange(4)] * 2)


def relabel(root, ids):
    """`ids(sensor, frame, row, true_id)` is the new id, or None for no such key."""
    for sensor, folder in enumerate(sorted(root.glob("label/*/*/seq-0"))):
        for frame, path in enumerate(sorted(folder.iterdir())):
            labels = json.loads(path.read_text())[sensor : sensor + 3]  # two of four in common
            labels = labels[::-1] if frame % 2 else labels
            for row, item in enumerate(labels):
                if (new := ids(sensor, frame, row, item.pop("track_id"))) is not None:
                    item["track_id"] = new
            path.write_text(json.dumps(labels))


@pytest.mark.parametrize(
    "ids",
    [
        lambda sensor, frame, row, track: -1,
        lambda sensor, frame, row, track: None,
        lambda sensor, frame, row, track: 7 + sensor,
        lambda sensor, frame, row, track: row,
        lambda sensor, frame, row, track: track - sensor,
        lambda sensor, frame, row, track: -1 if sensor else 10 * track,
        lambda sensor, frame, row, track: -1 if track in (2, 4) else 10 * track,
    ],
    ids=["-1", "no key", "one for all", "rows", "each sensor's own", "one sensor", "some"],
)
def test_labels_without_track_ids_are_linked_by_position(tmp_path, ids):
    relabel(write_dataset(tmp_path, sequences=1, frames=3), ids)
    dataset = open_dataset(tmp_path)
    with pytest.warns(TampWarning, match="scene 11-12: .*linked by position"):
        frames = dataset.under(dataset.benchmark).sequences[0].frames
    lanes = set()
    for frame, time_s in zip(frames, TIMES_S, strict=False):
        truth = pickle.loads(pickle.dumps(frame)).load_truth()
        order = np.argsort(truth.boxes[:, 1])
        np.testing.assert_allclose(truth.boxes[order, :3], vehicle_boxes(time_s)[:, :3], atol=1e-9)
        assert truth.untracked
        lanes.add(tuple(truth.track_ids[order]))
    assert len(lanes) == 1


def test_real_ids_stay_even_if_one_file_holds_only_a_repeated_one(tmp_path):
    relabel(write_dataset(tmp_path, scenes=["1"], sequences=1), lambda s, f, r, t: t if f else 3)
    first, second, *_ = (f.load_truth() for f in open_dataset(tmp_path).sequences[0].frames)
    assert (first.track_ids.tolist(), first.repeated_ids, first.untracked) == ([3], 2, 0)
    assert (second.track_ids.tolist(), second.untracked) == ([1, 2, 3], 0)


def test_sensors_that_do_not_share_their_ids_are_reported(tmp_path):
    relabel(write_dataset(tmp_path, sequences=1, frames=1), lambda s, f, r, t: 100 * (s + 1) + t)
    dataset = open_dataset(tmp_path)
    with pytest.warns(TampWarning, match="2 of 2 vehicles have another id"):
        dataset.under(dataset.benchmark)


def test_real_tracks_at_3_hz_are_found_again(shared):
    table = pd.read_csv(shared / "v2v4real" / "truth.csv")
    for _, sequence in table.groupby("sequence"):
        times_s, frames = zip(*list(sequence.groupby("time_s"))[::3], strict=True)
        boxes = [rows[[*"xyzlwh", "yaw"]].to_numpy() for rows in frames]
        true_ids = [rows["track_id"].to_numpy() for rows in frames]
        assert ids_are_tracks(times_s, boxes, true_ids)
        assert not ids_are_tracks(times_s, boxes, [np.arange(len(ids)) for ids in true_ids])
        linked = link_by_position(times_s, boxes)
        for (a, b), (c, d) in zip(pairwise(true_ids), pairwise(linked), strict=True):
            assert (c[:, None] == d)[a[:, None] == b].all()
