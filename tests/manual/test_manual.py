"""Every command and Python snippet of the README and the manual runs; `running.py` says how."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.manual.blocks import ROOT, blocks_of
from tests.manual.inputs import Inputs
from tests.manual.running import run_page

PAGES = {
    path.stem.lower().replace("-", "_"): path
    for path in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")))
}
ADAPTATIONS = {path.stem: path for path in Path(__file__).with_name("pages").glob("*.py")}
pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    return Inputs(tmp_path_factory.mktemp("inputs"))


@pytest.mark.parametrize("page", PAGES)
def test_page(page, inputs, tmp_path):
    blocks = blocks_of(PAGES[page].read_text(encoding="utf-8"), PAGES[page].name)
    adaptations = runpy.run_path(str(ADAPTATIONS[page])) if page in ADAPTATIONS else {}
    print(run_page(blocks, SimpleNamespace(**adaptations), tmp_path, inputs))


def test_no_adaptation_has_lost_its_page():
    assert ADAPTATIONS.keys() <= PAGES.keys()


def run(markdown, folder, inputs, **adaptations):
    return run_page(blocks_of(markdown, "page.md"), SimpleNamespace(**adaptations), folder, inputs)


@pytest.mark.parametrize(
    ("markdown", "adaptations", "message"),
    [
        ("```sh\ntamp fit absent.csv --out x && echo on\n```", {}, "exit status 2"),
        ("```sh\nfalse\ntamp --version\n```", {}, "bash ended"),
        ("- item\n\n  ```python\n  assert 1 > 2, 'wrong'\n  ```", {}, "wrong"),
        ("```\ntamp --version\n```", {}, "mark the block"),
        ("```sh\npip install '.[absent]'\n```", {}, "absent"),
        ("```sh\npytest tests/absent.py\n```", {}, "there is no"),
        ("```sh\ntamp demo --absent\n```", {"COVERED": {"tamp demo": "tests"}}, "exit status 2"),
        ("```sh\ntrue\n```", {"COVERED": {"tamp demo": "tests"}}, "nothing on the page"),
        ("```sh\ntrue\n```", {"SUBSTITUTIONS": {"old": "new"}}, "no block has"),
    ],
)
def test_a_faulty_page_fails(markdown, adaptations, message, inputs, tmp_path):
    with pytest.raises(AssertionError, match=message):
        run(markdown, tmp_path, inputs, **adaptations)


def test_blocks_mean_what_they_mean_in_a_shell(inputs, tmp_path):
    markdown = (
        "```python\n# say.py\nimport sys\nif __name__ == '__main__': print(sys.argv[1:])\n```\n"
        "```sh\nfor word in a 'b c'; do\n  python say.py \"$word\" *.py | tr a A\ndone\n```"
    )
    assert run(markdown, tmp_path, inputs) == "['A', 'sAy.py']\n['b c', 'sAy.py']\n"


def test_the_dataset_has_rcoopers_names_and_split(inputs):
    from tamp.data import open_dataset

    names = [sequence.name for sequence in open_dataset(inputs["RCooper"], split="val").sequences]
    assert names == ["106-105/seq-1", "117-118-120-119/seq-2"]
