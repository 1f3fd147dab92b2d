import re

import pandas as pd
import pytest


def check(folder, printed):
    """The figures that the page quotes. Another processor may round a few boxes differently."""
    ap = pd.read_csv(folder / "ap_table.csv").pivot(index="volume_bytes", columns="aoi_s").ap_50
    quoted = ap.iloc[0][0], ap.iloc[-1][0], ap.iloc[-1][0.2]
    assert quoted == pytest.approx((0.28, 0.99, 0.45), abs=0.01)
    assert "poor fit" in (folder / "paper-models" / "corridor.fit.txt").read_text("utf-8")

    _, simulation, replay, sweep = printed.split("Assumes: ")
    for policy, mean_ap in {"tamp": 0.71, "gea": 0.72, "planner": 0.75}.items():
        simulated, replayed = (
            float(re.search(rf"^ +{policy} .*?(\S+) ±", text, re.MULTILINE)[1])
            for text in (simulation, replay)
        )
        assert simulated == pytest.approx(mean_ap, abs=0.01)
        assert replayed == pytest.approx(simulated, abs=0.03)
    for policy, regions in {"planner": 17, "tamp": 13}.items():
        found = int(re.search(rf"{policy} +regions at most (\d+)", sweep)[1])
        assert found == pytest.approx(regions, abs=1)
