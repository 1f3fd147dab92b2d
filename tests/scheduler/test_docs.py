import pkgutil
import re
from pathlib import Path

from tamp.scheduler import RegionGroup, Scenario

DOCS = Path(__file__).parents[2] / "docs"


def page(name):
    return (DOCS / f"{name}.md").read_text(encoding="utf-8")


def test_every_scenario_key_is_documented():
    text = page("scheduler") + page("channels")
    for key in (Scenario.model_fields.keys() | RegionGroup.model_fields.keys()) - {"regions"}:
        assert re.search(rf"(`|^|--){key.replace('_', '[_-]')}\b", text, re.MULTILINE)


def test_every_function_that_the_paper_page_names_exists():
    names = set(re.findall(r"`(tamp(?:\.\w+)+)`", page("paper")))
    assert len(names) > 25
    for name in names:
        assert pkgutil.resolve_name(name) is not None
