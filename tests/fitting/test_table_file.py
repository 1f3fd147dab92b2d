"""AP tables as users have them give the clean table's rows, or a message with the cause."""

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.fitting.table_file import MAX_ROWS, read_table, usable
from tests.fitting.tables import SIGMOID, rows

CLEAN = rows(SIGMOID, "corridor")


def read(tmp_path, frame, *, title="", encoding="utf-8", iou=0.5, scenario=None, **style):
    path = tmp_path / "tablé 1.csv"
    path.write_text(title + frame.to_csv(index=False, **style), encoding=encoding)
    found, notes = read_table(path, iou, scenario)
    kept, row_notes, warnings = usable(found)
    return kept, "\n".join((*notes, *row_notes, *warnings))


def with_cell(column, value):
    frame = CLEAN.astype({column: object})
    frame.loc[10, column] = value
    return frame


VARIANTS = {
    "three columns": (CLEAN[["ap_50", "aoi_s", "volume_bytes"]], {}, ""),
    "percent": (CLEAN.assign(ap_50=CLEAN.ap_50 * 100), {}, "percent"),
    "percent signs": (CLEAN.assign(ap_50=CLEAN.ap_50.map("{:.4%}".format)), {}, ""),
    "upper case": (CLEAN.rename(columns=str.upper), {}, ""),
    "as in papers": (CLEAN.rename(columns={"ap_50": "AP@0.5", "aoi_s": "AoI (s)"}), {}, ""),
    "plain ap": (CLEAN.rename(columns={"ap_50": "AP"}), {}, "names no IoU"),
    "other iou": (CLEAN.assign(ap_70=CLEAN.ap_50, ap_50="n.a."), {"iou": 0.7}, ""),
    "ms": (CLEAN.assign(aoi_ms=CLEAN.aoi_s * 1e3).drop(columns="aoi_s"), {}, ""),
    "Mb": (CLEAN.assign(volume_mb=CLEAN.volume_bytes * 8e-6).drop(columns="volume_bytes"), {}, ""),
    "spreadsheet": (
        CLEAN,
        {"sep": ";", "decimal": ",", "encoding": "utf-16", "title": "Résultats;;\n\n"},
        "",
    ),
    "quoted": (CLEAN, {"quoting": 1}, ""),
    "shuffled": (CLEAN.sample(frac=1, random_state=0), {}, ""),
    "pasted twice": (pd.concat([CLEAN, CLEAN]), {}, "72 rows left out"),
    "a blank": (pd.concat([CLEAN, CLEAN[:1].assign(ap_50=np.nan)]), {}, "AP is empty"),
    "no volume": (pd.concat([CLEAN, CLEAN[:1].assign(volume_bytes=np.nan)]), {}, "unknown"),
    "two rankings": (
        pd.concat([CLEAN.assign(ranking="frame", ap_50=0.1), CLEAN.assign(ranking="global")]),
        {},
        "only the rows with 'global'",
    ),
    "drifting volume": (
        CLEAN.assign(volume_bytes=CLEAN.volume_bytes * np.tile([0.99, 1.01], 36)),
        {},
        "its mean is used",
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_a_variant_gives_the_clean_rows(name, tmp_path):
    frame, options, remark = VARIANTS[name]
    found, account = read(tmp_path, frame, **options)
    expected = CLEAN[["volume_bytes", "aoi_s", "ap_50"]].to_numpy()
    assert found[["volume_bytes", "aoi_s", "ap"]].to_numpy() == pytest.approx(expected)
    assert remark in account if remark else account == ""


FAULTS = {
    "line 12, column ap_50: 55.6 is above 1": with_cell("ap_50", 55.6),
    "line 12, column ap_50: 556 is above 1": with_cell("ap_50", 556),
    "line 12, column ap_50: -0.1 is negative": with_cell("ap_50", -0.1),
    "line 12, column ap_50: 'high' is not a number": with_cell("ap_50", "high"),
    "line 12, column aoi_s: the cell is empty": with_cell("aoi_s", ""),
    "line 12, column volume_bytes: inf is too large": with_cell("volume_bytes", np.inf),
    "line 12, column scenario: the cell is empty": with_cell("scenario", ""),
    "every AP in percent": pd.concat([CLEAN, CLEAN.assign(scenario="b", ap_50=CLEAN.ap_50 * 100)]),
    "differ only in case": pd.concat([CLEAN.assign(scenario="a"), CLEAN.assign(scenario="A")]),
    "no column 'volume_bytes' .did you mean 'volume'": CLEAN.rename(
        columns={"volume_bytes": "volume"}
    ),
    "no column 'aoi_s'": CLEAN.drop(columns="aoi_s"),
    "no column 'ap_50' .--iou": CLEAN.rename(columns={"ap_50": "ap_30"}),
    "no rows": CLEAN[:0],
    "more than the limit": CLEAN.sample(MAX_ROWS + 1, replace=True, random_state=0),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named_with_its_place(message, tmp_path):
    with pytest.raises(InputError, match=f"tablé 1.csv: .*{message}"):
        read(tmp_path, FAULTS[message])


def test_likely_wrong_units_are_pointed_out(tmp_path):
    frame = CLEAN.assign(aoi_s=CLEAN.aoi_s * 1e3, volume_bytes=CLEAN.volume_bytes * 8e-6)
    account = read(tmp_path, frame)[1]
    assert "aoi_ms" in account
    assert "volume_mb" in account


def test_thresholds_of_unknown_volume_are_not_mixed_into_one_curve(tmp_path):
    found, account = read(tmp_path, CLEAN.assign(volume_bytes=np.nan))
    assert (len(found), found.threshold.nunique()) == (8, 1)
    assert "only the best" in account


def test_the_scenario_option_selects_or_names(tmp_path):
    bare = CLEAN.drop(columns="scenario")
    assert set(read(tmp_path, bare)[0].scenario) == {"unnamed"}
    assert set(read(tmp_path, bare, scenario="Corridor")[0].scenario) == {"corridor"}
    with pytest.raises(InputError, match="no scenario 'ramp'; the table has: corridor"):
        read(tmp_path, CLEAN, scenario="ramp")


def with_volume(header, values):
    return CLEAN.drop(columns="volume_bytes").assign(**{header: values})


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("Volume (MB)", CLEAN.volume_bytes / 1e6),
        ("volume_MB", CLEAN.volume_bytes / 1e6),
        ("Volume (Mb)", CLEAN.volume_bytes * 8 / 1e6),
        ("Volume [KiB]", CLEAN.volume_bytes / 1024),
        ("log2_bytes", np.log2(CLEAN.volume_bytes)),
        ("log2(bytes)", np.log2(CLEAN.volume_bytes)),
        ("Communication volume (log2)", np.log2(CLEAN.volume_bytes)),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_volumes_unit_is_read_from_its_header(header, values, tmp_path):
    found, account = read(tmp_path, with_volume(header, values))
    assert found.volume_bytes.to_numpy() == pytest.approx(CLEAN.volume_bytes.to_numpy())
    assert account == ""


@pytest.mark.parametrize("header", ["VOLUME_MB", "volume (mb)"])
def test_where_case_cannot_be_trusted_the_unit_taken_is_said(header, tmp_path):
    with pytest.warns(TampWarning, match="bits, not bytes"):
        found, _ = read(tmp_path, with_volume(header, CLEAN.volume_bytes * 8 / 1e6))
    assert found.volume_bytes.to_numpy() == pytest.approx(CLEAN.volume_bytes.to_numpy())


def test_log2_under_another_name_is_refused_or_doubted(tmp_path):
    log2_bytes = np.log2(CLEAN.volume_bytes)
    with pytest.raises(InputError, match=r"15 to 23, too little for bytes.*log2_bytes"):
        read(tmp_path, with_volume("volume_bytes", log2_bytes))
    assert "log2_bytes" in read(tmp_path, with_volume("volume_mb", log2_bytes))[1]


def test_a_table_of_several_methods_is_not_fitted_as_one(tmp_path):
    with pytest.raises(InputError, match="mixes the methods late, early"):
        read(tmp_path, pd.concat([CLEAN.assign(method="late"), CLEAN.assign(method="early")]))


def test_a_tracked_table_is_known_without_its_protocol(tmp_path):
    assert read(tmp_path, CLEAN.assign(compensate="kalman"))[0].compensated.all()
    assert not read(tmp_path, CLEAN)[0].compensated.any()
