"""`tamp table` on CSV files of any detector's boxes."""

import errno
import json
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.fitting import fit_table

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

NO_BOX = dict.fromkeys(["x", "y", "z", "l", "w", "h", "yaw", "score"], np.nan)


def boxes(sequences=("a",), frames=5, speed_mps=10.0, step_s=0.1):
    """A moving and a parked car, with the columns of both files: a perfect detector."""
    return pd.DataFrame(
        {"sequence": name, "time_s": 1.7e9 + frame * step_s, "x": speed * frame * step_s}
        | {"y": 10.0 * track, "z": 0, "l": 4, "w": 2, "h": 1.5, "yaw": 0}
        | {"score": 0.9 - 0.1 * track, "track_id": track}
        for name in sequences
        for frame in range(frames)
        for track, speed in enumerate([speed_mps, 0])
    )


def values(table, *columns):
    return table.rows[list(columns)].round(6).values.tolist()


def test_ap_falls_with_age_when_a_vehicle_moves(table):
    # 1 m on, IoU is 3/5; at 1.5 m, between frames, 5/11. The missed car has the better score.
    assert values(table(boxes(), boxes(), [0.15, 0, 0.1]), "aoi_s", "ap_30", "ap_50", "frames") == [
        [0, 1, 1, 5],
        [0.1, 1, 1, 4],
        [0.15, 1, 0.25, 3],
    ]


def test_labels_choose_the_direction_in_time(table):
    ahead = boxes().assign(x=lambda rows: rows.x + 2 * (rows.track_id == 0))
    assert values(table(ahead, boxes(), [0.2], labels="later"), "ap_70") == [[1]]
    assert values(table(ahead, boxes(), [0.2], labels="earlier"), "ap_70") == [[0.25]]


def test_an_age_that_no_frame_can_serve_is_an_error_unless_it_is_a_default(table):
    with pytest.raises(InputError, match=r"no frame can serve the age 0\.5 s"):
        table(boxes(), boxes(), [0, 0.5])
    with pytest.warns(TampWarning, match=r"left out the ages .* 0\.5, 0\.6"):
        parked = boxes(speed_mps=0)
        assert table(parked, parked, None).rows["aoi_s"].tolist() == [0, 0.1, 0.2, 0.3, 0.4]


def test_another_clock_is_an_error_that_shows_both(table):
    with pytest.raises(InputError, match=r"detections from 0\.000 .* 1700000000\.000.*same clock"):
        table(boxes().assign(time_s=lambda rows: rows.time_s - 1.7e9), boxes(), None)


def test_detections_that_match_nothing_warn_of_a_mismatch(table):
    with pytest.warns(TampWarning, match="none of them matches.*frame mismatch.*checkpoint"):
        table(boxes().assign(y=-50), boxes())
    with pytest.warns(TampWarning, match="nothing was detected"):
        assert values(table(boxes().assign(**NO_BOX), boxes()), "ap_30", "frames") == [[0, 5]]


def test_frame_numbers_as_times_warn(table):
    with pytest.warns(TampWarning, match="is time_s in seconds"):
        table(boxes(step_s=1), boxes(step_s=1), [0.1])


def test_degrees_and_rounded_times_warn(table):
    with pytest.warns(TampWarning, match=r"d\.csv: yaw reaches 90; it is read as radians"):
        table(boxes().assign(yaw=90), boxes())
    with pytest.warns(TampWarning, match=r"t\.csv: 8 boxes repeat a track_id.*rounded time_s"):
        table(boxes(), boxes().assign(time_s="1.7E+09"))
    assert table(boxes().assign(yaw=6.28), boxes(), resamples=0).protocol["notes"] == []


def test_both_spellings_of_an_accent_are_one_name(table):
    assert values(table(boxes(["é"]), boxes(["e\u0301"])), "ap_50", "frames") == [[1, 5]]


def test_time_stamps_may_differ_by_rounding(table):
    rng = np.random.default_rng(0)
    late = boxes().assign(time_s=lambda rows: rows.time_s + 0.004 + rng.uniform(0, 5e-4, len(rows)))
    ages_s = [0, 0.2]
    assert table(late, boxes(), ages_s).rows.equals(table(boxes(), boxes(), ages_s).rows)


def test_detections_between_the_labelled_frames_meet_interpolated_truth(table):
    result = table(boxes(frames=8), boxes(frames=3, step_s=0.3))
    assert values(result, "ap_70", "frames") == [[1, 7]]


def test_only_an_empty_row_makes_a_frame_without_detections_count(table):
    marked = pd.concat([boxes()[:8], boxes()[9:].assign(**NO_BOX)])
    assert values(table(marked, boxes()), "ap_50", "frames") == [[0.8, 5]]
    with pytest.warns(TampWarning, match=r"1 frame\(s\) fewer than the truth"):
        assert values(table(boxes()[:8], boxes()), "ap_50", "frames") == [[1, 4]]


def test_detections_in_a_frame_without_truth_are_false(table):
    truth = pd.concat([boxes()[:8], boxes()[9:].assign(**NO_BOX, track_id="")])
    assert values(table(boxes(), truth), "ap_50", "frames") == [[0.8, 5]]


