import errno
import json
import os
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tamp
from tamp import InputError
from tamp._files.atomic import atomic_path, atomic_paths, write_json, write_text
from tamp._files.names import safe_name


def test_a_failed_write_keeps_the_old_file_and_names_it(tmp_path):
    path = tmp_path / "new" / "folder" / "a.txt"
    write_text(path, "old")
    with pytest.raises(OSError) as failure, atomic_path(path) as partial:
        partial.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert failure.value.filename == str(path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_several_files_are_all_old_or_all_new(tmp_path):
    first, second, outdated = (tmp_path / name for name in "abc")
    for path in (first, second, outdated):
        write_text(path, "old")
    with pytest.raises(OSError) as failure, atomic_paths(first, second, remove=[outdated]) as new:
        write_text(new[0], "new")
        with atomic_path(new[1]):
            raise OSError(errno.ENOSPC, "No space left on device")
    assert failure.value.filename == str(second)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"] * 3

    with atomic_paths(first, second, remove=[outdated]) as new:
        for partial in new:
            write_text(partial, "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"] * 2


def test_a_link_stays_a_link(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").read_text() == "new"


def test_impossible_targets(tmp_path):
    write_text(tmp_path / "file", "")
    with pytest.raises(InputError, match="is a folder"):
        write_text(tmp_path, "")
    with pytest.raises(InputError, match="a file stands where its folder should be"):
        write_text(tmp_path / "file" / "inner", "")


def test_json_is_strict_and_takes_numpy(tmp_path):
    write_json(tmp_path / "a.json", {"a": np.array([1.5, np.nan]), "b": (np.int64(2), Path("é"))})
    assert json.loads((tmp_path / "a.json").read_bytes()) == {"a": [1.5, None], "b": [2, "é"]}


@pytest.mark.parametrize("name", ["corridor", "106-105", "Rue Léon", "v1.2_b", "路口"])
def test_plain_names_stay(name):
    assert safe_name(name) == name


def test_awkward_names():
    assert [safe_name(text) for text in ("..", "a/b", "NUL", "", "-rf")] == [
        *("%2E%2E", "a%2Fb", "%4EUL", "%", "%2Drf")
    ]
    first, second = safe_name("é" * 500 + "a"), safe_name("é" * 500 + "b")
    assert first != second and len(first.encode()) <= 150


@given(st.text(min_size=1, max_size=12))
def test_names_are_portable_and_can_be_undone(text):
    name = safe_name(text)
    assert unquote(name) == text
    assert name.isprintable() and not set(name) & set('/\\:*?"<>|')
    assert name == name.strip(". ")


def test_names_are_the_same_bytes_in_an_ascii_locale(tmp_path):
    code = (
        "from tamp._files import atomic, documents, names\n"
        "name = names.safe_name('Zo\\xeb') + '.json'\n"
        "atomic.write_json(name, {'file': name})\n"
        "assert documents.read_json('Zo\\xeb.json') == {'file': 'Zo\\xeb.json'}\n"
        "names.restart_in_utf8()\n"
        "import sys; print(sys.getfilesystemencoding(), ascii(sys.argv[1]))\n"
    )
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "tamp").write_text(code)
    locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    environment = os.environ | locale | {"PYTHONPATH": str(Path(tamp.__file__).parents[1])}
    command = [sys.executable, "bin/tamp", "Zoë".encode()]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert printed.split() == ["utf-8", "'Zo\\xeb'"]
    assert sorted(os.listdir(os.fsencode(tmp_path))) == ["Zoë.json".encode(), b"bin"]  # noqa: PTH208
