"""What must not change a table, stale or tracked. Seeded, on a synthetic roundabout."""

import numpy as np
import pandas as pd
import pytest

from tests.perception.evaluation.test_turning_traffic import BOX, roundabout

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

AP = ["ap_30", "ap_50", "ap_70"]
SCORING = {
    "stale": {},
    "tracked": {"compensate": "kalman"},
    "fed seldom": {"compensate": "kalman", "update_interval_s": 0.45},
}


def files(seed):
    """Two sequences whose detectors score unlike, with misses, false boxes and equal scores."""
    rng, found, truth = np.random.default_rng(seed), [], []
    for number, name in enumerate("ab"):
        frames = roundabout(40, seed=2 * seed + number)
        rows = pd.DataFrame(np.concatenate(frames), columns=BOX).assign(sequence=name)
        rows["time_s"] = np.repeat(np.arange(40) / 10, list(map(len, frames)))
        truth.append(rows.assign(track_id=pd.factorize(rows["l"])[0] + 100))
        false = rows.sample(40, random_state=seed).assign(x=rng.uniform(-40, 40, 40), score=0.0)
        seen = pd.concat([rows[rng.random(len(rows)) > 0.1].assign(score=0.2), false])
        seen[["x", "y", "l", "yaw"]] += rng.normal(size=(len(seen), 4)) * [0.2, 0.2, 0.1, 0.03]
        found.append(seen.assign(score=(seen.score + rng.uniform(0.1, 0.5, len(seen))).round(2)))
        found[-1]["score"] += 0.2 * number
    return pd.concat(found, ignore_index=True), pd.concat(truth, ignore_index=True)


def moved(rows, shift, angle):
    place = (rows.x + 1j * rows.y).to_numpy() * np.exp(1j * angle) + shift
    return rows.assign(x=place.real, y=place.imag, yaw=rows.yaw + angle)


def seen_from_a_car(rows, shift, angle):
    """The same boxes from a receiver that drives and turns, in a world with another origin."""
    path, yaw = 8 * rows.time_s.to_numpy() - 10j, 0.2 * rows.time_s.to_numpy()
    pose = path * np.exp(1j * angle) + shift
    poses = {"receiver_x": pose.real, "receiver_y": pose.imag, "receiver_yaw": yaw + angle}
    return moved(moved(rows, -path, 0), 0, -yaw).assign(**poses)


@pytest.mark.parametrize("scoring", SCORING)
@pytest.mark.parametrize("seed", range(2))
def test_place_heading_epoch_order_and_names_change_nothing(table, seed, scoring):
    both, rng = files(seed), np.random.default_rng(seed)
    shift, angle = complex(*rng.uniform(1e5, 6e6, 2)), rng.uniform(-3, 3)
    changes = {
        "shift": lambda rows: moved(rows, shift, 0),
        "turn": lambda rows: moved(rows, 0, angle),
        "receiver": lambda rows: seen_from_a_car(rows, shift, angle),
        "epoch": lambda rows: rows.assign(time_s=rows.time_s + 1.7e9 + angle),
        "order": lambda rows: rows.sample(frac=1, random_state=seed),
        "names": lambda rows: rows.replace({"sequence": {"a": "é 2", "b": "1"}}),
        "ids": lambda rows: rows.assign(track_id=-rows.get("track_id", 2)),
    }
    options = SCORING[scoring] | {"aoi_s": [0, 0.25, 1]}
    expected = table(*both, **options).rows[[*AP, "frames"]]
    assert expected["ap_50"][0] > 0.7 > expected["ap_50"][2]
    for name, change in changes.items():
        changed = table(*map(change, both), **options).rows[expected.columns]
        np.testing.assert_allclose(changed, expected, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("scoring", SCORING)
def test_the_scale_of_scores_changes_next_to_nothing(table, scoring):
    (found, truth), options = files(0), SCORING[scoring] | {"aoi_s": [0, 0.25, 1]}
    expected, p = table(found, truth, **options).rows[AP], found["score"]
    for scores in (100 * p, 1e-7 * p, np.log(p / (1 - p)), np.log(p), p - 5):
        changed = table(found.assign(score=scores), truth, **options).rows[AP]
        np.testing.assert_allclose(changed, expected, atol=0.005)


@pytest.mark.parametrize("scoring", SCORING)
def test_no_frame_changes_the_result_of_an_earlier_one(table, scoring):
    (found, truth), options = files(0), SCORING[scoring] | {"aoi_s": [0, 0.3], "labels": "later"}
    truth, late = truth[truth.time_s < 3], found.time_s >= 3  # so late frames are not scored
    wild = found.copy()
    wild.loc[late, ["x", "l", "score"]] *= [1e3, 5, -100]
    expected, changed = (table(rows, truth, **options).rows[AP] for rows in (found, wild))
    np.testing.assert_allclose(changed, expected, atol=1e-12)
