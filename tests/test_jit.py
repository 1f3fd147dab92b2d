"""A damaged or unwritable cache costs a compilation, and never the result."""

import errno
import re
import runpy
from pathlib import Path

import pytest
from numba.core.caching import IndexDataCacheFile

import tamp

SOURCE = "from tamp._jit import jit\n\n@jit\ndef add(x):\n    return x + {}\n"


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Import the function anew, as a later run does: its value, and whether it was cached."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernel.py").write_text(SOURCE.format(1))

    def call():
        add = runpy.run_path(str(tmp_path / "kernel.py"), run_name="__main__")["add"]
        return add(1), bool(add.stats.cache_hits)

    assert [call(), call()] == [(2, False), (2, True)]
    return call


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_an_emptied_or_cut_file_is_compiled_and_cached_again(call, suffix, kept, tmp_path):
    (file,) = tmp_path.rglob(f"*{suffix}")
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    assert [call(), call()] == [(2, False), (2, True)]


@pytest.mark.parametrize("failing", ["_save_index", "_save_data"])
def test_a_full_disk_never_leaves_the_code_of_an_older_source(call, failing, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "kernel.py").write_text(SOURCE.format(100))
    monkeypatch.setattr(IndexDataCacheFile, failing, full)
    assert [call(), call()] == [(101, False), (101, False)]


def test_a_change_to_inlined_parts_beside_the_file_compiles_again(call, tmp_path):
    for part in ("@jit_inner  # old", "@jit_inner  # new"):
        (tmp_path / "parts.py").write_text(part)
        assert [call(), call()] == [(2, False), (2, True)]


def test_no_compiled_function_has_a_cache_of_its_own():
    sources = Path(tamp.__file__).parent.rglob("*.py")
    assert not [path for path in sources if re.search(r"\bcache=True", path.read_text("utf-8"))]
