import os
import subprocess
import sys

import pytest

from tamp import __version__
from tamp.cli import _COMMANDS


def test_version(cli):
    assert cli("--version").out == f"tamp {__version__}\n"


def test_help_lists_every_command_without_loading_torch():
    script = (
        "import atexit, sys; atexit.register(lambda: print('torch' in sys.modules));"
        "from tamp.cli import main; main(['--help'])"
    )
    lines = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert set(_COMMANDS) <= {line.split()[0] for line in lines if line.strip()}
    assert lines[-1] == "False"


@pytest.mark.parametrize("command", _COMMANDS)
def test_an_unknown_option_exits_2(cli, command):
    result = cli(command, "--no-such-option")
    assert (result.code, result.out) == (2, "")


def test_output_survives_a_terminal_that_cannot_show_it(tmp_path):
    out = tmp_path / "carrefour é 路"
    command = [
        sys.executable,
        "-m",
        "tamp",
        "generate",
        "--sequences=1",
        "--frames=1",
        "--out",
        out,
    ]
    shown = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert rb"carrefour \xe9 \u8def" in shown
