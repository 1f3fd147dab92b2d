"""The headline's figures, on a table small enough to work out on paper."""

from types import SimpleNamespace

import pandas as pd
import pytest

from tamp.pipeline.delivery import summarise_scenario
from tamp.report.tables import _merged, cost_rows


def summary_of(ap_by_mb):
    rows = [
        {"scenario": "a", "volume_bytes": mb * 125_000, "aoi_s": age_s, "ap_50": ap}
        for mb, curve in ap_by_mb.items()
        for age_s, ap in zip((0, 0.2, 1), curve, strict=False)
    ]
    return summarise_scenario(pd.DataFrame(rows), 0.5)


def row_of(summary):
    return cost_rows(SimpleNamespace(summaries={"a": summary}))[1]


def test_half_life_and_enough_volume():
    summary = summary_of({40: (0.8, 0.6, 0.2), 0: (0.1, 0, 0), 2: (0.77, 0.5, 0), 1: (0.75, 0, 0)})
    assert (summary.halved_s, summary.enough_mb) == pytest.approx((0.6, 2))
    assert row_of(summary) == ["a", "0.800 at 0 s", "0.60 s", "0.200 at 1 s", "40", "2"]


def test_nothing_is_claimed_that_the_table_does_not_show():
    assert row_of(summary_of({8: (0.8, 0.7, 0.6)}))[2] == "not reached"
    assert row_of(summary_of({8: (0.8,), 0: (0.79,)}))[-1] == "0"


def test_a_warning_that_several_share_stands_once():
    texts = ["a: too short", "c: too short", "b: too short", "no name"]
    assert _merged(texts, {"a", "b"}) == ["a, b: too short", "c: too short", "no name"]
