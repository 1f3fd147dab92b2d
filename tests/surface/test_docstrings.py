"""Every public function says what it takes and what it gives."""

import ast
import re
from pathlib import Path

import pytest

import tamp

SOURCE = Path(tamp.__file__).parent


def public_functions(node):
    for child in node.body:
        if not getattr(child, "name", "_").startswith("_"):
            yield from public_functions(child) if isinstance(child, ast.ClassDef) else [child]


def gaps(function):
    """What the docstring lacks. A sentence is enough for a property, an override or a command."""
    text = ast.get_docstring(function) or ""
    decorators = ast.unparse(function.decorator_list)
    if "overload" in decorators:
        return []
    if not text:
        return ["a docstring"]
    if "property" in decorators or "override" in decorators or function.name == "command":
        return []
    taken = {one.arg for one in ast.walk(function.args) if isinstance(one, ast.arg)}
    section = re.search(r"^Args:\n((?: .*\n?)+)", text, re.MULTILINE)
    told = set(re.findall(r"^ {4}\*{0,2}(\w+):", section[1], re.MULTILINE)) if section else set()
    found = [f"Args: {name}" for name in sorted(told ^ (taken - {"self", "cls"}))]
    gives = ast.unparse(function.returns) not in ("None", "NoReturn", "Iterator[None]")
    return found + ["Returns"] * (
        gives and not re.search(r"^(Returns|Yields):", text, re.MULTILINE)
    )


def test_gaps_are_seen():
    source = 'def f(a, b) -> int:\n    """F.\n\n    Args:\n        a: A.\n        c: C.\n    """'
    assert gaps(ast.parse(source).body[0]) == ["Args: b", "Args: c", "Returns"]


@pytest.mark.parametrize(
    "package",
    sorted({path.parent for path in SOURCE.rglob("*.py")}),
    ids=lambda path: path.relative_to(SOURCE.parent).as_posix(),
)
def test_public_functions_document_arguments_and_results(package):
    found = [
        f"{path.name}: {function.name} lacks {', '.join(lacking)}"
        for path in sorted(package.glob("*.py"))
        for function in public_functions(ast.parse(path.read_text(encoding="utf-8")))
        if (lacking := gaps(function))
    ]
    assert not found, "\n".join(found)