def test_levels_share_their_frames_and_volume_is_a_mean_over_frames_not_rows(table):
    full = boxes().assign(threshold=-1.5, volume_bytes=np.repeat([100, 100, 100, 100, 600], 2))
    thin = boxes()[:4].assign(threshold=0.5, volume_bytes=10)
    with pytest.warns(TampWarning, match="rows at one level and none at another"):
        result = table(pd.concat([thin, full[:-1]]), boxes())
    assert values(result, "threshold", "volume_bytes", "ap_50", "frames") == [
        [-1.5, 200, 0.9, 5],
        [0.5, 10, 0.4, 5],
    ]


def test_track_ids_are_any_text_and_boxes_without_one_are_linked_by_position(table):
    def ap(ids):
        return values(table(boxes(), boxes().assign(track_id=ids), [0.14]), "ap_50")

    assert ap(["car-é", "van"] * 5) == ap(["1", "2", "1.0", "2.0"] * 2 + ["1", "2"]) == [[0.25]]
    for ids in ("", -1, ["", "van"] * 5):
        with pytest.warns(TampWarning, match=r"t\.csv: the track_id of .* linked by position"):
            assert ap(ids) == [[0.25]]


def test_shuffling_sequences_and_rows_changes_nothing_even_with_tied_scores(table):
    rng = np.random.default_rng(1)
    truth = boxes("abcdefg")
    found = pd.concat([truth, truth], ignore_index=True)
    found = found.assign(x=found.x + rng.normal(0, 1, 140), score=rng.integers(1, 4, 140) / 4)
    shuffled = [rows.sample(frac=1, random_state=2) for rows in (found, truth)]
    plain, mixed = table(found, truth, [0, 0.15]), table(*shuffled, [0, 0.15])
    assert plain.rows.equals(mixed.rows)
    assert plain.resamples.equals(mixed.resamples)
    assert plain.rows["ap_50_low"].notna().all()
    by_frame = [table(*pair, ranking="frame").rows for pair in ((found, truth), shuffled)]
    assert not by_frame[0].equals(by_frame[1])


def test_scenarios_come_from_the_option_a_column_or_rcoopers_names(table):
    def scenarios(rows, **options):
        return values(table(rows, rows, **options), "scenario", "frames")

    rcooper = boxes(["1-2/seq-0", "1-2-3-4/seq-0"])
    assert scenarios(boxes("ab")) == [["default", 10]]
    assert scenarios(boxes("ab"), scenario="=ring") == [["=ring", 10]]
    assert scenarios(boxes("ab").assign(scenario=["x"] * 10 + ["y"] * 10)) == [["x", 5], ["y", 5]]
    assert scenarios(boxes(["2024-05-06_seq-0"])) == [["default", 5]]
    assert scenarios(rcooper) == [["corridor", 5], ["intersection", 5]]
    assert scenarios(rcooper, scenario="corridor") == [["corridor", 5]]
    with pytest.warns(TampWarning, match="scored as one"):
        assert scenarios(rcooper, scenario="all") == [["all", 10]]


def test_sequences_without_truth_are_named(table):
    with pytest.warns(TampWarning, match="no truth for 1 sequence.*'b'"):
        assert values(table(boxes("ab"), boxes("a")), "frames") == [[5]]
    with pytest.warns(TampWarning, match="no row for 1 sequence.*'b'"):
        table(boxes("a"), boxes("ab"))
    with pytest.raises(InputError, match="it names 'a', where the detections name 'b'"):
        table(boxes("b"), boxes("a"))


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        ("sequence", "", "is empty"),
        ("scenario", "Ring", "differs from an earlier row of the same sequence"),
        ("time_s", "", "is empty"),
        ("yaw", "", "is empty, but the row has a box"),
        ("x", "inf", "is infinite"),
        ("x", "left", ""),
        ("w", -2, "is negative"),
        ("score", "", "is empty"),
        ("threshold", "", "is empty, unlike"),
        ("volume_bytes", -1, "is negative"),
        ("volume_bytes", 3, "differs within one frame"),
    ],
)
def test_a_bad_cell_is_named(table, column, cell, cause):
    found = boxes().assign(threshold=0.1, volume_bytes=9, scenario="ring").astype(object)
    found.loc[3, column] = cell
    with pytest.raises(InputError, match=rf"d\.csv: line 5, column {column}: {cause}"):
        table(found, boxes())


def test_files_without_the_needed_content(table):
    with pytest.raises(InputError, match=r"t\.csv.*track_id"):
        table(boxes(), boxes().drop(columns="track_id"))
    with pytest.raises(InputError, match="no rows"):
        table(boxes()[:0], boxes())
    with pytest.raises(InputError, match="truth has no boxes"):
        table(boxes(), boxes().assign(**NO_BOX))


