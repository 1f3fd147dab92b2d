"""The tracker, on cases worked out on paper and on noisy synthetic traffic."""

import copy

import numpy as np
import pytest

from tamp.data.geometry import from_zyx_radians
from tamp.perception.evaluation import kalman
from tamp.perception.evaluation.ap import FrameBoxes, score_frames
from tamp.perception.evaluation.tracking import Tracker, feeding, track

TIMES_S = np.cumsum([0, *[0.3, 0.3, 0.4] * 5])


def car(x, y=0.0, yaw=0.0):
    return [x, y, -4, 4.4, 1.8, 1.5, yaw]


def follow(frames, times_s=TIMES_S, scores=None, **options):
    scores = scores or [np.full(len(boxes), 0.8) for boxes in frames]
    flat = FrameBoxes.of(list(zip(frames, scores, strict=True)))
    return track(flat, times_s, np.arange(len(frames)) - 1, **options)


def road(time_s):
    """Four lanes of six cars, each lane at its own speed; one lane is parked."""
    lane, place = np.divmod(np.arange(24), 6)
    along_m = 60.0 * place + np.array([0, 8, -12, 25])[lane] * time_s
    x_m, y_m = 0.8 * along_m - 2.4 * lane, 0.6 * along_m + 3.2 * lane
    return np.array([car(x, y, np.arctan2(3, 4)) for x, y in zip(x_m, y_m, strict=True)])


def noisy(times_s, noise_m, seed=0):
    """A detector that misses one car in six, flips headings, and has two false alarms a frame."""
    rng, frames, scores = np.random.default_rng(seed), [], []
    for time_s in times_s:
        boxes = road(time_s)[rng.random(24) > 1 / 6]
        boxes += rng.normal(size=boxes.shape) * [noise_m, noise_m, 0, 0.1, 0.05, 0, 0.03]
        boxes[:, 6] += np.pi * rng.integers(2, size=len(boxes))
        frames.append(np.vstack([boxes, [car(*rng.uniform(0, 100, 3)) for _ in range(2)]]))
        scores.append(rng.uniform(0.3, 0.9, len(boxes) + 2))
    return frames, scores


def test_the_axis_filter_is_the_textbook_one():
    from scipy.linalg import expm

    time_s, lasts_s, noise, deviation = 0.4, 5.0, 0.1, 1.5
    drift = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / lasts_s]])
    density = np.diag([0, noise, 2 * deviation**2 / lasts_s])
    blocks = expm(np.block([[-drift, density], [np.zeros((3, 3)), drift.T]]) * time_s)  # Van Loan
    moves, before = blocks[3:, 3:].T, np.array([[1, 0.3, 0.1], [0.3, 2, 0.2], [0.1, 0.2, 0.5]])
    expected = moves @ before @ moves.T + moves @ blocks[:3, 3:]
    gain = expected[0] / (expected[0, 0] + 0.04)
    expected -= np.outer(gain, expected[0])

    state, covariance = np.array([0.0, 5, 1, 0]), np.pad(before, (0, 1))
    kalman._predict(state, covariance, np.append(density.diagonal(), 0), time_s, 1.0)
    kalman._update(state, covariance, 0, state[0] + 0.5, 0.04)
    np.testing.assert_allclose(covariance[:3, :3], expected, atol=1e-4)
    np.testing.assert_allclose(state[:3], moves @ [0, 5, 1] + 0.5 * gain, atol=1e-4)


@pytest.mark.parametrize("speed_m_s", [0, 3, -10, 35])
def test_a_car_at_constant_speed_is_foreseen_from_its_third_frame(speed_m_s):
    tracks = follow([[car(speed_m_s * time_s)] for time_s in TIMES_S])
    for age_s in (0, 0.5, 2):
        expected = [car(speed_m_s * (time_s + age_s)) for time_s in TIMES_S[2:]]
        np.testing.assert_allclose(tracks.predict(range(2, 16), age_s).boxes, expected, atol=0.05)


def test_a_car_may_move_across_its_heading_as_seen_from_another_car():
    tracks = follow([[car(0, 10 * time_s)] for time_s in TIMES_S])
    np.testing.assert_allclose(tracks.predict([15], 1).boxes, [car(0, 60)], atol=0.2)


def test_a_turn_goes_on():
    def on_circle(time_s):  # 6 m/s on a radius of 15 m; going straight misses by 0.3 m and 0.2 rad
        angle = 0.4 * time_s
        return car(15 * np.sin(angle), 15 - 15 * np.cos(angle), angle)

    parked = [car(-50, 10 * place) for place in range(5)]
    boxes = follow([[on_circle(time_s), *parked] for time_s in TIMES_S]).predict([15], 0.5).boxes
    np.testing.assert_array_less(abs(boxes[boxes[:, 0].argmax()] - on_circle(5.5)), 0.15)


