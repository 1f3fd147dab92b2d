"""Truth between labelled frames, worked out on paper."""

import numpy as np
import pytest

from tamp.data.tracks import TrackedTruth

START_S = 1.7e9


def truth(*frames):
    """Each frame is (seconds, {track: x or (x, yaw)})."""
    boxes = [
        [[np.ravel(at)[0], 0, 0, 4, 2, 1.5, np.append(at, 0)[1]] for at in tracks.values()]
        for _, tracks in frames
    ]
    return TrackedTruth([START_S + t for t, _ in frames], boxes, [list(ids) for _, ids in frames])


def x_at(tracks, elapsed_s):
    boxes = tracks.at(START_S + elapsed_s)
    return None if boxes is None else boxes[:, 0].round(4).tolist()


def test_a_track_is_interpolated_by_id_not_by_position():
    tracks = truth((0, {1: 0, 2: 10}), (0.4, {2: 6, 1: 4}))
    assert x_at(tracks, 0.1) == [1, 9]
    assert x_at(tracks, 0.3) == [7, 3]


def test_within_5_ms_the_frame_is_used_as_it_is_and_beyond_the_span_nothing():
    tracks = truth((0, {1: 0}), (0.3, {1: 30}))
    times_s = [-0.006, -0.005, 0.005, 0.006, 0.296, 0.305, 0.306]
    assert [x_at(tracks, t) for t in times_s] == [None, [0], [0], [0.6], [30], [30], None]


def test_tracks_come_from_the_nearer_frame_and_move_on_at_their_own_velocity():
    tracks = truth((0, {1: 0}), (0.3, {1: 3, 2: 50}), (0.6, {3: 20}), (0.9, {3: 14}))
    assert x_at(tracks, 0.4) == [4, 50]  # track 2 was seen once, so it stands
    assert x_at(tracks, 0.45) == [4.5, 50]
    assert x_at(tracks, 0.5) == [22]


@pytest.mark.parametrize(
    ("yaws", "expected"), [((3.1, -3.1), np.pi), ((0.1, np.pi + 0.3), 0.2), ((0.2, -0.2), 0)]
)
def test_yaw_takes_the_short_way_and_a_flipped_label_is_no_turn(yaws, expected):
    tracks = truth((0, {1: (0, yaws[0])}), (0.5, {1: (0, yaws[1])}))
    assert tracks.at(START_S + 0.25)[0, 6] == pytest.approx(expected)


def test_one_lost_frame_is_bridged_but_not_a_long_gap():
    times_s = [0, 0.3, 0.6, 1.3, 1.6, 5.0, 5.3]
    tracks = truth(*[(t, {1: 10 * t}) for t in times_s])
    assert [x_at(tracks, t) for t in (0.9, 1.7, 4.9, 5.0, 5.1)] == [[9], None, None, [50], [51]]


def test_no_velocity_is_taken_from_across_a_gap():
    tracks = truth((0, {1: 0}), (9, {1: 90}), (9.3, {}), (9.6, {}))
    assert (x_at(tracks, 9.1), x_at(tracks, 9.2)) == ([90], [])


def test_an_id_given_twice_follows_the_nearest_box():
    boxes = [[[x + t, 0, 0, 4, 2, 1.5, 0] for x in (0, 40)] for t in (0, 4)]
    assert TrackedTruth([0, 0.4], boxes, [[7, 7]] * 2).at(0.1)[:, 0].tolist() == [1, 41]


def test_one_frame_or_none():
    assert [x_at(truth((0, {1: 5})), t) for t in (0, 0.1)] == [[5], None]
    assert truth().at(0) is None
    with pytest.raises(ValueError, match="must increase"):
        truth((1, {}), (0, {}))
