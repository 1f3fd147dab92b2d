"""Processes that read training frames need neither shared memory nor a guard in the script."""

import errno
import os
import subprocess
import sys
from importlib import import_module

import pytest
import torch

from tamp import TampWarning
from tamp.perception.read_ahead import read_ahead

UNGUARDED = """
import multiprocessing, sys, warnings
from tamp import TampWarning
from tamp.perception import train

multiprocessing.set_start_method("forkserver", force=True)
warnings.simplefilter("error", TampWarning)
print("started")
train(sys.argv[1], "out", network=sys.argv[2], epochs=1, validation_frames=0, workers=1)
"""


@pytest.mark.exhaustive  # the process imports torch
def test_tensors_come_from_another_process_without_shared_memory(recwarn):
    [tensor] = read_ahead(torch.ones, [2**20], lambda found: found, 1)
    assert tensor.sum() == 2**20 and not tensor.is_shared() and not recwarn.list


def test_with_no_room_even_for_a_lock_a_thread_reads(monkeypatch):
    def full(*_, **__):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(
        import_module("joblib.externals.loky.backend.synchronize"), "_SemLock", full
    )
    with pytest.warns(TampWarning, match="a thread takes over"):
        assert list(read_ahead(abs, [-1, -2, 3], str, 2)) == ["1", "2", "3"]


@pytest.mark.exhaustive
def test_a_script_with_no_main_guard_trains_under_forkserver(scenes, network, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    command = [sys.executable, "script.py", scenes, network]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "started\n"), done.stderr
    assert (tmp_path / "out" / "weights.safetensors").exists()
