"""Sphinx settings: `sphinx-build -W docs build/site`. Two pages are filled in from the code."""

import inspect
from importlib import import_module

import typer

import tamp
from tamp.cli import _app

project, release = "tamp", tamp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"tamp {release}"
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3
default_role = "code"
add_module_names = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

PACKAGES = ("data", "perception", "fitting", "scheduler", "pipeline", "report", "envs")


def commands():
    root = typer.main.get_command(_app([]))
    for name, command in {"": root, **root.commands}.items():
        words = f"tamp {name}".strip()
        text = command.get_help(typer.Context(command, info_name=words, terminal_width=80))
        yield f"## {words}\n\n```text\n{text}\n```"


def exports():
    for package in (import_module(f"tamp.{name}") for name in PACKAGES):
        yield f"## {package.__name__}\n\n{inspect.getdoc(package)}"
        for name in sorted(package.__all__, key=str.lower):
            value = getattr(package, name)
            # A dataclass with no docstring is given its signature as one.
            if (inspect.getdoc(value) or f"{name}(").startswith(f"{name}("):
                raise ValueError(f"{package.__name__}.{name} is not documented")
            directive = f"autofunction:: {package.__name__}.{name}"
            if inspect.isclass(value):
                directive = f"autoclass:: {package.__name__}.{name}\n   :members:"
            elif not callable(value):
                directive = f"data:: {package.__name__}.{name}\n\n   A `{type(value).__name__}`."
            if value.__module__.startswith(package.__name__):  # other packages list their own
                yield f"```{{eval-rst}}\n.. {directive}\n```"


def fill_in(app, page, source):
    if blocks := {"commands": commands, "api": exports}.get(page):
        source[0] = "\n\n".join([source[0], *blocks()])


def setup(app):
    app.connect("source-read", fill_in)
