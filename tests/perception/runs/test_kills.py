"""Real processes that are killed, run out of room, or work side by side."""

import itertools
import os
import random
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tamp.perception import open_run
from tamp.perception.process_group import join_process_group
from tamp.perception.runs import filling
from tests.perception.stand_in import Lossy, StandIn, contents, fill, opened

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and SIGKILL")

ROOT = Path(__file__).parents[3]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
RUNS = 12


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    from tests.data.builders import write_dataset  # slow, and the children import this file

    return write_dataset(tmp_path_factory.mktemp("data"), scenes=("11-12", "1-2-3-4"), frames=3)


@pytest.fixture(scope="module")
def unbroken(data, tmp_path_factory):
    return contents(fill(data, tmp_path_factory.mktemp("unbroken"), []).path)


@pytest.fixture
def start():
    """Starts Python with these arguments, and leaves none of them running."""
    children = []

    def started(*arguments, **environment):
        children.append(
            subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                cwd=ROOT,
                env=os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1"} | environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
        )
        return children[-1]

    yield started
    for child in children:
        child.terminate()
        child.communicate()


def call(function, *arguments):
    """Python's arguments for running a function of this file."""
    code = (
        f"import sys, tests.perception.runs.test_kills as t; t.{function.__name__}(*sys.argv[1:])"
    )
    return "-c", code, *arguments


def output(child):
    out, err = child.communicate(timeout=600)
    assert child.returncode == 0, err
    return out


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def fill_with_kills(data, folder):
    """Fill runs in children that SIGKILL themselves at a random function call, until one lives."""
    filling.SAVE_EVERY_S = 0
    dataset, rng, calls = opened(data), random.Random(0), itertools.count()
    fill(dataset, Path(folder, "imports"), [])
    sys.setprofile(lambda *_: next(calls))
    fill(dataset, Path(folder, "count"), [])
    sys.setprofile(None)
    total = next(calls)
    for number in range(RUNS):
        for attempt in itertools.count():
            last, calls = rng.randrange(total * (2 + attempt) // 4), itertools.count()

            def countdown(frame, event, function, last=last, calls=calls, first=not attempt):
                syncing = first and function is os.fsync  # the file is written but not in place
                if next(calls) == last or (syncing and random.Random(last).random() < 0.3):
                    os.kill(os.getpid(), signal.SIGKILL)

            if not (child := os.fork()):
                sys.setprofile(countdown)
                fill(dataset, Path(folder, str(number)), [])
                os._exit(0)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if status == 0:
                break
            assert status == -signal.SIGKILL
            print("killed")


def test_sigkill_at_random_points_resumes_to_the_same_result(data, unbroken, tmp_path, start):
    assert output(start(*call(fill_with_kills, data, tmp_path))).count("killed") > RUNS
    for number in range(RUNS):
        assert contents(tmp_path / str(number)) == unbroken
    assert not list(tmp_path.rglob(".partial-*"))


def fill_with_little_room(data, run):
    import resource

    def shrink(count):
        if count == 4:
            resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))

    fill(data, run, [], detector=StandIn(shrink))


def test_a_write_that_the_system_cuts_short_loses_nothing(data, unbroken, tmp_path, start):
    child = start(*call(fill_with_little_room, data, tmp_path))
    assert "File too large" in child.communicate(timeout=600)[1]
    assert 0 < open_run(tmp_path).frames < 12
    assert contents(fill(data, tmp_path, []).path) == unbroken


def fill_as_worker(data, run, victim):
    def die(count):
        if count == 2 and os.environ["RANK"] == victim:
            os.kill(os.getpid(), signal.SIGKILL)

    with join_process_group() as group:
        result = fill(data, run, [], detector=(detector := StandIn(die)), group=group)
    print(len(detector.calls), detector.choices, result.leader, result.complete)


def workers(start, size, *arguments, function=fill_as_worker):
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": str(size)}
    command = call(function, *arguments)
    return [start(*command, RANK=str(rank), **group) for rank in range(size)]


