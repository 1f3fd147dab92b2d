"""The demo, run once: its AP behaves as promised, and its report holds up in a browser."""

import json

import pandas as pd
import pytest

from tamp.fitting import load_model
from tamp.pipeline import replay
from tamp.scheduler import load_scenario, simulate
from tests.report.browser import find_chromium, inspect_page


# One test, since under xdist each worker would run a shared fixture again.
@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
def test_the_demo(cli, tmp_path, absent):
    out = tmp_path / "demo"
    outcome = cli("demo", "--out", out)
    assert outcome.code == 0, outcome.err
    assert "(synthetic)" in outcome.out
    check_ap(pd.read_csv(out / "ap_table.csv"))
    check_results(out)
    check_replays(out)
    assert outcome.out.startswith("AP@0.5 that each policy delivers")
    assert outcome.err.count("warning:") <= 2 and "poor fit" not in outcome.err
    check_page(find_chromium(absent), out, tmp_path)


def check_ap(table):
    kept = {}
    for scenario in ("corridor", "intersection"):
        rows = table[(table.scenario == scenario) & (table.volume_bytes > 0)]
        ap = rows.pivot_table("ap_50", index="volume_bytes", columns="aoi_s")
        full = ap.iloc[-1]
        assert full[0] >= 0.75
        assert ap.iloc[0][0] <= full[0] - 0.15
        assert full.iloc[-1] <= full[0] - 0.2
        kept[scenario] = full / full[0]
    corridor, intersection = kept["corridor"], kept["intersection"]
    assert (corridor[0.1:] < intersection[0.1:]).all(), "the corridor decays faster"
    assert intersection[1.0] > corridor[1.0] + 0.05, "the intersection keeps a floor"
    assert intersection[0.5] - intersection[1.0] < (1 - intersection[0.5]) / 3, "and levels off"


def check_results(out):
    results = json.loads((out / "results.json").read_text())
    assert results["synthetic"]
    assert 0 < results["mean_ap"] < results["upper_bound_ap"] < 1
    assert results["scale"] < 1
    for scenario, sensors in (("corridor", 2), ("intersection", 4)):
        model = load_model(out / "models" / f"{scenario}.json")
        assert (model.synthetic, model.sensors) == (True, sensors)
        assert results["fits"][scenario]["interval_method"] == "sequences"
        for folder in ("stale", "tracked"):
            fit = json.loads((out / folder / "models" / f"{scenario}.json").read_text())["fit"]
            (hill,) = (one for one in fit["alternatives"] if one["name"] == "sigmoid-hill")
            assert hill["quality"]["rmse"] <= 0.028
    again = simulate(load_scenario(out / "scenario.toml"), "tamp")
    assert again.mean_ap == pytest.approx(results["mean_ap"])


def check_replays(out):
    """What docs/replay.md says of the agreement between simulation and replay."""
    both = json.loads((out / "results.json").read_text())["replay"]
    stale, tracked = ({row["policy"]: row for row in both[key]["results"]} for key in both)
    assert len(stale) == len(tracked) == 8
    for name, row in stale.items():
        assert abs(tracked[name]["streaming_ap"] - tracked[name]["simulated_ap"]) <= 0.03
        assert tracked[name]["streaming_ap"] > row["streaming_ap"] + 0.15
        if name in ("planner", "tamp", "tamp-monotone", "max-weight"):
            assert abs(row["streaming_ap"] - row["simulated_ap"]) <= 0.03
        if name != "tamp-definition":  # its starved regions each show a single frame
            assert abs(row["unpooled_ap"] - row["simulated_ap"]) <= 0.03
    assert stale["tamp"]["starved_regions"] > 0 == tracked["tamp"]["starved_regions"]
    options = {"compensate": "kalman", "seeds": both["tracked"]["seeds"]}
    again = replay(out / "tracked" / "scenario.toml", (out / "runs").iterdir(), **options)
    assert again.streaming_ap == both["tracked"]["streaming_ap"]


def check_page(chromium, out, folder):
    results = json.loads((out / "results.json").read_text())
    for seen in inspect_page(chromium, (out / "report.html").read_text("utf-8"), folder):
        faults = {
            key: seen[key] for key in ("requests", "overflow", "broken", "dead_links", "scripts")
        }
        assert not any(faults.values()), (seen["width"], faults)
        assert seen["images"] == 2 * (4 + 1 + 4 + 2 + 4) + 4
        for words in (
            "comes from synthetic scenes",
            f"scaled by {results['scale']:g}",
            f"TAMP's simulated mean AP is {results['mean_ap']:.3f}",
            f"{results['upper_bound_ap']:.3f}",
            f"{results['fits']['corridor']['estimates']['nu']['value']:.5g}",
            "edge: a base station",
            f"TAMP delivers {results['replay']['tracked']['streaming_ap']:.3f}",
            "sigmoid-hill fits best",
        ):
            assert words in seen["text"]
        assert seen["text"].index("delivers 0.") < seen["text"].index("Before you quote")


def test_the_browser_check_sees_faults(tmp_path, absent):
    page = (
        """<!doctype html><head><meta http-equiv="Content-Security-Policy" """
        """content="default-src 'none'; style-src 'unsafe-inline'"></head>"""
        """<img src="elsewhere.png" alt="x"><p style="width: 600px"><a href="#gone">x</a>"""
    )
    narrow, wide = inspect_page(find_chromium(absent), page, tmp_path)
    assert (len(narrow["requests"]), narrow["broken"], narrow["dead_links"]) == (1, 1, 1)
    assert narrow["overflow"] > 0 == wide["overflow"]
