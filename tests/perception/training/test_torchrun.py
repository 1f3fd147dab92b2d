import inspect
import os
import socket
import subprocess
import sys

import pytest
import torch

from tamp import InputError
from tamp.cli.train import command
from tamp.perception.process_group import join_process_group
from tamp.perception.training import train
from tamp.perception.training.folder import STATE, read_state

SECOND_WORKER_IS_KILLED = """
import os, signal
from tamp.cli import main
from tamp.perception.training.learner import Learner

step = Learner.step

def step_or_die(self, index, samples):
    if index == 2 and os.environ["RANK"] == "1":
        os.kill(os.getpid(), signal.SIGKILL)
    return step(self, index, samples)

Learner.step = step_or_die
main()
"""

SECOND_WORKER_HAS_NO_ROOM = """
import itertools, os
from tamp.cli import main
from tamp.perception.training import learner

frame_loss, calls = learner.frame_loss, itertools.count()

def loss_or_no_room(*arguments, **options):
    if next(calls) == 2 and os.environ["RANK"] == "1":
        raise MemoryError
    return frame_loss(*arguments, **options)

learner.frame_loss = loss_or_no_room
main()
"""


def torchrun(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", f"--master-port={port}"]
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return subprocess.run(
        [*launcher, *map(str, arguments)],
        env={**os.environ, "OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback},
        capture_output=True,
        text=True,
        timeout=600,
    )


@pytest.mark.parametrize("kill", [True, pytest.param(False, marks=pytest.mark.exhaustive)])
def test_two_processes_equal_one_even_if_one_is_killed(scenes, network, tmp_path, kill):
    # Steps of seven frames and of one: uneven shares, and a process with nothing to do.
    alone = train(scenes, tmp_path / "one", network=network, epochs=2, batch=7, device="cpu")
    out = tmp_path / "two"
    arguments = ("train", scenes, "--out", out, "--network", network, "--device", "cpu")
    arguments += ("--epochs", 2, "--batch", 7)
    if kill:
        (tmp_path / "killed.py").write_text(SECOND_WORKER_IS_KILLED)
        assert torchrun(tmp_path / "killed.py", *arguments).returncode != 0
        assert read_state(out / STATE).step == 2
    finished = torchrun("-m", "tamp", *arguments)
    assert finished.returncode == 0, finished.stderr
    assert finished.stdout.count("Checkpoint:") == 1
    assert finished.stderr.count("Resuming after step 2") == kill
    for name in ("weights.safetensors", "training.json"):
        assert (out / name).read_bytes() == (alone.path / name).read_bytes()


@pytest.mark.exhaustive
def test_bad_input_that_only_rank_0_sees_stops_both(scenes, network, tmp_path):
    (tmp_path / "notes.txt").touch()
    stopped = torchrun("-m", "tamp", "train", scenes, "--out", tmp_path, "--network", network)
    assert stopped.returncode != 0 and "is not empty" in stopped.stderr
    assert "Connection" not in stopped.stderr


@pytest.mark.exhaustive
def test_one_process_out_of_memory_stops_both_with_every_step_saved(scenes, network, tmp_path):
    (tmp_path / "full.py").write_text(SECOND_WORKER_HAS_NO_ROOM)
    arguments = "train", scenes, "--out", tmp_path / "out", "--network", network, "--batch", 2
    stopped = torchrun(tmp_path / "full.py", *arguments, "--device", "cpu")
    assert stopped.returncode != 0 and "it goes on after step 2" in stopped.stderr
    assert read_state(tmp_path / "out" / STATE).step == 2


def test_torchrun_takes_none_of_the_options_for_its_own():
    from torch.distributed.run import get_args_parser

    options = [f"--{name.replace('_', '-')}" for name in inspect.signature(command).parameters]
    arguments = ["train", "--range", *options]
    assert (
        get_args_parser().parse_args(["-m", "tamp", *arguments]).training_script_args == arguments
    )


def test_half_a_torchrun_environment_is_explained(monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", "2")
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(InputError, match="not RANK"), join_process_group(torch.device("cpu")):
        pass
