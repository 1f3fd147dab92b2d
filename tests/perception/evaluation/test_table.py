"""Tables and exports of run folders, and the files they are kept in."""

import hashlib
import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning, perception
from tamp.perception import ap_table, ap_table_from_boxes, export_run, open_run
from tests.data.builders import write_dataset
from tests.perception.stand_in import StandIn, fill, opened

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

FORMATS = Path(__file__).parents[2] / "fixtures" / "formats"
TENTHS_S = [step / 10 for step in range(11)]
LEVELS = {"thresholds": [0, 0.5, 1], "volumes_mb": [1]}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = write_dataset(tmp_path_factory.mktemp("data"), sequences=5, frames=5)
    return write_dataset(root, scenes=["1-2-3-4"], sequences=1, frames=5)


@pytest.fixture(scope="module")
def run(data, tmp_path_factory):
    return fill(data, tmp_path_factory.mktemp("run"), **LEVELS).path


def part(data, run, *sequences, **options):
    return fill(opened(data, sequences=sequences), run, **LEVELS | options)


def test_one_row_per_scenario_level_and_age(run):
    rows = ap_table(run, aoi_s=TENTHS_S).rows
    assert ",".join(rows.columns[:8]) == (
        "scenario,threshold,volume_bytes,aoi_s,ap_30,ap_50,ap_70,frames"
    )
    assert rows["scenario"].tolist() == ["corridor"] * 44 + ["intersection"] * 44
    full = rows[:11].set_index("aoi_s")
    assert set(TENTHS_S) < set(ap_table(run).rows["aoi_s"])
    assert full["frames"].tolist() == [25] + [20] * 3 + [15] * 3 + [10] * 4
    assert set(full["volume_bytes"]) == {400}
    # Cars are 4.2 m long and move at 5 m/s, so IoU falls below 0.5 after 0.28 s.
    assert full["ap_50"][:0.2].tolist() == [1, 1, 1]
    assert full["ap_50"][0.3:].max() <= 0.25
    assert rows.query("threshold == 1")[["volume_bytes", "ap_30"]].eq(0).all(axis=None)


def test_a_target_volume_shows_the_median_of_its_frames_thresholds(run, tmp_path):
    export_run(run, tmp_path / "d.csv", scenario="corridor")
    frames = pd.read_csv(tmp_path / "d.csv").query("target_volume_mb == 1")
    frames = frames.drop_duplicates(["sequence", "time_s"])
    [row] = ap_table(run, aoi_s=[0], scenario="corridor").rows.dropna().itertuples()
    assert frames["threshold"].nunique() == 25
    assert row.threshold == pytest.approx(frames["threshold"].median())
    assert row.volume_bytes == pytest.approx(frames["volume_bytes"].mean())
    assert frames["sensor_bytes"].tolist() == [f"0 {sent}" for sent in frames["volume_bytes"]]


@pytest.mark.parametrize("ranking", ["global", "frame"])
def test_the_exported_files_give_the_runs_own_table(run, tmp_path, ranking):
    count = export_run(run, tmp_path / "d.csv", truth_out=tmp_path / "t.csv")
    found = pd.read_csv(tmp_path / "d.csv")
    assert ",".join(found.columns[:12]) == (
        "sequence,time_s,x,y,z,l,w,h,yaw,score,threshold,volume_bytes"
    )
    assert count == found["score"].count()
    assert found.query("threshold == 1")["x"].isna().tolist() == [True] * 30
    options = {"ranking": ranking, "aoi_s": TENTHS_S}
    again = ap_table_from_boxes(tmp_path / "d.csv", tmp_path / "t.csv", **options)
    pd.testing.assert_frame_equal(again.rows, ap_table(run, **options).rows)
    assert [facts["sensors"] for facts in again.protocol["scenarios"].values()] == [2, 4]


def test_names_stay_text_and_synthetic_stays_said(data, tmp_path, cli):
    dataset, name = opened(data), '=SUM(1,2) "é"/..'
    renamed = (replace(dataset.sequences[0], name=name),)
    fill(replace(dataset, sequences=renamed, synthetic=True), tmp_path / "run")
    files = ("--out", tmp_path / "d.csv", "--truth-out", tmp_path / "t.csv")
    assert cli("export", tmp_path / "run", *files).code == 0
    assert set(pd.read_csv(tmp_path / "d.csv")["sequence"]) == {f"'{name}"}
    assert ap_table_from_boxes(tmp_path / "d.csv", tmp_path / "t.csv").protocol["synthetic"]
    assert "(synthetic)" in cli("table", tmp_path / "run", "--out", tmp_path / "table.csv").out


