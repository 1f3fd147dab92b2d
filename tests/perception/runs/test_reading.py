"""Frames read in other processes."""

import subprocess

import pytest

from tamp import InputError, TampWarning
from tamp._errors import warn
from tamp.perception.runs import detecting
from tamp.perception.runs.reading import read_ahead
from tests.data.builders import write_dataset
from tests.perception.stand_in import contents, fill, job, opened


@pytest.fixture
def data(tmp_path):
    return write_dataset(tmp_path / "données")


@pytest.fixture
def children(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(
        subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1]
    )
    return started


@pytest.mark.filterwarnings("error:a process that reads")
def test_processes_store_what_a_thread_does_and_none_outlives_an_error(data, tmp_path, children):
    path = opened(data).sequences[1].frames[1].cloud_paths[1]
    path.write_text("cut off")
    for readers in (0, 2):
        with pytest.raises(InputError, match=rf"{path.name}.*--skip-unreadable"):
            fill(data, tmp_path / str(readers), readers=readers)
    assert contents(tmp_path / "2") == contents(tmp_path / "0")
    assert len(contents(tmp_path / "2")) == 5 * 3
    assert [child.poll() is not None for child in children] == [True, True]


def noisy(frame):
    print("not a result")
    warn("once is enough")
    return frame.time_s, bytes(2**21)  # more than the pipe holds


def test_a_process_passes_warnings_on_and_a_thread_takes_over_if_it_dies(data, children):
    frames = opened(data).sequences[0].frames * 2
    results = read_ahead([(frame, noisy) for frame in frames], lambda one: one.inputs[0], 1)
    with pytest.warns(TampWarning) as caught:
        times_s = [next(results) for _ in range(3)]
    assert [str(one.message) for one in caught] == ["once is enough"]
    children[0].kill()
    with pytest.warns(TampWarning) as caught:
        times_s += results
    assert any("a thread takes over" in str(one.message) for one in caught)
    assert times_s == [frame.time_s for frame in frames]


@pytest.mark.parametrize(
    ("device", "cores", "frames", "readers"),
    [("cpu", 64, 999, 0), ("cuda", 64, 999, 8), ("cuda", 4, 999, 3), ("cuda", 1, 999, 0)],
)
def test_readers_fit_the_cores_that_are_spare(
    data, tmp_path, monkeypatch, device, cores, frames, readers
):
    monkeypatch.setattr(detecting, "spare_cores", lambda: cores)
    assert detecting._readers(job(data, tmp_path, device=device), frames) == readers
