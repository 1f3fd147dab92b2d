"""The fenced blocks of a page of the manual."""

import re
import textwrap
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
RUN = ("sh", "python")
SHOWN = (
    "text",
    "csv",
    "json",
    "toml",
    "yaml",
    "bibtex",
    "latex",
    "mermaid",
    "include",
    "toctree",
)

_FENCE = re.compile(r"^( *)(```+|~~~+) *\{?(\w*)[^\n]*\n(.*?)^\1\2 *$", re.DOTALL | re.MULTILINE)
_FILE_NAME = re.compile(r"# ([\w/-]+\.(?:py|toml|yaml))\n")


@dataclass(frozen=True)
class Block:
    place: str  # like docs/fitting.md:12
    language: str
    text: str

    @property
    def file_name(self):
        """A block that starts with a comment like `# mine.py` is the content of that file."""
        named = _FILE_NAME.match(self.text)
        return named[1] if named else None


def blocks_of(markdown, name):
    blocks = []
    for fence in _FENCE.finditer(markdown):
        line = markdown.count("\n", 0, fence.start()) + 1
        block = Block(f"{name}:{line}", fence[3], textwrap.dedent(fence[4]))
        assert block.language in RUN + SHOWN, (
            f"{block.place}: mark the block as one of {RUN}, which run, or of {SHOWN}"
        )
        blocks.append(block)
    return blocks