def test_side_files_carry_the_protocol_and_the_resamples(run, tmp_path):
    with pytest.warns(
        TampWarning, match=r"intersection: no intervals: 1 sequence\(s\) are too few"
    ):
        ap_table(run, aoi_s=[0], labels="later", resamples=50).write(tmp_path / "t.csv")
    protocol = json.loads((tmp_path / "t.protocol.json").read_text())
    for key, name in (("csv_sha256", "t.csv"), ("resamples_sha256", "t.resamples.parquet")):
        assert protocol[key] == hashlib.sha256((tmp_path / name).read_bytes()).hexdigest()
    assert (protocol["labels"], protocol["ranking"]) == ("later", "global")
    expected = {"checkpoint_sha256": "a" * 64, "receiver": "ego", "bytes_per_cell": 100}
    expected |= {"sensors": 2, "sequences": 5, "resamples": 50}
    assert protocol["scenarios"]["corridor"].items() >= expected.items()
    assert any("too few" in note for note in protocol["notes"])

    rows, drawn = pd.read_csv(tmp_path / "t.csv"), pd.read_parquet(tmp_path / "t.resamples.parquet")
    assert rows["ap_50_low"].notna().tolist() == [True] * 4 + [False] * 4
    assert drawn.groupby("row").size().to_dict() == dict.fromkeys(range(4), 50)
    half = drawn.query("row == 1")
    assert rows.loc[1, "ap_50_low"] < half["ap_50"].mean() < rows.loc[1, "ap_50_high"]
    # The stand-in pays 100 bytes for each of 4 vehicles that it finds, so a draw moves both alike.
    np.testing.assert_allclose(half["volume_bytes"], 400 * half["ap_50"])
    assert half["ap_50"].nunique() > 3

    ap_table(run, aoi_s=[0], resamples=0).write(tmp_path / "t.csv")
    assert not (tmp_path / "t.resamples.parquet").exists()


def test_runs_pool_by_sequence_and_by_level_and_overlap_counts_once(data, run, tmp_path):
    parts = [
        part(data, tmp_path / "a", "11-12/seq-4", "11-12/seq-1"),
        part(data, tmp_path / "b", "11-12", thresholds=[0, 1]),
        part(data, tmp_path / "c", "11-12", thresholds=[0.5], volumes_mb=[]),
        part(data, tmp_path / "d", "1-2-3-4", checkpoint_sha256="b" * 64),
    ]
    pooled = ap_table([*parts, parts[0]])
    assert pooled.rows.equals(ap_table(run).rows)
    assert pooled.protocol["scenarios"]["intersection"]["checkpoint_sha256"] == "b" * 64
    with pytest.raises(InputError, match="the runs have different levels"):
        ap_table(parts[:2])


def test_runs_that_do_not_belong_together_are_refused(data, run, tmp_path):
    other_data = write_dataset(tmp_path / "other", sequences=1, frames=5, seed=1)
    other_times = write_dataset(tmp_path / "later", sequences=1, frames=6)
    min(other_times.rglob("*.pcd")).unlink()
    synthetic = shutil.copytree(data, tmp_path / "synthetic")
    (synthetic / "synthetic.json").write_text("{}")
    for number, (source, settings, cause) in enumerate(
        [
            (data, {"checkpoint_sha256": "b" * 64}, "made with weights bbbbbbbbbbbb"),
            (data, {"receiver": "edge"}, "made with receiver edge, not ego"),
            (other_data, {}, "different data for 11-12/seq-0"),
            (other_times, {}, "different frames"),
            (synthetic, {}, "one is synthetic"),
        ]
    ):
        other = part(source, tmp_path / str(number), "11-12/seq-0", **settings)
        with pytest.raises(InputError, match=f"cannot be pooled.*{cause}"):
            ap_table([run, other])


