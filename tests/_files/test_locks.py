"""One writer at a time, also where the file system cannot promise it."""

import errno
import os

import pytest

from tamp import InputError, TampWarning
from tamp._files.atomic import exclusive


def test_a_second_holder_is_refused_until_the_first_leaves(tmp_path):
    with exclusive(tmp_path / "lock", busy="first") as held:
        assert held
        with pytest.raises(InputError, match="second"), exclusive(tmp_path / "lock", busy="second"):
            pass
    with exclusive(tmp_path / "lock", busy="third") as held:
        assert held


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_it_names_the_cause_and_leaves_no_file_to_block_a_resume(
    tmp_path, monkeypatch, code
):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    with pytest.warns(TampWarning) as caught, exclusive(tmp_path / "lock", busy="busy") as held:
        assert (held, list(tmp_path.iterdir())) == (False, [])
    assert f"{tmp_path}: this file system has no locks ({os.strerror(code)})" in str(
        caught[0].message
    )
