"""Resuming, extending and guarding a run folder."""

import errno
import gc
import json
import os
import shutil
import sys
import threading
import tracemalloc
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.data.benchmarks import RCOOPER
from tamp.perception import Engine, Level, ap_table, export_run, open_run
from tamp.perception.process_group import ProcessGroup
from tamp.perception.runs import filling, job, planning
from tamp.perception.runs.folder import write_lock
from tamp.perception.runs.manifest import read_manifest
from tamp.perception.runs.planning import Task, share_tasks
from tests.data.builders import START_S, convert_dataset, write_dataset
from tests.perception.stand_in import StandIn, contents, fill, opened

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


@pytest.fixture
def data(tmp_path):
    return write_dataset(tmp_path / "données 1")  # two sequences of four frames


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run [é]"


@pytest.fixture
def unbroken(data, tmp_path):
    return contents(fill(data, tmp_path / "unbroken").path)


def interrupt(data, run, after_frames, **options):
    def stop(count):
        if count == after_frames:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fill(data, run, detector=StandIn(stop), **options)


def frame_of(data, index):
    return opened(data).sequences[0].frames[index]


def files(run):
    return {
        path: path.read_bytes() for path in run.rglob("*") if path.suffix in (".json", ".parquet")
    }


def test_a_finished_run_is_left_alone(data, run):
    result = fill(data, run)
    assert (result.frames, result.complete, result.levels) == (8, True, (Level(0), Level(0.5)))
    before, detector = files(run), StandIn()
    assert fill(data, run, detector=detector) == result == open_run(run)
    assert (detector.prepared, files(run)) == (0, before)


def test_ctrl_c_loses_no_finished_frame(data, run, unbroken):
    interrupt(data, run, 3)
    assert (open_run(run).frames, open_run(run).missing_frames) == (3, 5)
    fill(data, run, detector=(detector := StandIn()))
    assert (len(detector.calls), contents(run)) == (5, unbroken)


def test_added_levels_sequences_and_frames_cost_only_themselves(data, run, unbroken):
    fill(opened(data, sequences=["11-12/seq-1"], max_frames=3), run, [0.5])
    fill(data, run, [0], detector=(detector := StandIn()))
    both, new = (Level(0), Level(0.5)), (Level(0),)
    assert detector.calls == [both] * 4 + [new] * 3 + [both]
    assert contents(run) == unbroken


def test_a_level_added_for_some_sequences_leaves_the_run_incomplete(data, run):
    fill(data, run)
    with pytest.warns(TampWarning, match="still incomplete: 6 frame"):
        assert not fill(opened(data, max_frames=2), run, [0.7]).complete
    assert fill(data, run, []).frames == 8


def test_chosen_thresholds_are_stored_and_never_chosen_again(data, run):
    interrupt(data, run, 0, thresholds=[])
    chosen, detector = open_run(run).levels, StandIn()
    result = fill(opened(data, sequences=["11-12/seq-1"]), run, [], detector=detector)
    assert (result.levels, len(chosen), detector.choices) == (chosen, 2, 0)
    assert result.complete  # the first selection had no results, so it binds nothing


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"checkpoint_sha256": "b" * 64}, "weights aaaaaaaaaaaa, not bbbbbbbbbbbb"),
        ({"receiver": "edge"}, "receiver ego, not edge"),
        ({"precision": "bf16"}, "precision fp32, not bf16"),
        ({"fast": True}, "fast False, not True"),
        ({"tf32": True}, "tf32"),
        ({"method": "late"}, "method where2comm, not late"),
        ({"plugin": "v2v4real"}, "plugin opencood, not v2v4real"),
        ({"no_fusion": True}, "no_fusion False, not True"),
        ({"benchmark": replace(RCOOPER, truth_range_m=(0, 0, 0, 9, 9, 9))}, "truth_range_m"),
        ({"keep_intensity": True}, "keep_intensity"),
        ({"network": {"nms_iou": 0.2}}, "nms_iou 0.15, not 0.2"),
    ],
)
def test_other_weights_or_settings_are_refused(data, run, change, message):
    interrupt(data, run, 2)
    before = files(run)
    with pytest.raises(InputError, match=message):
        fill(data, run, **change)
    assert files(run) == before


def test_a_run_that_failed_at_its_first_frame_takes_other_settings(data, run):
    interrupt(data, run, 0, precision="fp16")
    assert fill(data, run, [0.3], precision="bf16").levels == (Level(0.3),)
    assert read_manifest(run).settings.precision == "bf16"


