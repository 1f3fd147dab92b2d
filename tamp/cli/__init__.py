"""The `tamp` command. Each subcommand is the function `command` of the module of its name."""

import atexit
import gc
import io
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from tamp import InputError, TampWarning, __version__
from tamp._files.names import restart_in_utf8

__all__ = ["main"]

_COMMANDS = (
    *("demo", "run", "inspect", "infer", "export", "table", "compare", "fit"),
    *("simulate", "replay", "bound", "sweep", "generate", "train", "view", "verify"),
)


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
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a narrow code page must not cost a result
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", TampWarning)
        warnings.showwarning = _show_warning
        try:
            _app(arguments)(args=arguments, prog_name="tamp")
        except InputError as error:
            _fail(str(error))
        except OSError as error:
            place = f"{error.filename}: " if error.filename else ""
            _fail(f"{place}{error.strerror or error}")


def _app(arguments: Sequence[str]) -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_root)
    asked = [name for name in arguments[:1] if name in _COMMANDS]
    for name in asked or _COMMANDS:
        app.command(name)(import_module(f"tamp.cli.{name}").command)
    return app


def _print_version(asked: bool) -> None:
    if asked:
        print(f"tamp {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """From roadside point clouds to AP tables, penalty models and schedules."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _fail(message: str) -> None:
    print(f"error: {message}", file=sys.stderr)
    raise SystemExit(2)