def test_the_command_reads_a_spreadsheets_file_and_spares_its_inputs(cli, tmp_path):
    path, out = tmp_path / "boîtes 1.csv", tmp_path / "table.v2.csv"
    text = boxes().rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    path.write_text(f"My detector\n\n{text}", encoding="utf-16")
    both = ("table", "--detections", path, "--truth", path, "--aoi", "0,0.15")
    result = cli(*both, "--out", out)
    assert (result.code, pd.read_csv(out)["ap_50"].tolist()) == (0, [1, 0.25])
    assert "1.000 0.250" in result.out
    assert pd.read_csv(out)[["threshold", "volume_bytes"]].isna().all(axis=None)
    assert json.loads((tmp_path / "table.v2.protocol.json").read_text())["labels"] == "earlier"
    assert "is an input" in cli(*both, "--out", path).err


def test_default_ages_are_added_where_ap_falls_steeply(table):
    # At 30 m/s, the moving car's IoU falls below 0.7, 0.5 and 0.3 at 24, 44 and 72 ms.
    fast = boxes(frames=15, speed_mps=30)
    ages_s = table(fast, fast, None).rows["aoi_s"].tolist()
    assert ages_s[:9] == [0, 0.02, 0.03, 0.04, 0.05, 0.07, 0.08, 0.1, 0.2]
    assert table(fast, fast, [0, 0.1]).rows["aoi_s"].tolist() == [0, 0.1]
    parked = boxes(frames=15, speed_mps=0)
    assert len(table(parked, parked, None).rows) == 11


def test_ap_splits_by_distance_and_the_table_still_fits(table, cli, tmp_path):
    truth = boxes(frames=8).assign(y=lambda rows: 4 * rows.y)  # the parked car is 40 m away
    found = truth[(truth.y == 0) | (truth.index < 8)].assign(volume_bytes=1e4)
    result = table(found, truth, [0, 0.1, 0.2, 0.3], distances_m=[50, 30])
    bands = result.rows[["ap_50_0_to_30_m", "ap_50_30_to_50_m", "ap_50_50_to_inf_m"]]
    np.testing.assert_allclose(bands[::2], [[1, 0.5, np.nan], [0, 2 / 6, np.nan]])
    whole = table(found, truth, [0, 0.1, 0.2, 0.3])
    pd.testing.assert_frame_equal(result.rows[whole.rows.columns], whole.rows)
    result.write(tmp_path / "split.csv")
    model = fit_table(tmp_path / "split.csv", model="monotone-table")["default"].model
    assert model.ap(aoi_s=0, volume_mb=0.08) == pytest.approx(0.75)
    files = "--detections", tmp_path / "d.csv", "--truth", tmp_path / "t.csv"
    said = cli("table", *files, "--distances-m", 30, "--out", tmp_path / "o.csv").out
    assert "30 to inf m 0.500" in said
    with pytest.warns(TampWarning, match="no true box lies within 30 m of the origin"):
        table(*[rows.assign(x=rows.x + 5e5) for rows in (found, truth)], distances_m=[30])
    with pytest.raises(InputError, match="distances_m: give distances of 0 m or more"):
        table(found, truth, distances_m=[-5])


def test_the_table_says_how_far_its_sequences_differ(table, cli, tmp_path):
    rng = np.random.default_rng(0)
    truth = pd.concat([boxes(["busy"], 20, speed_mps=0), boxes(["quiet"], 6)], ignore_index=True)
    found = truth.assign(x=truth.x + rng.normal(0, 0.7, 52), score=rng.integers(4, size=52))
    result = table(found, truth, [0, 0.3])
    own = [
        table(found[found.sequence == name], truth, [0.3]).rows["ap_50"][0]
        for name in ("quiet", "busy")
    ]
    expected = {"aoi_s": 0.3, "pooled": result.rows["ap_50"][1], "mean": np.mean(own)}
    expected |= {"lowest": own[0], "highest": own[1]}
    expected |= {"lowest_sequence": "quiet", "highest_sequence": "busy"}
    assert result.protocol["scenarios"]["default"]["sequence_ap_50"][1] == pytest.approx(expected)
    found.to_csv(tmp_path / "d.csv", index=False)
    files = "--detections", tmp_path / "d.csv", "--truth", tmp_path / "t.csv"
    said = cli("table", *files, "--aoi", "0,0.3", "--out", tmp_path / "o.csv").out
    assert f"{own[0]:.3f} (quiet) to {own[1]:.3f} (busy)" in said


@pytest.mark.parametrize("full_at", range(3))
def test_a_disk_that_fills_leaves_all_the_old_files(table, tmp_path, monkeypatch, full_at):
    rows, out = boxes("abcde"), tmp_path / "out"
    table(rows, rows, [0]).write(out / "t.csv")
    old, new = {path: path.read_bytes() for path in out.iterdir()}, table(rows, rows, [0.2])
    writer = [(pd.DataFrame, "to_csv"), (Path, "write_bytes"), (Path, "write_text")][full_at]
    monkeypatch.setattr(*writer, Mock(side_effect=OSError(errno.ENOSPC, "No space left")))
    with pytest.raises(OSError, match=r"No space left.*[/\\]t\."):
        new.write(out / "t.csv")
    assert len(old) == 3
    assert {path: path.read_bytes() for path in out.iterdir()} == old