def test_braking_ends_in_a_stop():
    # From 12 m/s at 2 m/s², it stands at 36 m after 6 s.
    tracks = follow([[car(12 * time_s - time_s**2)] for time_s in TIMES_S])
    soon_m, late_m = tracks.predict([15, 15], [3, 30]).boxes[:, 0]
    assert soon_m == late_m == pytest.approx(36, abs=1)


def test_a_track_coasts_through_missed_frames_at_a_falling_score_and_then_ends():
    times_s = 0.34 * np.arange(16)
    tracks = follow([[car(10 * time_s)] if time_s < 2.1 else [] for time_s in times_s], times_s)
    found = tracks.predict(range(6, 16), 0)
    assert np.diff(found.starts).tolist() == [1] * 6 + [0] * 4
    np.testing.assert_allclose(found.boxes[:, 0], 10 * times_s[6:12], atol=0.05)
    assert (np.diff(found.scores) < 0).all()


def test_a_queue_that_covers_its_spacing_between_frames_is_not_taken_to_stand():
    times_s = 1.3 * np.arange(3)
    frames = [[car(10 * time_s - 14 * place) for place in range(3)] for time_s in times_s]
    found = follow(frames, times_s).predict([2], 0.5)
    np.testing.assert_allclose(np.sort(found.boxes[:, 0]), [3, 17, 31], atol=0.2)


def test_a_new_track_takes_the_speed_of_its_lane():
    frames = [[car(10 * time_s), car(-8 * time_s, 7)] for time_s in TIMES_S]
    frames[-1].append(car(20))
    found = follow(frames).predict([15], 0.5)
    assert np.sort(found.boxes[:, 0])[1] == pytest.approx(25, abs=1)


@pytest.mark.parametrize(("rate_hz", "noise_m"), [(10, 0.4), (3, 0.1), (3, 0.3), (1, 0.1)])
def test_noisy_tracks_beat_their_own_fresh_boxes_a_third_of_a_second_later(rate_hz, noise_m):
    times_s = np.arange(20) / rate_hz
    frames, scores = noisy(times_s, noise_m)
    fresh = score_frames(list(zip(frames, scores, strict=True))[2:], [*map(road, times_s[2:])])
    boxes, scores, starts = follow(frames, times_s, scores).predict(range(2, 20), 1 / 3)
    moved = list(zip(np.split(boxes, starts[1:-1]), np.split(scores, starts[1:-1]), strict=True))
    assert score_frames(moved, [*map(road, times_s[2:] + 1 / 3)])[1] > fresh[1] + 0.03
    assert all((np.diff(own) <= 0).all() for _, own in moved)


@pytest.mark.parametrize("noise_m", [0.05, 0.5])
def test_the_detectors_noise_is_estimated_from_its_boxes(noise_m):
    times_s = np.arange(60) / 10
    frames, scores = noisy(times_s, noise_m)
    scene = follow(frames, times_s, scores).known[0][-1]
    np.testing.assert_allclose(kalman.POSITION_M * np.exp(scene["noise"] / 2), noise_m, rtol=0.25)


def test_nothing_later_changes_a_forecast_nor_does_the_scale_of_scores():
    frames, scores = noisy(TIMES_S, 0.2)
    whole = follow(frames, scores=scores).predict(range(8), 1)
    cut = follow(frames[:8], TIMES_S[:8], scores[:8]).predict(range(8), 1)
    assert all(map(np.array_equal, whole, cut))
    for scale in (lambda p: 100 * p, lambda p: 1e-9 * p, lambda p: np.log(p / (1 - p)), np.log):
        other = follow(frames, scores=[scale(own) for own in scores]).predict(range(8), 1)
        np.testing.assert_array_equal(other.boxes, whole.boxes)
        np.testing.assert_allclose(other.scores, scale(whole.scores), rtol=0.01, atol=0.01)


@pytest.mark.parametrize("posed", [False, True])
def test_one_frame_at_a_time_gives_the_same_boxes(posed):
    frames, scores = noisy(TIMES_S, 0.2)
    poses = from_zyx_radians(np.outer(TIMES_S, [3, 1, 0, 0.02, 0, 0])) if posed else [None] * 16
    batch, tracker = (
        follow(frames, scores=scores, world_from_receiver=poses if posed else None),
        Tracker(),
    )
    assert not len(tracker.forecast(0).boxes)
    for step, time_s in enumerate(TIMES_S):
        kept = copy.copy(tracker)
        before = kept.forecast(time_s)
        tracker.update(frames[0], scores[0], time_s, poses[step])  # the next line replaces it
        tracker.update(frames[step], scores[step], time_s, poses[step])
        ours, theirs = tracker.forecast(time_s + 0.5), batch.predict([step], 0.5)
        np.testing.assert_allclose(np.c_[ours[:2]], np.c_[theirs[:2]], atol=1e-9)
        assert all(map(np.array_equal, kept.forecast(time_s), before))
    with pytest.raises(ValueError, match="older"):
        tracker.update(frames[0], scores[0], 0)