@pytest.mark.parametrize("part", ["cloud", "label", "calibration", "lost frame"])
def test_changed_data_is_refused(data, run, part):
    fill(data, run)
    frame = frame_of(data, 2)
    if part == "cloud":  # one byte, and the same size
        content = bytearray(frame.cloud_paths[1].read_bytes())
        content[-40] ^= 1
        frame.cloud_paths[1].write_bytes(content)
    elif part == "label":
        frame.label_paths[0].write_text("[]")
    elif part == "calibration":
        path = data / "calib" / "lidar2world" / "12.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"translation": [3e3, -2e3, 9]}))
    else:
        for path in (*frame.cloud_paths, *frame.label_paths):
            path.unlink()
    with pytest.raises(InputError, match=r"has changed since|has none at that time"):
        fill(data, run, [0.7])


@pytest.mark.parametrize("frame_rate_hz", [1, 6, 10])
def test_another_frame_rate_is_refused(data, run, tmp_path, frame_rate_hz):
    converted = convert_dataset(data, tmp_path / "converted")
    interrupt(converted, run, 2)
    with pytest.raises(InputError, match=r"frame rate|has changed"):
        fill(opened(converted, frame_rate_hz=frame_rate_hz), run)


def test_a_copy_of_the_data_and_of_the_run_resumes(data, run, unbroken, tmp_path):
    interrupt(data, run, 5)
    data = shutil.copytree(data, tmp_path / "copy", copy_function=shutil.copyfile)
    run = shutil.copytree(run, tmp_path / "moved")
    for folder in (run / "results").iterdir():
        (folder / "._0.000-1.parquet").write_text("what macOS leaves on a USB disk")
    assert contents(fill(data, run).path) == unbroken


def test_pooling_keeps_who_took_part_in_a_frame_that_a_later_run_lacks(data, run, tmp_path):
    class Total(StandIn):
        """Gives the frame's bytes as one number, which tells nothing of the sensors."""

        def _at(self, *arguments):
            return replace(super()._at(*arguments), sensor_bytes=(100,))

    fill(data, run, detector=Total())
    interrupt(data, tmp_path / "begun", 0)
    table = ap_table([run, tmp_path / "begun"], aoi_s=[0])
    assert table.protocol["scenarios"]["corridor"]["mean_senders"] == 1


def test_synthetic_and_real_data_do_not_share_a_run(data, run):
    fill(opened(data, sequences=["11-12/seq-0"]), run)
    (data / "synthetic.json").write_text("{}")
    with pytest.raises(InputError, match="both synthetic and real"):
        fill(opened(data, sequences=["11-12/seq-1"]), run)


