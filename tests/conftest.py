"""Fixtures for all tests: the outside data, and the command line run in process."""

import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from tamp.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ.setdefault("OMP_NUM_THREADS", "1")

SHARED = Path(os.environ.get("TAMP_SHARED_DATA", Path(__file__).parents[2] / "shared" / "data"))


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run the long checks")
    parser.addoption(
        "--require-all", action="store_true", help="fail where outside data or a tool is absent"
    )


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--exhaustive"):
        long = [item for item in items if item.get_closest_marker("exhaustive")]
        config.hook.pytest_deselected(items=long)
        items[:] = [item for item in items if item not in long]


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("no CUDA device")


@pytest.fixture(scope="session")
def absent(pytestconfig):
    """Call with a reason when something a test needs is missing: skips, but fails in CI."""
    return pytest.fail if pytestconfig.getoption("--require-all") else pytest.skip


@pytest.fixture(scope="session")
def shared(absent):
    """The folder of outside data and reference results."""
    if not SHARED.is_dir():
        absent(f"no outside test data at {SHARED}; set TAMP_SHARED_DATA")
    return SHARED


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Run `tamp` with these arguments and return its exit code and output."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code or 0, *capsys.readouterr())

    return run
