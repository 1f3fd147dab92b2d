"""The headline's figures, on a table small enough to work out on paper."""

import pandas as pd
import pytest

from tamp.pipeline.summaries import summarise_scenario
from tamp.report.headline import perception_sentences


def summary_of(ap_by_mb):
    rows = [
        {"scenario": "a", "volume_bytes": mb * 125_000, "aoi_s": age_s, "ap_50": ap}
        for mb, curve in ap_by_mb.items()
        for age_s, ap in zip((0, 0.2, 1), curve, strict=False)
    ]
    return summarise_scenario(pd.DataFrame(rows), "a", 0.5)


def test_half_life_and_enough_volume():
    summary = summary_of({40: (0.8, 0.6, 0.2), 0: (0.1, 0, 0), 2: (0.77, 0.5, 0), 1: (0.75, 0, 0)})
    assert (summary.halved_s, summary.enough_mb) == pytest.approx((0.6, 2))
    assert perception_sentences(summary) == (
        "AP@0.5 is 0.800 when fresh, at 40 Mb a frame. Half of that is gone after 0.60 s, and "
        "0.200 is left after 1 s. Sending 2 Mb (5% of the data) keeps 95% of the fresh AP or more."
    )


def test_nothing_is_claimed_that_the_table_does_not_show():
    assert "Half" not in perception_sentences(summary_of({8: (0.8, 0.7, 0.6)}))
    assert perception_sentences(summary_of({8: (0.8,)})).endswith("at 8 Mb a frame.")
    assert "receiver alone" in perception_sentences(summary_of({8: (0.8,), 0: (0.79,)}))
    assert "receiver alone" not in perception_sentences(summary_of({0: (0.8,)}))
