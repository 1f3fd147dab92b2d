import os
from functools import partial

import pytest

from tamp.pipeline.second_process import second_process


def test_a_job_runs_there_and_one_that_fails_there_runs_here(monkeypatch):
    monkeypatch.setattr("tamp.perception.process_group.spare_cores", lambda: 2)
    with second_process() as start:
        assert start(os.getppid)() == os.getpid()
        with pytest.raises(ValueError, match="invalid literal"):
            start(partial(int, "x"))()
        assert start(os.getpid)() == os.getpid()
