import os
import subprocess
import sys
from importlib import import_module

import pytest

from tamp import InputError, __version__
from tamp._errors import warn
from tamp._user_code import lookup
from tamp.cli import _COMMANDS, _GROUPS
from tamp.cli._options import with_flags
from tamp.perception import InferenceSettings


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


def test_help_groups_the_commands_and_cuts_no_description(cli):
    lines = cli("--help").out.splitlines()
    for title, summaries in _GROUPS.items():
        listed = lines[lines.index(f"{title}:") + 1 :][: len(summaries)]
        assert [tuple(line.split(maxsplit=1)) for line in listed] == list(summaries.items())


@pytest.fixture
def echo(monkeypatch):
    """Put a command that shows what it was given in place of `simulate` and `infer`."""

    @with_flags(only=("thresholds", "device"))
    def command(settings: InferenceSettings):
        for message in ("first", "second", "first"):
            warn(message)
        print(settings.thresholds, settings.device, file=sys.stderr)

    for name in ("simulate", "infer"):
        monkeypatch.setattr(import_module(f"tamp.cli.{name}"), "command", command)


def test_no_repeated_option_is_dropped(cli, echo):
    joined = cli("simulate", "--thresholds", "0,0.5", "--device=cpu", "--thresholds=0.1")
    assert "(0.0, 0.5, 0.1) cpu" in joined.err
    assert cli("simulate", "--device", "cpu", "--device=cpu").code == 0
    refused = cli("simulate", "--device", "cpu", "--device=cuda")
    assert (refused.code, refused.err) == (
        2,
        "error: --device: given as cpu and as cuda, but it takes one value\n",
    )


def test_warnings_stand_once_and_wait_for_the_result_unless_the_work_is_long(cli, echo):
    warnings = ["warning: first", "warning: second"]
    assert cli("simulate").err.splitlines() == ["None auto", *warnings]
    assert cli("infer").err.splitlines() == [*warnings, "None auto"]


def test_a_users_file_runs_once_and_again_when_it_changes(cli, echo, tmp_path):
    file = tmp_path / "mine.py"
    for word in ("one", "two"):
        file.write_text(f"print({word!r})")
        assert cli("simulate", "--load", file, f"--load={file}").out == f"{word}\n"
    assert "there is no file nowhere.py" in cli("--load", "nowhere.py", "simulate").err
    assert cli("simulate", "--load").code == 2


def test_a_name_is_looked_up_in_the_registry_or_in_the_users_file(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text("Gain = 7")
    assert (lookup({"gea": 1}, "gea", "policy"), lookup({}, f"{file}:Gain", "policy")) == (1, 7)
    for text, message in {
        "gae": "policy: 'gae' is unknown .did you mean 'gea'",
        f"{file}:gain": "defines no 'gain' .did you mean 'Gain'",
        str(file): "name the class too",
    }.items():
        with pytest.raises(InputError, match=message):
            lookup({"gea": 1}, text, "policy")
