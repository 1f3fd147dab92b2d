from itertools import accumulate

from hypothesis import given
from hypothesis import strategies as st

from tamp.data.layouts.raw import MAX_OFFSET_S, pair_by_time


def test_a_missing_file_shifts_nothing():
    assert pair_by_time([0, 0.3, 0.6, 1.0], [0.02, 0.62, 1.02]) == {0: 0, 2: 1, 3: 2}
    assert pair_by_time([0.3], [0.02, 0.32, 0.62]) == {0: 1}
    assert pair_by_time([0, 1], [0.5]) == pair_by_time([], [1]) == pair_by_time([1], []) == {}


def test_a_late_sensor_stays_in_step_where_frames_are_close():
    times = [0, 0.3, 0.4, 0.5, 0.9]
    assert pair_by_time(times, [time + 0.076 for time in times]) == {n: n for n in range(5)}


def test_10_hz_sensors_that_start_a_frame_apart():
    times = [0.1 * n for n in range(30)]
    assert pair_by_time(times[1:], [t + 0.02 for t in times[:-1]]) == {n: n + 1 for n in range(28)}


@given(
    st.lists(st.tuples(st.sampled_from([0.2, 0.3, 0.4]), st.booleans(), st.booleans())),
    st.floats(-0.076, 0.076),
)
def test_exactly_the_frames_that_both_sensors_have_are_paired(frames, offset_s):
    times = list(accumulate((gap for gap, _, _ in frames), initial=1.7e9))
    own, other = ([t for t, f in zip(times, frames, strict=False) if f[n]] for n in (1, 2))
    pairs = pair_by_time(own, [time + offset_s for time in other])
    assert [(own[i], other[j]) for i, j in pairs.items()] == [(t, t) for t in own if t in other]


@given(*[st.lists(st.floats(0, 1), unique=True).map(sorted)] * 2)
def test_pairs_are_near_and_in_order(times, others):
    pairs = pair_by_time(times, others)
    assert list(pairs.values()) == sorted(set(pairs.values()))
    assert all(abs(times[i] - others[j]) <= MAX_OFFSET_S + 1e-12 for i, j in pairs.items())