def test_truth_beyond_the_detectors_reach_is_counted_and_reported(data, tmp_path):
    # Lanes are at y = ±1.75 and ±5.25 m, and cars are 4.2 m long.
    narrow = part(data, tmp_path / "a", "11-12/seq-0", range_m=(-50, -50, -11, 50, 3, 0))
    with pytest.warns(TampWarning, match=r"5 of 20 true boxes \(25.0%\).*5 outside its range"):
        truth = ap_table(narrow).protocol["scenarios"]["corridor"]["truth"]
    assert truth == {"boxes": 20, "beyond_reach": 5, "out_of_range": 5, "too_large": 0}
    for top_m, outside in ((-5, 0), (-5.6, 20)):  # the road is at -5.5 m
        low = part(
            data, tmp_path / str(top_m), "11-12/seq-0", range_m=(-50, -50, -8, 50, 50, top_m)
        )
        assert ap_table(low).protocol["scenarios"]["corridor"]["truth"]["out_of_range"] == outside
    with pytest.warns(TampWarning, match="0 outside its range, and 20 larger than the 4 m"):
        ap_table(part(data, tmp_path / "b", "11-12/seq-0", max_extent_m=4.0))


def test_the_share_of_labels_that_the_truth_range_drops_is_said(data, tmp_path, cli):
    fill(opened(data, sequences=["11-12/seq-0"], truth_range_m=(-99, -99, -9, 99, 3, 0)), tmp_path)
    for command in ("table", "export"):
        said = cli(command, tmp_path, "--out", tmp_path / "t.csv").err
        assert "corridor: 5 of 20 labelled boxes (25%) are dropped" in said
    assert ap_table(tmp_path).protocol["scenarios"]["corridor"]["truth_dropped_share"] == 0.25


def test_what_was_said_of_the_dataset_reaches_the_protocol(data, tmp_path):
    dataset = opened(data, sequences=["11-12/seq-0"])
    note = "14 of 48 corridor validation sequences are present"
    fill(replace(dataset, notes=(note,)), tmp_path, [0])
    with pytest.warns(TampWarning, match=note):
        assert note in ap_table(tmp_path).protocol["notes"]
    fill(dataset, tmp_path, [0, 0.5])
    earlier = f"{tmp_path}, in an earlier pass of `tamp infer`: {note}"
    assert earlier in ap_table(tmp_path).protocol["notes"]


def test_a_method_with_one_volume_has_a_row_an_age_and_shares_no_table(data, run, tmp_path):
    late = {"method": "late", "one_volume": True, "bytes_per_cell": None, "range_m": None}
    late |= {"thresholds": [0], "volumes_mb": []}
    table = ap_table(part(data, tmp_path / "late", "1-2-3-4", **late), aoi_s=[0, 0.3])
    assert table.rows[["threshold", "aoi_s"]].values.tolist() == [[0, 0], [0, 0.3]]
    facts = table.protocol["scenarios"]["intersection"]
    assert (facts["method"], facts["one_volume"], facts["mean_senders"]) == ("late", True, 3)
    with pytest.raises(InputError, match=r"method late, not where2comm.*`tamp compare`"):
        ap_table([run, tmp_path / "late"])
    alone = part(data, tmp_path / "alone", "11-12/seq-0", **late | {"no_fusion": True})
    with pytest.raises(InputError, match=r"is of late with no fusion and .*`tamp compare`"):
        ap_table([alone, tmp_path / "late"])


def test_the_digest_of_the_truth_tells_truths_apart_and_not_their_sources(run, table, tmp_path):
    def digest(result):
        return result.protocol["scenarios"]["corridor"]["truth_sha256"]

    export_run(run, tmp_path / "a.csv", truth_out=tmp_path / "b.csv", scenario="corridor")
    found, truth = pd.read_csv(tmp_path / "a.csv"), pd.read_csv(tmp_path / "b.csv")
    own = digest(ap_table(run, aoi_s=[0], scenario="corridor"))
    assert digest(table(found, truth[::-1].assign(track_id=truth.track_id + 5))) == own
    assert own not in {digest(table(found, other)) for other in (truth[1:], truth.assign(h=1))}


