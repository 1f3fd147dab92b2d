"""The `tamp` command. Each subcommand is the function `command` of the module of its name."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from tamp import InputError, TampWarning, __version__
from tamp._files.names import restart_in_utf8
from tamp.cli._options import LIST

__all__ = ["main"]

_GROUPS = {
    "The whole pipeline": {
        "demo": "Run everything on synthetic scenes, with no download.",
        "run": "Run everything on your data, and write a report.",
    },
    "AP tables": {
        "infer": "Detect at many volumes, into a run folder.",
        "table": "Measure AP at each volume and age.",
        "compare": "Set several methods side by side.",
        "export": "Write a run's boxes as CSV.",
    },
    "Models and schedules": {
        "fit": "Fit penalty models to an AP table.",
        "simulate": "Simulate a scheduling policy on fitted models.",
        "replay": "Score a policy on recorded detections.",
        "sweep": "Vary one key, or run the paper's experiments.",
        "bound": "Bound the mean AP of every policy.",
    },
    "Data and networks": {
        "inspect": "Check a dataset or a point cloud.",
        "view": "Draw a frame with its boxes.",
        "verify": "Check a device, or compare with OpenCOOD.",
        "generate": "Write synthetic scenes.",
        "train": "Train Where2comm.",
    },
}
_COMMANDS = [name for group in _GROUPS.values() for name in group]
_LONG_COMMANDS = ("infer", "run", "train")  # a warning there can save hours, so it does not wait


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line and exit: with 0 when done, with 2 on bad input.

    Args:
        arguments: The words after `tamp`; by default the process's own.
    """
    if arguments is None:
        restart_in_utf8()
        # Searching torch's and numba's objects for cycles costs over a second, at import and exit.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    words = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a narrow code page must not cost a result
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _printed_warnings(at_once=bool(words) and words[0] in _LONG_COMMANDS):
            app = typer.main.get_command(_app(words))
            app(args=_merge_repeats(app, _load_user_files(words)), prog_name="tamp")
    except InputError as error:
        _fail(str(error))
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        _fail(f"{place}{error.strerror or error}")


class _GroupedHelp(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        for title, summaries in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(8), text) for name, text in summaries.items()])


def _app(words: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        cls=_GroupedHelp,
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback(invoke_without_command=True)(_root)
    asked = [name for name in words[:1] if name in _COMMANDS]
    for name in asked or _COMMANDS:
        app.command(name)(import_module(f"tamp.cli.{name}").command)
    return app


def _load_user_files(words: Sequence[str]) -> list[str]:
    """Run each `--load FILE.py` before any other option is checked, and return the other words."""
    rest, remaining = [], iter(words)
    for word in remaining:
        flag, _, file = word.partition("=")
        if flag != "--load":
            rest.append(word)
        elif file := file or next(remaining, ""):
            import_module("tamp._user_code").load_file(file)
        else:
            raise InputError("--load: name a Python file")
    return rest


def _merge_repeats(app: Any, words: Sequence[str]) -> list[str]:
    """Join the values of a repeated list option. Any other option may have one value only."""
    command = app.commands.get(words[0]) if words else None
    options = {
        flag: option
        for option in (command.params if command else ())
        if option.param_type_name == "option" and not option.is_flag and not option.multiple
        for flag in option.opts
    }
    merged: list[str] = []
    places: dict[str, int] = {}
    remaining = iter(words)
    for word in remaining:
        flag, equals, attached = word.partition("=")
        option = options.get(flag)
        value = None if option is None else attached if equals else next(remaining, None)
        if option is None or value is None:
            merged.append(word)
        elif option.name not in places:
            merged += [flag, value]
            places[option.name] = len(merged) - 1
        elif option.metavar == LIST:
            merged[places[option.name]] += f",{value}"
        elif (first := merged[places[option.name]]) != value:
            raise InputError(f"{flag}: given as {first} and as {value}, but it takes one value")
    return merged


def _root(
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """From roadside point clouds to AP tables, penalty models and schedules.

    Every command takes --load FILE.py, which first runs a file of yours that registers a method,
    codec, selection rule, layout, formula, channel or policy.
    """
    if version:
        print(f"tamp {__version__}")
        raise typer.Exit


@contextmanager
def _printed_warnings(*, at_once: bool) -> Iterator[None]:
    """Print each distinct warning once: after the command's result, unless `at_once`."""
    lines: dict[str, None] = {}

    def show(message: Warning | str, *_: object, **__: object) -> None:
        line = f"warning: {message}"
        if at_once and line not in lines:
            print(line, file=sys.stderr)
        lines[line] = None

    with warnings.catch_warnings():
        warnings.simplefilter("always", TampWarning)
        warnings.showwarning = show
        try:
            yield
        finally:
            if lines and not at_once:
                with suppress(OSError):
                    sys.stdout.flush()
                print(*lines, sep="\n", file=sys.stderr)


def _fail(message: str) -> None:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(2)
