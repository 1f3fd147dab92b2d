"""Runs the blocks of one page in order, in one folder.

Python blocks share their names. A block that starts with a comment like `# mine.py` or
`# city.toml` is saved under that name, and such a Python file is then loaded.

`pages/<page>.py` may define, for its page:

    SUBSTITUTIONS = {"--epochs 30": "--epochs 1"}       text replaced, each with a comment on why
    COVERED = {"tamp demo": "tests/x.py::test_y"}       commands or Python blocks that start so are
                                                        left to that test
    def prepare(folder, inputs): ...                    writes further inputs
    def check(folder, printed): ...                     asserts on files and standard output

An entry that matches nothing is an error.
"""

import io
import re
import sys
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from dataclasses import replace
from importlib import import_module
from unittest import mock

from tamp._user_code import load_file
from tests.manual.blocks import ROOT, RUN
from tests.manual.shell import assert_test_exists, run_shell


def run_page(blocks, adaptations, folder, inputs):
    """Return what the page prints."""
    blocks = [block for block in blocks if block.language in RUN or block.file_name]
    for old, new in getattr(adaptations, "SUBSTITUTIONS", {}).items():
        assert any(old in block.text for block in blocks), f"no block has {old!r} to substitute"
        blocks = [replace(block, text=block.text.replace(old, new)) for block in blocks]
    left_to = getattr(adaptations, "COVERED", {})
    unused = set(left_to)

    def covered(words):
        starts = {start for start in left_to if " ".join(words).startswith(start)}
        unused.difference_update(starts)
        return bool(starts)

    inputs.copy_those_named("\n".join(block.text for block in blocks), folder)
    names, printed = {"__name__": "__main__"}, io.StringIO()
    with chdir(folder), _registries_restored() if blocks else ExitStack():
        if hasattr(adaptations, "prepare"):
            adaptations.prepare(folder, inputs)
        for block in blocks:
            try:
                with redirect_stdout(printed):
                    _run_block(block, folder, names, covered)
            except Exception as error:
                error.add_note(f"in the block at {block.place}:\n{block.text}")
                raise
        if hasattr(adaptations, "check"):
            adaptations.check(folder, printed.getvalue())
    assert not unused, f"nothing on the page starts with {unused}"
    for test in left_to.values():
        assert_test_exists(test)
    return printed.getvalue()


def _run_block(block, folder, names, covered):
    if block.file_name:
        path = folder / block.file_name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(block.text, encoding="utf-8")
        if block.language == "python":
            load_file(path)
    elif block.language == "sh":
        print(run_shell(block.text, folder, covered), end="")
    elif not covered([block.text]):
        exec(compile(block.text, block.place, "exec"), names)


@contextmanager
def _registries_restored():
    """What a page registers must not reach later tests."""
    for path in (ROOT / "tamp").rglob("*.py"):
        if re.search(r"^def register_", path.read_text(encoding="utf-8"), re.MULTILINE):
            parts = path.relative_to(ROOT).with_suffix("").parts
            import_module(".".join(parts).removesuffix(".__init__"))
    with ExitStack() as stack:
        for module in [module for name, module in sys.modules.items() if name.startswith("tamp.")]:
            for name, value in vars(module).items():
                if name.isupper() and isinstance(value, dict):
                    stack.enter_context(mock.patch.dict(value))
        try:
            yield
        finally:
            for name in [name for name in sys.modules if name.startswith("tamp_user_")]:
                del sys.modules[name]