def test_a_released_runs_protocol_says_how_its_volume_was_counted():
    protocol = ap_table(FORMATS / "run-v1", aoi_s=[0]).protocol
    facts = protocol["scenarios"]["corridor"]
    assert facts["volume_counting"]["formula"].startswith("volume_bytes = bytes_per_cell x")
    assert facts["volume_counting"]["bytes_per_cell"] == facts["bytes_per_cell"]
    assert facts["mean_senders"] == facts["sensors"] - 1
    assert "log2(volume_bytes / mean_senders)" in protocol["volume"]["log2"]


def test_a_run_whose_detections_match_nothing_warns(data, run, tmp_path):
    with pytest.warns(TampWarning, match="frame mismatch"):
        ap_table(part(data, tmp_path, "11-12/seq-0", detector=StandIn(shift_m=30)))
    assert not any("mismatch" in note for note in ap_table(run).protocol["notes"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--aoi", "-0.1"], "is no age"),
        (["--aoi", "0,9"], "no frame can serve the age 9 s"),
        (["--aoi", "soon"], "not a number"),
        (["--labels", "late"], "not one of earlier, later"),
        (["--ranking", "best"], "not one of global, frame"),
        (["--scenario", "coridor"], "did you mean 'corridor'"),
        (["--resamples", "3"], "neither 0 nor"),
        (["--truth", "t.csv"], "either run folders, or both"),
        (["nowhere"], "nowhere: no such run folder"),
    ],
)
def test_bad_options_exit_2_and_write_nothing(cli, run, tmp_path, arguments, message):
    result = cli("table", run, "--out", tmp_path / "t.csv", *arguments)
    assert (result.code, list(tmp_path.iterdir())) == (2, [])
    assert message in result.err


def test_table_and_export_never_import_torch(data, run, tmp_path):
    code = f"""
import contextlib, sys
from tamp.cli import main
from tests.perception.stand_in import fill
for _ in range(2):
    fill({str(data)!r}, "run")
assert "matplotlib" not in sys.modules
for arguments in (
    "export run --out d.csv --truth-out t.csv",
    "table run --aoi 0,0.3 --out a.csv",
    "table --detections d.csv --truth t.csv --aoi 0,0.3 --out b.csv",
):
    with contextlib.suppress(SystemExit):
        main(arguments.split())
assert "torch" not in sys.modules
"""
    path = f"import sys; sys.path.insert(0, {str(Path(__file__).parents[3])!r})"
    subprocess.run([sys.executable, "-c", path + code], cwd=tmp_path, check=True)
    assert (tmp_path / "a.csv").read_text() == (tmp_path / "b.csv").read_text()


def test_every_export_exists():
    assert all(getattr(perception, name).__doc__ for name in perception.__all__)


def test_a_version_1_run_still_gives_its_version_1_table(tmp_path):
    assert open_run(FORMATS / "run-v1").complete
    ap_table(FORMATS / "run-v1", aoi_s=[0, 0.3], resamples=20).write(tmp_path / "t.csv")
    for read, suffix in ((pd.read_csv, ".csv"), (pd.read_parquet, ".resamples.parquet")):
        kept, new = read(FORMATS / f"run-v1-table{suffix}"), read(tmp_path / f"t{suffix}")
        assert set(kept.columns) <= set(new.columns)
        assert len(kept) == len(new)
    same = ["threshold", "volume_bytes", "aoi_s", "ap_30", "ap_50", "ap_70", "frames"]
    kept, new = pd.read_csv(FORMATS / "run-v1-table.csv"), pd.read_csv(tmp_path / "t.csv")
    pd.testing.assert_frame_equal(kept[same], new[same])
    kept = json.loads((FORMATS / "run-v1-table.protocol.json").read_text())
    new = json.loads((tmp_path / "t.protocol.json").read_text())
    assert kept.keys() <= new.keys()
    kept, new = kept["scenarios"]["corridor"], new["scenarios"]["corridor"]
    for old_pass, new_pass in zip(kept.pop("inference"), new["inference"], strict=True):
        assert old_pass.items() <= new_pass.items()
    assert kept.items() <= new.items()


def test_a_newer_run_is_refused_by_name(data, tmp_path):
    run = shutil.copytree(FORMATS / "run-v1", tmp_path / "run")
    manifest = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(manifest | {"version": 99}))
    for use in (open_run, ap_table, lambda run: fill(data, run)):
        with pytest.raises(InputError, match="tamp-run version 99 is newer"):
            use(run)
