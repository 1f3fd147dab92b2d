"""Every script in examples/ runs, and prints what it sets out to show."""

import re
import runpy
from pathlib import Path

import pytest

from tests.manual.running import _registries_restored

EXAMPLES = Path(__file__).parents[2] / "examples"


def numbers(line):
    return [float(text) for text in re.findall(r"\b\d\.\d\d+", line)]


def boxes_to_model(out):
    fresh, old = numbers(out)
    assert fresh > 0.95 > 0.5 > old > 0.1


def own_policy(out):
    own, baseline, ceiling = numbers(out)
    assert baseline < own < ceiling


def refit(out):
    assert float(re.search(r"^ +nu +(\S+)", out, re.MULTILINE)[1]) == pytest.approx(2.5, abs=0.05)


def own_selection(out):
    by_confidence, peaks_first = numbers(out)
    assert peaks_first > by_confidence + 0.2


def own_codec(out):
    (whole_ap, coded_ap), (whole, coded) = numbers(out), map(int, re.findall(r"(\d+) bytes", out))
    assert coded_ap == pytest.approx(whole_ap, abs=0.01) and 3.5 < whole / coded < 4


CHECKS = {
    check.__name__: check for check in (boxes_to_model, own_policy, refit, own_selection, own_codec)
}
# That example needs Stable-Baselines3, and has a long test in tests/envs.
SCRIPTS = sorted(set(EXAMPLES.glob("*.py")) - {EXAMPLES / "train_agent.py"})


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_the_example_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(path)])
    with _registries_restored():
        runpy.run_path(str(path), run_name="__main__")
    out = capsys.readouterr().out
    assert "synthetic" in out.lower()
    if path.stem in CHECKS:
        CHECKS[path.stem](out)
