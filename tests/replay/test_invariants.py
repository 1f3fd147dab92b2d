"""What must not change a replay: the policy its ground truth, and a file's form its result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tamp.pipeline import replay
from tamp.scheduler import PolicySpec
from tests.replay.inputs import (
    DRIVING,
    FIXED,
    Lottery,
    replayer_of,
    roundabout,
    scenario_in,
    write_boxes,
    write_rows,
    write_scenario,
)

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

CHANCES = st.tuples(*[st.sampled_from([0, 0.003, 0.03, 1])] * 2)


@settings(max_examples=12)
@given(
    policies=st.tuples(CHANCES, CHANCES),
    lengths_s=st.lists(st.sampled_from([1.2, 2.4, 4.5]), min_size=1, max_size=3),
    spacing_s=st.sampled_from([0.01, 0.1, 0.3]),
    scans=st.sampled_from(["", "scan_rate_hz = 10"]),
    seed=st.integers(0, 1000),
)
def test_any_two_policies_are_scored_on_the_same_frames(
    tmp_path_factory, policies, lengths_s, spacing_s, scans, seed
):
    folder = tmp_path_factory.mktemp("frames")
    times_s = [np.arange(round(length_s / spacing_s) + 1) * spacing_s for length_s in lengths_s]
    replayer = replayer_of(write_boxes(folder, [DRIVING], sequences=times_s), scored_slots=100)
    system, truths = scenario_in(folder, count=2, slots=600, more=scans), []
    for chances in policies:
        tally = replayer.start(system, seed).run(Lottery(system, chances))
        frames = [own.frames(tally.schedule) for own in replayer.regions(system, seed)]
        truths.append(np.concatenate([region.truth.footprints[:, :2] for region in frames]))
    # The true car's x is ten times the recorded time, and its y tells the sequence.
    (first_x, first_y), (second_x, second_y) = np.transpose(truths, (0, 2, 1))
    assert len(first_y) == 200 and np.array_equal(first_y, second_y)
    # Each is within half a spacing of the slot's time; with a frame in every slot, exactly on it.
    assert np.abs(first_x - second_x).max() / 10 <= spacing_s - 0.01 + 1e-9


def moved(rows, random):
    angle, shift_m = random.uniform(-np.pi, np.pi), random.uniform(-5e6, 5e6, 2)
    place = (rows["x"] + 1j * rows["y"]).to_numpy() * np.exp(1j * angle) + complex(*shift_m)
    return rows.assign(x=place.real, y=place.imag, yaw=rows["yaw"] + angle)


def another_epoch(rows, random):
    epochs_s = dict(zip(["s0", "s1", "s2"], random.uniform(1e9, 2e9, 3), strict=True))
    return rows.assign(time_s=rows["time_s"] + rows["sequence"].map(epochs_s))


def shuffled(rows, random):
    return rows.sample(frac=1, random_state=random)


def renamed(rows, random):
    names = dict(
        zip(["s0", "s1", "s2"], np.roll(["a", "m", "z"], random.integers(1, 3)), strict=True)
    )
    rows = rows.assign(sequence=rows["sequence"].map(names))
    return (
        rows.assign(track_id="car " + (-rows["track_id"]).astype(str))
        if "track_id" in rows
        else rows
    )


@pytest.mark.parametrize("compensate", ["none", "kalman"])
@pytest.mark.parametrize("seed", [0, 1])
def test_the_form_of_the_files_changes_nothing(tmp_path, compensate, seed):
    both, system = roundabout(seed), write_scenario(tmp_path, count=4, slots=800)

    def figures(files):
        result = replay(system, compensate=compensate, scored_slots=150, **FIXED, **files)
        return [*result.ap_by_region, *result.ap_by_seed, result.streaming_ap_low]

    expected = figures(write_rows(tmp_path, *both))
    assert 0.1 < expected[0] < 0.99
    for change in (moved, another_epoch, shuffled, renamed):
        changed = [change(rows, np.random.default_rng(seed)) for rows in both]
        found = figures(write_rows(tmp_path / change.__name__, *changed))
        assert found == pytest.approx(expected, abs=1e-6), change.__name__


def test_a_random_policy_runs_once_a_seed_and_the_seed_decides_it(tmp_path):
    made = []

    def counted(scenario):
        made.append(scenario)
        return Lottery(scenario)

    boxes, system = write_boxes(tmp_path, [DRIVING]), write_scenario(tmp_path, count=3, slots=400)
    first = replay(system, policy=counted, seeds=2, **boxes)
    assert len(made) == 2 and first.ap_by_seed[0] != first.ap_by_seed[1]
    again = replay(system, policy=PolicySpec.of(Lottery), seeds=1, first_seed=1, **boxes)
    assert again.ap_by_seed[0] == first.ap_by_seed[1]
    assert again.simulated.ap_by_seed[0] == first.simulated.ap_by_seed[1]
