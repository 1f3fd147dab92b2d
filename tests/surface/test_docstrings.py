"""Exported functions say what they take and give. Internal ones get a plain line."""

import ast
import inspect
import re
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

import tamp
from tests.surface.describe import PACKAGES

SOURCE = Path(tamp.__file__).parent
SECTION = re.compile(r"^(Args|Returns|Yields):", re.MULTILINE)


@cache
def exported():
    """The module and name of each exported function, and of each exported class and its bases."""
    found = set()
    for package in map(import_module, PACKAGES):
        for value in (getattr(package, name) for name in package.__all__):
            for item in value.__mro__ if inspect.isclass(value) else [value]:
                found.add((getattr(item, "__module__", ""), getattr(item, "__name__", "")))
    return found


def functions(path):
    """Each function and method of a file, and whether users can reach it by an exported name."""
    module = ".".join(path.relative_to(SOURCE.parent).with_suffix("").parts)
    for node in ast.parse(path.read_text(encoding="utf-8")).body:
        public = (module.removesuffix(".__init__"), getattr(node, "name", None)) in exported()
        for child in node.body if isinstance(node, ast.ClassDef) else [node]:
            if isinstance(child, ast.FunctionDef):
                yield child, public and not re.match(r"_(?!_(init|call)__)", child.name)


def gaps(function):
    """What the docstring lacks. A sentence is enough for a property, an override or a command."""
    text = ast.get_docstring(function) or ""
    decorators = ast.unparse(function.decorator_list)
    if "overload" in decorators or (function.name == "__init__" and not text):
        return []
    if "override" in decorators or ".setter" in decorators:
        return []
    if not text:
        return ["a docstring"]
    taken = {one.arg for one in ast.walk(function.args) if isinstance(one, ast.arg)}
    taken -= {"self", "cls"}
    if "property" in decorators or not taken:
        return []
    section = re.search(r"^Args:\n((?: .*\n?)+)", text, re.MULTILINE)
    told = set(re.findall(r"^ {4}\*{0,2}(\w+):", section[1], re.MULTILINE)) if section else set()
    found = [f"Args: {name}" for name in sorted(told ^ taken)]
    gives = ast.unparse(function.returns) not in ("None", "NoReturn", "Iterator[None]")
    if gives and not re.search(r"^(Returns|Yields):", text, re.MULTILINE):
        found.append("Returns")
    return found


def test_gaps_are_seen():
    source = 'def f(a, b) -> int:\n    """F.\n\n    Args:\n        a: A.\n        c: C.\n    """'
    assert gaps(ast.parse(source).body[0]) == ["Args: b", "Args: c", "Returns"]


@pytest.mark.parametrize(
    "package",
    sorted({path.parent for path in SOURCE.rglob("*.py")}),
    ids=lambda path: path.relative_to(SOURCE.parent).as_posix(),
)
def test_exported_functions_alone_have_args_and_returns(package):
    found = []
    for path in sorted(package.glob("*.py")):
        for function, public in functions(path):
            if public and (lacking := gaps(function)):
                found.append(f"{path.name}: {function.name} lacks {', '.join(lacking)}")
            if not public and SECTION.search(ast.get_docstring(function) or ""):
                found.append(f"{path.name}: {function.name} is internal, so needs a plain line")
    assert not found, "\n".join(found)
