"""The demo, run once: its AP behaves as promised, and its report holds up in a browser."""

import json
import re
import statistics

import pandas as pd
import pytest

from tamp.fitting import load_model
from tamp.pipeline import replay
from tamp.scheduler import load_scenario, simulate
from tests.report.browser import find_chromium, inspect_page

QUOTED_AP = {
    "stale": {"planner": 0.79, "tamp": 0.75, "best baseline": 0.75},
    "tracked": {"scene-planner": 0.97, "planner": 0.97, "tamp": 0.97, "best baseline": 0.97},
    "load": {"scene-planner": 0.52, "planner": 0.50, "tamp": 0.18, "best baseline": 0.42},
}
QUOTED_WITH_BOXES = {"stale": 0.84, "tracked": 0.97}
QUOTED_COMPRESSION = [38, 50]


# One test, since under xdist each worker would run a shared fixture again.
@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_the_demo(cli, tmp_path, absent):
    out = tmp_path / "demo"
    outcome = cli("demo", "--out", out)
    assert outcome.code == 0, outcome.err
    assumed, title, *_, report = lines = outcome.out.splitlines()
    assert len(lines) <= 15 and outcome.err.count("warning:") <= 1
    assert assumed.startswith("Assumes: scans at 10 Hz; no further compression")
    assert "(synthetic)" in title and report == f"Report: {out / 'report.html'}"
    results = json.loads((out / "results.json").read_text())
    check_models(out, results)
    check_replays(out, results)
    check_page(find_chromium(absent), out, results, tmp_path)


def check_models(out, results):
    assert results["synthetic"]
    assert 0 < results["mean_ap"] < results["upper_bound_ap"] < 1
    table = pd.read_csv(out / "ap_table.csv")
    for scenario, sensors in (("corridor", 2), ("intersection", 4)):
        rows = table[table.scenario == scenario]
        ap = rows.pivot_table("ap_50", index="volume_bytes", columns="aoi_s")
        assert ap.iloc[-1][0] > 0.95 and ap.iloc[0][0] < 0.8 and ap.iloc[-1][1] < 0.1
        model = load_model(out / "models" / f"{scenario}.json")
        assert (model.synthetic, model.sensors, model.codec) == (True, sensors, "transform")
        assert results["fits"][scenario]["interval_method"] == "sequences"
        fit = json.loads((out / "stale" / "models" / f"{scenario}.json").read_text())["fit"]
        rmse = {other["name"]: other["quality"]["rmse"] for other in fit["alternatives"]}
        assert (
            rmse["sigmoid-hill"]
            <= 0.028
            < min(rmse["sigmoid-exponential"], rmse["dual-exponential"])
        )
    again = simulate(load_scenario(out / "scenario.toml"), "tamp")
    assert again.mean_ap == pytest.approx(results["mean_ap"])


def by_policy(delivery):
    rows = {row["policy"]: row for row in delivery["results"]}
    return rows | {"best baseline": rows.get(rows["planner"]["best_baseline"])}


def check_replays(out, results):
    """The figures of docs/pipeline.md and the README, within 0.01."""
    systems = {**results["replay"], "load": results["load"]["36"]}
    for system, quoted in QUOTED_AP.items():
        rows = by_policy(systems[system])
        found = {policy: rows[policy]["streaming_ap"] for policy in quoted}
        assert found == pytest.approx(quoted, abs=0.01), system
    for system, quoted_ap in QUOTED_WITH_BOXES.items():
        planner = by_policy(results["box_messages"][system])["planner"]
        assert planner["streaming_ap"] == pytest.approx(quoted_ap, abs=0.01)

    # Each tracked table was fed as often as the schedule that plans on it.
    intervals_s = [delivery["update_interval_s"] for delivery in results["load"].values()]
    assert intervals_s == sorted(intervals_s) and intervals_s[-1] > 1
    own_s = by_policy(systems["load"])["planner"]["task_interval_s"]
    assert intervals_s[-1] == pytest.approx(statistics.harmonic_mean(own_s), rel=0.25)

    options = {"compensate": "kalman", "seeds": systems["tracked"]["seeds"]}
    again = replay(out / "tracked" / "scenario.toml", (out / "runs").iterdir(), **options)
    assert again.streaming_ap == systems["tracked"]["streaming_ap"]


def check_page(chromium, out, results, folder):
    for seen in inspect_page(chromium, (out / "report.html").read_text("utf-8"), folder):
        faults = {
            key: seen[key] for key in ("requests", "overflow", "broken", "dead_links", "scripts")
        }
        assert not any(faults.values()), (seen["width"], faults)
        assert seen["images"] == 3 + 2 * (3 + 1)  # charts; each scenario's frame and formula
        assert seen["text"].startswith("Answer")
        for words in (
            "comes from synthetic scenes",
            f"scaled by {results['scale']:g}",
            f"can exceed {results['upper_bound_ap']:.3f}",
            f"{results['fits']['corridor']['estimates']['nu']['value']:.5g}",
            "edge: a base station",
            f"{results['replay']['tracked']['streaming_ap']:.3f}",
            "the paper assumes 32 times",
        ):
            assert words in seen["text"]
        ratios = [int(text) for text in re.findall(r"\t(\d+) times", seen["text"])]
        assert ratios == pytest.approx(QUOTED_COMPRESSION, abs=1)


def test_the_browser_check_sees_faults(tmp_path, absent):
    page = (
        """<!doctype html><head><meta http-equiv="Content-Security-Policy" """
        """content="default-src 'none'; style-src 'unsafe-inline'"></head>"""
        """<img src="elsewhere.png" alt="x"><p style="width: 600px"><a href="#gone">x</a>"""
    )
    narrow, wide = inspect_page(find_chromium(absent), page, tmp_path)
    assert (len(narrow["requests"]), narrow["broken"], narrow["dead_links"]) == (1, 1, 1)
    assert narrow["overflow"] > 0 == wide["overflow"]