@pytest.mark.parametrize(
    ("victim", "size_after"), [(1, 1), pytest.param(0, 3, marks=pytest.mark.exhaustive)]
)
def test_a_killed_worker_resumes_with_another_number(
    data, unbroken, tmp_path, start, victim, size_after
):
    pair = workers(start, 2, data, tmp_path, victim)
    messages = [child.communicate(timeout=600)[1] for child in pair]
    assert pair[victim].returncode == -signal.SIGKILL
    assert "another worker has stopped" in messages[1 - victim]
    missing = open_run(tmp_path).missing_frames
    assert 4 <= missing <= 5  # the survivor finished its half
    if size_after == 1:
        fill(data, tmp_path, [], detector=(detector := StandIn()))
        assert (len(detector.calls), detector.choices) == (missing, 0)
    else:
        reports = [output(child).split() for child in workers(start, 3, data, tmp_path, "none")]
        assert sum(int(report[0]) for report in reports) == missing
        assert [report[1:] for report in reports] == [
            ["0", str(rank == 0), "True"] for rank in range(3)
        ]
    assert contents(tmp_path) == unbroken


def audit_as_worker(data, run):
    with join_process_group() as group:
        detector = Lossy(caught_at=2 if group.rank == 1 else None)
        assert fill(data, run, [0], detector=detector, group=group, fast=True).complete


@pytest.mark.exhaustive
def test_an_audit_that_fails_in_one_worker_redoes_the_frames_of_all(data, tmp_path, start):
    for child in workers(start, 2, data, tmp_path / "run", function=audit_as_worker):
        output(child)
    assert contents(tmp_path / "run") == contents(fill(data, tmp_path / "exact", [0]).path)


def own_model_as_worker(data, run):
    from tamp.perception import infer, register_model
    from tests.perception.test_own_model import Network

    infer(data, register_model("mine", Network(), version="1"), run, device="cpu")


@pytest.mark.exhaustive
def test_an_own_model_shares_the_work(data, tmp_path, start):
    for child in workers(start, 2, data, tmp_path / "run", function=own_model_as_worker):
        output(child)
    own_model_as_worker(data, tmp_path / "alone")
    assert contents(tmp_path / "run") == contents(tmp_path / "alone")


def checkout_as_worker(data, run):
    from tamp.perception import infer

    folder = Path(run).parent
    infer(data, folder / "toy", run, device="cpu", opencood=folder / "fork", pose_noise=(0.2, 1))


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_a_checkout_shares_the_work(tmp_path, start):
    from tests.data.vehicle_builders import write_vehicle_dataset
    from tests.perception.checkout import mocks

    data = write_vehicle_dataset(tmp_path / "data", sequences=2)
    mocks.write_checkout(tmp_path / "fork")
    mocks.write_toy_checkpoint(tmp_path / "toy", threshold=0.1)
    for child in workers(start, 2, data, tmp_path / "run", function=checkout_as_worker):
        output(child)
    checkout_as_worker(data, tmp_path / "alone")
    assert contents(tmp_path / "run") == contents(tmp_path / "alone")


@pytest.fixture
def command(data, tmp_path, cli):
    """`tamp infer` with a real network, lacking only the folder; and one process's result."""
    import torch

    from tests.perception.tiny import write_checkpoint

    checkpoint = write_checkpoint(tmp_path / "checkpoint")
    arguments = ("infer", data, "--checkpoint", checkpoint, "--device=cpu")
    arguments += ("--codec=transform", "--volumes-mb=0.004,0.02", "--out")  # one calibration
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # as in the children
    try:
        assert cli(*arguments, tmp_path / "alone").code == 0
    finally:
        torch.set_num_threads(threads)
    return ("-m", "tamp", *arguments), contents(tmp_path / "alone")


def test_torchrun_with_two_workers_equals_one_process(command, tmp_path, start):
    arguments, alone = command
    group = ("--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}")
    out = output(start("-m", "torch.distributed.run", *group, *arguments, tmp_path / "run"))
    assert out.count("12 frame(s) of 4 sequence(s)") == 1
    assert '"workers": 2' in (tmp_path / "run" / "run.json").read_text()
    assert contents(tmp_path / "run") == alone


@pytest.mark.exhaustive
def test_the_real_command_killed_from_outside(command, tmp_path, start):
    (arguments, alone), run, rng = command, tmp_path / "run", random.Random(0)
    for _ in range(4):
        before = len(list(run.rglob("*.parquet")))
        child = start(*arguments, run)
        while child.poll() is None and len(list(run.rglob("*.parquet"))) <= before:
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.05))
        child.kill()
        child.wait()
        assert before or not open_run(run).complete
    output(start(*arguments, run))
    assert contents(run) == alone
