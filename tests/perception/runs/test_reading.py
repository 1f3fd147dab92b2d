"""Frames read in other processes."""

import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tamp import InputError, TampWarning
from tamp._errors import warn
from tamp.perception.read_ahead import read_ahead
from tamp.perception.runs import filling
from tamp.perception.runs.folder import write_lock
from tests.perception.stand_in import contents, fill, job, opened


@pytest.fixture
def data(tmp_path):
    from tests.data.builders import write_dataset  # slow, and the children import this file

    return write_dataset(tmp_path / "données")


@pytest.mark.filterwarnings("error:frames cannot be read")
def test_processes_store_what_a_thread_does_and_none_outlives_an_error(data, tmp_path):
    before = set(multiprocessing.active_children())
    path = opened(data).sequences[1].frames[1].cloud_paths[1]
    path.write_text("cut off")
    for readers in (0, 2):
        with pytest.raises(InputError, match=rf"{path.name}.*--skip-unreadable"):
            fill(data, tmp_path / str(readers), readers=readers)
    assert contents(tmp_path / "2") == contents(tmp_path / "0")
    assert len(contents(tmp_path / "2")) == 5 * 3
    assert set(multiprocessing.active_children()) <= before


def noisy(frame):
    warn("from over there")
    return frame.time_s, os.getpid(), bytes(2**21)  # more than a pipe holds


@pytest.mark.filterwarnings("ignore:from over there")
def test_a_process_passes_warnings_on_and_a_thread_takes_over_if_it_dies(data):
    frames = opened(data).sequences[0].frames * 3
    results = read_ahead(noisy, frames, lambda read: read, 1)
    with pytest.warns(TampWarning, match="from over there"):
        found = [next(results)]
    assert found[0][1] != os.getpid()
    with pytest.warns(TampWarning, match="a thread takes over"):
        os.kill(found[0][1], 9)
        found += results
    assert [inputs[0] for inputs in found] == [frame.time_s for frame in frames]


def read_and_wait(data, run):
    with write_lock(Path(run), 0):
        results = read_ahead(noisy, opened(data).sequences[0].frames, lambda read: read[1], 1)
        print(next(results), flush=True)
        time.sleep(60)


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except (FileNotFoundError, ProcessLookupError):
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_reading_process_holds_no_lock_and_ends_with_a_killed_parent(data, tmp_path):
    call = f"import sys, {__name__} as this; this.read_and_wait(*sys.argv[1:])"
    with subprocess.Popen(
        [sys.executable, "-c", call, data, tmp_path / "run"],
        cwd=Path(__file__).parents[3],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    ) as parent:
        try:
            reader = int(parent.stdout.readline())
            assert is_running(reader)
            opened_files = [path.resolve() for path in Path(f"/proc/{reader}/fd").iterdir()]
            assert not any(path.suffix == ".lock" for path in opened_files)
        finally:
            parent.kill()
    deadline_s = time.monotonic() + 20
    while is_running(reader) and time.monotonic() < deadline_s:
        time.sleep(0.05)
    assert not is_running(reader)


@pytest.mark.parametrize(
    ("device", "cores", "frames", "readers"),
    [("cpu", 64, 999, 0), ("cuda", 64, 999, 8), ("cuda", 4, 999, 3), ("cuda", 1, 999, 0)],
)
def test_readers_fit_the_cores_that_are_spare(
    data, tmp_path, monkeypatch, device, cores, frames, readers
):
    monkeypatch.setattr(filling, "spare_cores", lambda: cores)
    assert filling._readers(job(data, tmp_path, device=device), frames) == readers