def test_a_forecast_tells_the_motion_and_grows_uncertain():
    tracker = Tracker()
    for time_s in TIMES_S:  # 6 m/s on a radius of 15 m, inside a ring of parked cars
        angle = 0.4 * time_s
        ring = [car(60 * np.cos(place), 60 * np.sin(place)) for place in range(6)]
        boxes = [car(15 * np.sin(angle), 15 - 15 * np.cos(angle), angle + np.pi), *ring]
        tracker.update(np.array(boxes), np.array([0.9] + [0.5] * 6), time_s)
    now, later = tracker.forecast(5), tracker.forecast(7)
    np.testing.assert_allclose(now.velocity_m_s[0], [6 * np.cos(2), 6 * np.sin(2)], atol=0.2)
    np.testing.assert_allclose(now.turn_rate_rad_s, [0.4] + [0] * 6, atol=0.04)
    assert (now.hits.tolist(), later.unseen_s.round(6).tolist()) == ([16] * 7, [2] * 7)
    assert later.position_std_m.max() > 5 * now.position_std_m.max()


@pytest.mark.parametrize("interval_s", [0.05, 0.14, 0.5, 0.75, 1.5])
def test_trackers_are_fed_at_the_interval_and_every_phase(interval_s):
    times_s = 1.7e9 + np.arange(300) / 10
    previous, scored = feeding([times_s[:1], times_s], interval_s)
    gaps_s = (times_s - times_s[previous[1:] - 1])[previous[1:] >= 0]
    assert gaps_s.mean() == pytest.approx(max(interval_s, 0.1), abs=0.01)
    assert abs(gaps_s - interval_s).max() < 0.1
    # Two frames start each tracker, unless a replay would score them after its lead-in of 3 s.
    warm_up_s = min(2 * max(interval_s, 0.1), 3 - interval_s)
    assert (~scored[1:]).sum() == pytest.approx(10 * warm_up_s, abs=1)


def test_steps_branch_and_a_frame_is_never_measured_twice():
    frames, scores = noisy(TIMES_S[:6], 0.2)
    flat = FrameBoxes.of(list(zip(frames, scores, strict=True)))
    tree = track(flat, TIMES_S[:6], [-1, 0, 0, 0, 3, 1, -1], shown=[0, 1, 1, 1, 5, 2, 3])
    for step, shown in ((4, [0, 1, 5]), (5, [0, 1, 2]), (6, [3])):
        chain = track(flat.take(shown), TIMES_S[shown], np.arange(len(shown)) - 1)
        assert all(map(np.array_equal, tree.predict([step], 1), chain.predict([-1], 1)))
    for shown in ([1, 0], [1, 1]):
        with pytest.raises(ValueError, match="older"):
            track(flat, TIMES_S[:6], [-1, 0], shown=shown)
    with pytest.raises(ValueError, match="earlier one"):
        track(flat, TIMES_S[:6], [1, -1])


def test_with_poses_parked_cars_stand():
    poses = np.tile(np.eye(4), (16, 1, 1))
    cos, sin = np.cos(0.1 * TIMES_S), np.sin(0.1 * TIMES_S)
    poses[:, :2, :2] = np.moveaxis([[cos, -sin], [sin, cos]], 2, 0)
    poses[:, :2, 3] = np.c_[5e5 + 4 * TIMES_S, 4e6 + TIMES_S**2]
    frames = []
    for time_s, back in zip(TIMES_S, np.linalg.inv(poses), strict=True):
        places = [(5e5 + 20, 4e6 + 9, 0, 1), (5e5 + 20 * time_s, 4e6 + 30, 0, 1)]
        frames.append([car(*(back @ place)[:2], -0.1 * time_s) for place in places])
    tracks = follow(frames, world_from_receiver=poses)
    np.testing.assert_allclose(tracks.predict([15], 8).boxes[:1], frames[15][:1], atol=1e-3)
    assert len(tracks.predict([15], 0).boxes) == 2


def test_odd_input_is_tracked():
    assert not len(follow([[]] * 16).predict(range(16), 1).boxes)
    alike = follow([[[0.0] * 7] * 3] * 16, scores=[np.zeros(3)] * 16).predict([15], 1)
    assert alike.boxes.tolist() == [[0] * 7] * 3
    # At 100 Hz, many more tracks coast than there are boxes, and the first arrays are outgrown.
    frames = [[car(50 * (frame // 3))] for frame in range(90)]
    assert len(follow(frames, np.arange(90) / 100).known[1]) > 4 * 90 + 1


def test_frames_are_picked_from_flat_arrays():
    flat = FrameBoxes.of([([car(1), car(2)], [0.1, 0.9]), ([], []), ([car(3)], [0.5])])
    picked = flat.take([2, 1, 0, 2])
    assert (picked.boxes[:, 0].tolist(), picked.starts.tolist()) == ([3, 2, 1, 3], [0, 1, 1, 3, 4])
    assert picked.where(picked.scores > 0.4).starts.tolist() == [0, 1, 1, 2, 3]
