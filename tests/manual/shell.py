"""Runs a block in bash, which hands each `tamp` and `python` back to this process.

So loops, globs and pipes mean what they mean to a user, and torch is imported only once.
These commands cannot run as written, on any page:

    --device cuda           runs on the CPU; the tests marked `gpu` cover CUDA
    torchrun ... -m tamp    runs as one process; tests/perception covers process groups
    pip install             its extras must be declared; .ci/run does the install
    pytest                  the tests that it names must exist; they are run as tests
    python benchmarks/...   the script must exist and know each flag; benchmarks are timed by hand
"""

import io
import os
import re
import runpy
import subprocess
import sys
import tempfile
import tomllib
from contextlib import chdir, redirect_stdout
from pathlib import Path
from unittest import mock

from tamp.cli import main
from tests.manual.blocks import ROOT

_HANDED_BACK = ("tamp", "python", "torchrun", "pip", "pytest")
_PRELUDE = """\
set -euo pipefail
hand_back() {{
    printf '%s\\0' "$PWD" "$@" > "{exchange}/words"
    echo >&{request}
    read -r status <&{reply}
    cat "{exchange}/printed"
    return "$status"
}}
"""


def run_shell(script, folder, covered):
    """Return what the block prints. `covered(words)` says whether another test runs a command."""
    (requests, request), (reply, replies) = os.pipe(), os.pipe()
    with tempfile.TemporaryDirectory() as exchange, tempfile.TemporaryFile("w+") as printed:
        prelude = _PRELUDE.format(exchange=exchange, request=request, reply=reply)
        prelude += "".join(f'{name}() {{ hand_back {name} "$@"; }}\n' for name in _HANDED_BACK)
        environment = os.environ | {"HOME": str(folder)}
        with (
            subprocess.Popen(
                ["bash", "-c", prelude + script],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=printed,
                pass_fds=(request, reply),
            ) as bash,
            os.fdopen(requests) as asked,
            os.fdopen(replies, "w", buffering=1) as answers,
        ):
            os.close(request)
            os.close(reply)
            for _ in asked:
                where, *words = Path(exchange, "words").read_text().split("\0")[:-1]
                with chdir(where), redirect_stdout(io.StringIO()) as out:
                    status = _status(words, folder, covered)
                # Checked here, since `set -e` overlooks a failure to the left of `&&`.
                assert status == 0, f"exit status {status}: {' '.join(words)}"
                Path(exchange, "printed").write_text(out.getvalue())
                print(status, file=answers)
        assert bash.returncode == 0, f"bash ended with status {bash.returncode}"
        printed.seek(0)
        return printed.read()


def _status(words, folder, covered):
    program, *arguments = words
    if covered(words):
        if program != "tamp":
            return 0
        arguments.append("--help")  # which still refuses a flag that the command lacks
    if program == "torchrun" or arguments[:2] == ["-m", "tamp"]:
        program, arguments = "tamp", arguments[arguments.index("tamp") + 1 :]
    for word in arguments:
        outside = word.startswith("/") and not Path(word).is_relative_to(folder)
        assert not outside, f"{word}: write paths in the manual relative to the working folder"
    try:
        {"tamp": _tamp, "python": _python, "pip": _pip, "pytest": _pytest}[program](arguments)
    except SystemExit as stop:
        return stop.code or 0
    return 0


def _tamp(arguments):
    main([re.sub(r"^(--device=)?cuda(:\d+)?$", r"\1cpu", word) for word in arguments])


def _python(arguments):
    script, *rest = arguments
    if script.startswith("benchmarks/"):
        source = (ROOT / script).read_text()
        for flag in (word.partition("=")[0] for word in rest if word.startswith("--")):
            assert f'"{flag}"' in source, f"{script} has no {flag}"
        return
    assert script.endswith(".py"), f"python {script}: name the test that covers it in COVERED"
    with mock.patch.object(sys, "argv", arguments):
        runpy.run_path(script, run_name="__main__")


def _pip(arguments):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert arguments[0] == "install"
    for extras in re.findall(r"(?:\.|tamp-cp)\[(.*?)\]", " ".join(arguments)):
        assert set(extras.split(",")) <= project["optional-dependencies"].keys(), extras


def _pytest(arguments):
    for test in (word for word in arguments if word.startswith("tests")):
        assert_test_exists(test)


def assert_test_exists(test):
    path, _, name = test.partition("::")
    assert (ROOT / path).exists(), f"there is no {path}"
    assert not name or f"def {name}(" in (ROOT / path).read_text(), f"{path} has no {name}"