@pytest.mark.parametrize("rank", [0, 3])
def test_a_second_writer_is_refused_while_any_worker_lives(data, run, rank):
    with write_lock(run, rank), pytest.raises(InputError, match="another process is writing"):
        fill(data, run)
    assert fill(data, run).complete


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_a_file_system_without_locks_works_and_says_so(data, run, unbroken, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    interrupt(data, run, 3)
    with pytest.warns(TampWarning, match=f"no locks .{os.strerror(code)}"):
        fill(data, run)
    assert contents(run) == unbroken


def test_each_pass_records_its_engine_even_if_it_is_interrupted(data, run):
    interrupt(data, run, 3)
    detector = StandIn(lambda count: setattr(detector, "engine", engines[min(count, 2)]))
    engines = [Engine.AUTO, Engine.DENSE, Engine.SPARSE]
    assert fill(data, run, detector=detector).complete
    assert [one.engines for one in read_manifest(run).passes] == [("sparse",), ("dense", "sparse")]


def test_labels_that_lose_their_ids_in_a_later_sequence_are_noted(data, run):
    for path in data.glob("label/*/*/seq-1/*.json"):
        path.write_text(
            json.dumps([one | {"track_id": -1} for one in json.loads(path.read_text())])
        )
    with pytest.warns(TampWarning, match="32 labels have no usable track id"):
        fill(data, run)
    assert "linked by position" in read_manifest(run).passes[0].notes[-1]


def test_a_worker_refuses_other_settings_and_a_folder_that_is_not_shared(data, run, monkeypatch):
    manifest = read_manifest(fill(data, run).path)
    monkeypatch.setattr(filling, "SHARED_FOLDER_PATIENCE_S", 0)
    monkeypatch.setattr(ProcessGroup, "on_rank_0", lambda self, work: (manifest, [[], []]))
    monkeypatch.setattr(ProcessGroup, "on_every_rank", lambda self, work: work())
    with pytest.raises(InputError, match="worker 1 differs from the first"):
        fill(data, run, group=ProcessGroup(1, 2), fast=True)
    with pytest.raises(InputError, match="file system that all hosts share"):
        fill(data, run / "elsewhere", group=ProcessGroup(1, 2))


def test_workers_get_whole_sequences_and_equal_loads(data, run):
    manifest = read_manifest(fill(data, run).path)
    lengths = {"a": 3, "b": 9, "c": 4, "d": 2}
    planned = [manifest.sequences[0].model_copy(update={"name": name}) for name in lengths]
    tasks = [Task(name, time, ()) for name, length in lengths.items() for time in range(length)]
    shares = share_tasks(tasks, manifest.model_copy(update={"sequences": planned}), 2)
    assert ["".join(task.sequence for task in share) for share in shares] == ["b" * 9, "aaaccccdd"]


def test_table_and_export_refuse_an_incomplete_run_unless_asked(data, run, tmp_path):
    interrupt(data, run, 5)
    with pytest.raises(InputError, match=r"incomplete: 3 of 8 .*--allow-incomplete"):
        ap_table(run)
    with pytest.raises(InputError, match="incomplete"):
        export_run(run, tmp_path / "out.csv")
    assert not (tmp_path / "out.csv").exists()
    interrupt(data, run, 0, thresholds=[0.7])
    with pytest.warns(TampWarning, match=r"incomplete.*1 level\(s\) have none"):
        table = ap_table(run, aoi_s=[0], allow_incomplete=True)
    assert table.rows[["threshold", "frames"]].values.tolist() == [[0, 5], [0.5, 5]]
    assert table.protocol["scenarios"]["corridor"]["complete"] is False


def test_a_run_without_results_gives_no_table(data, run):
    interrupt(data, run, 0)
    with pytest.raises(InputError, match="no frame is finished"):
        ap_table(run, allow_incomplete=True)


@pytest.mark.parametrize("paths", ["cloud_paths", "label_paths"])
def test_an_unreadable_frame_stops_the_run_or_is_skipped_until_repaired(data, run, unbroken, paths):
    path = getattr(frame_of(data, 2), paths)[1]
    whole = path.read_bytes()
    path.write_bytes(whole[:-30])
    with pytest.raises(InputError, match=rf"{path.name}.*--skip-unreadable"):
        fill(data, run)
    assert open_run(run).frames == 2

    with pytest.warns(TampWarning, match=f"skipped 11-12/seq-0 at 1700000000.600 s.*{path.name}"):
        result = fill(data, run, skip_unreadable=True)
    assert (result.complete, result.frames) == (True, 7)
    assert [frame.time_s for frame in result.skipped] == [START_S + 0.6]
    with pytest.warns(TampWarning, match=r"1 unreadable frame\(s\) were skipped"):
        table = ap_table(run, aoi_s=[0])
    assert set(table.rows["frames"]) == {7}
    assert path.name in table.protocol["scenarios"]["corridor"]["skipped_frames"][0]["cause"]

    path.write_bytes(whole)
    assert not fill(data, run).skipped
    assert contents(run) == unbroken


def test_an_unreadable_frame_may_be_deleted_instead(data, run):
    frame = frame_of(data, 1)
    frame.cloud_paths[0].write_text("cut off")
    with pytest.raises(InputError, match="skip-unreadable"):
        fill(data, run)
    frame.cloud_paths[0].unlink()
    with pytest.warns(TampWarning, match=r"1 unfinished frame\(s\) .* leave the run"):
        result = fill(data, run)
    assert (result.complete, result.frames) == (True, 7)


@pytest.mark.parametrize("thresholds", [[], [0]])
def test_skipping_every_frame_is_an_error(data, run, thresholds):
    for path in data.rglob("*.pcd"):
        path.write_text("")
    with pytest.raises(InputError, match=r"no frame can be read|none of its 8 frames"):
        fill(data, run, thresholds, skip_unreadable=True)


def test_a_disk_that_fills_up_in_any_write_loses_nothing(data, tmp_path, unbroken, monkeypatch):
    sync = os.fsync
    for room in range(0, 8, 2):  # each file is synced, and then its folder
        run, syncs = tmp_path / str(room), []

        def full(descriptor, room=room, syncs=syncs):
            syncs.append(sync(descriptor))
            if len(syncs) > room:
                os.ftruncate(descriptor, 10)
                raise OSError(errno.ENOSPC, "No space left on device")

        with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as error:
            patch.setattr(os, "fsync", full)
            fill(data, run)
        assert str(run) in error.value.filename
        assert contents(fill(data, run).path) == unbroken


@pytest.mark.parametrize("damage", ["cut off", "one bit"])
def test_a_damaged_file_is_named_and_can_be_redone(data, run, unbroken, damage):
    fill(data, run)
    path = min(run.rglob("*.parquet"))
    content = bytearray(path.read_bytes())
    x_m = next(values[0][0][0] for key, values in contents(run).items() if key[2] != "truth")
    content[content.index(np.float64(x_m).tobytes()[3:6])] ^= 1
    path.write_bytes(content[:100] if damage == "cut off" else content)
    with pytest.raises(InputError, match=f"{path.name}: damaged.*delete this file"):
        contents(run)
    path.unlink()
    assert contents(fill(data, run).path) == unbroken


def test_results_without_their_manifest_are_not_adopted(data, run):
    fill(data, run)
    (run / "run.json").unlink()
    with pytest.raises(InputError, match="holds results but no"):
        fill(data, run)


def test_the_next_frame_is_read_while_this_one_is_detected(data, run):
    class Waiting(StandIn):
        def prepare(self, points, poses):
            prepared = super().prepare(points)
            ready.release()
            return prepared

    def wait_for_next(count):
        for _ in range(2 if count == 0 else int(count < 7)):
            assert ready.acquire(timeout=60)
        ahead.append(detector.prepared - count - 1)

    ready, ahead, detector = threading.Semaphore(0), [], Waiting(wait_for_next)
    fill(data, run, detector=detector)
    assert ahead == [1] * 7 + [0]


def test_work_and_memory_per_frame_stay_flat_over_3000_frames(data, run, monkeypatch):
    dataset, frame = opened(data), frame_of(data, 0)
    frames = tuple(replace(frame, time_s=index / 3) for index in range(3300))
    dataset = replace(dataset, sequences=(replace(dataset.sequences[0], frames=frames),))
    points, truth, poses = frame.load_points(), frame.load_truth(), frame.receiver_from_sensor()
    monkeypatch.setattr(type(frame), "receiver_from_sensor", lambda self: poses)
    for module in (job, planning):
        monkeypatch.setattr(module, "stamp", lambda frame: "same")
    monkeypatch.setattr(type(frame), "taking_part", lambda self: (0, 1))
    monkeypatch.setattr(type(frame), "load_points", lambda self: [one.copy() for one in points])
    monkeypatch.setattr(type(frame), "load_truth", lambda self: truth)
    for module in (job, planning):
        monkeypatch.setattr(module, "digest", lambda frame: "same")
    clock = SimpleNamespace(monotonic=lambda: len(detector.calls))  # a frame a second
    monkeypatch.setattr(filling, "time", clock)
    monkeypatch.setattr(filling, "SAVE_EVERY_S", 128)
    window = 2 * filling.SAVE_EVERY_S
    early, late = 1 + window, 1 + 11 * window
    calls, held_bytes = dict.fromkeys([early, late], 0), {}

    def watch(count):
        detector.calls[-1:] = [None] * bool(count)  # or the stand-in would be the one that grows

        def count_call(*_):
            calls[count] += 1

        if count in calls:
            gc.collect()
            held_bytes[count] = tracemalloc.get_traced_memory()[0]
            sys.setprofile(count_call)
        elif count - window in calls:
            sys.setprofile(None)

    detector = StandIn(watch)
    tracemalloc.start()
    try:
        assert fill(dataset, run, detector=detector).frames == 3300
    finally:
        sys.setprofile(None)
        tracemalloc.stop()
    assert calls[late] == pytest.approx(calls[early], rel=0.15)
    # Keeping one frame's results would take over 1,000 bytes, and its points 15,000.
    assert (held_bytes[late] - held_bytes[early]) / (late - early) < 100
    sizes = sorted(path.stat().st_size for path in Path(run).rglob("*.parquet"))
    assert len(sizes) == 27
    assert sizes[-1] < 1.1 * sizes[2]  # no file repeats what came before
