import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tamp import InputError, TampWarning
from tamp._files import tables
from tamp._files.numbers import parse_number
from tamp._files.tables import read_csv, write_csv

pytestmark = pytest.mark.filterwarnings("error::tamp.TampWarning")

HEAD = "site,size_bytes,ap_50\n"
ROWS = "Rue Léon,1024,0.556\nRue Léon,2500000,\nnorth,0,-0.25\n"
CLEAN = HEAD + ROWS
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "end-of-file mark": CLEAN + "\x1a",
    "decimal commas": EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "thousands points": EUROPEAN.replace("1024", "1.024").replace("2500000", "2.500.000"),
    "thousands spaces": EUROPEAN.replace("2500000", "2\u202f500\u202f000"),
    "thousands commas": CLEAN.replace("1024", '"1,024"').replace("2500000", '"2,500,000"'),
    "quoted decimal commas": CLEAN.replace("0.556", '"0,556"').replace("-0.25", '"-0,25"'),
    "title rows": "Table 3: ap_50 by site, measured\n,,\n\n" + CLEAN,
    "other case": "Site,Size (bytes),AP@50\n" + ROWS,
    "padded cells": CLEAN.replace(",", " , "),
    "space before a quote": "size_bytes, ap_50, site\n"
    '1024, 0.556, "Rue Léon"\n2500000,, "Rue Léon"\n0, -0.25, "north"\n',
    "percent cells": CLEAN.replace("0.556", "55.6%").replace("-0.25", "−25 %"),
    "not available": CLEAN.replace("2500000,", "2.5E+06,#N/A"),
    "forced text": CLEAN.replace("1024", '="1024"').replace("0.556", "'0.556"),
    "empty rows": CLEAN.replace("north", ",,\n\nnorth") + ",,\n,,\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "pandas index": ",site,size_bytes,ap_50\n" + "".join(f"7,{r}\n" for r in ROWS.splitlines()),
    "concatenated": CLEAN.replace("north", f"\ufeff{HEAD}north"),
    "comment": CLEAN + "# measured twice\n",
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "no-break space": CLEAN.replace(" ", "\u00a0", 1),
    "full-width": CLEAN.replace("north,0", "ｎｏｒｔｈ,０"),
    "fenced": f"```csv\n{CLEAN}```\n",
}


def read(tmp_path, content):
    path = tmp_path / "täble [1].csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_csv(path, required=["site", "ap_50"], numeric=["size_bytes", "ap_50", "absent"])


@pytest.mark.parametrize("name", VARIANTS)
def test_variant_gives_the_clean_values(tmp_path, name):
    table = read(tmp_path, VARIANTS[name])
    assert sorted(table.columns) == ["ap_50", "site", "size_bytes"]
    assert table["site"].tolist() == ["Rue Léon", "Rue Léon", "north"]
    assert table["size_bytes"].tolist() == [1024, 2_500_000, 0]
    np.testing.assert_array_equal(table["ap_50"], [0.556, np.nan, -0.25])


def test_columns_aligned_with_spaces(tmp_path):
    table = read(tmp_path, "  site   ap_50\n north    0.5\n south   0.25\n")
    assert table.to_dict("list") == {"site": ["north", "south"], "ap_50": [0.5, 0.25]}


@pytest.mark.parametrize(
    "content", [CLEAN.encode("cp1252"), CLEAN.encode().replace("é".encode(), b"\xe9", 1)]
)
def test_legacy_bytes_are_read_with_a_warning(tmp_path, content):
    with pytest.warns(TampWarning, match="line 2: not UTF-8"):
        assert read(tmp_path, content)["site"].tolist()[:2] == ["Rue Léon", "Rue Léon"]


def test_index_is_the_line_in_the_file(tmp_path):
    assert read(tmp_path, "title\n" + CLEAN).index.tolist() == [3, 4, 5]
    assert read(tmp_path, HEAD + '"two\nlines",1,1\n\nb,2,2\n').index.tolist() == [2, 5]


def test_clean_files_never_reach_the_slow_parser(tmp_path, monkeypatch):
    monkeypatch.delattr(tables, "_parse_forgiving")
    assert len(read(tmp_path, CLEAN.replace("\n", "\r\n") + "\r\n")) == 3


def test_header_alone_is_an_empty_table(tmp_path):
    table = read(tmp_path, HEAD)
    assert table.empty and table["ap_50"].dtype == np.float64


def test_short_rows_warn(tmp_path):
    with pytest.warns(TampWarning, match="first at line 2"):
        assert math.isnan(read(tmp_path, HEAD + "a,1\nb,2,3\n")["ap_50"][2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        ("sight,ap_50\na,1\n", r"line 1: no column 'site' \(did you mean 'sight'\?\)"),
        ("site,ap_50,AP_50\na,1,2\n", "'ap_50' is there twice"),
        (HEAD + "a,1,0.5\nb,2,high\n", "line 3, column ap_50: 'high' is not a number"),
        (HEAD + "a,1,0,5\n", "line 2: 4 cells.*decimal commas"),
        ("site;ap_50\na;1,234\n", "line 2, column ap_50: '1,234' could be 1.234 or 1234"),
        ("site;ap_50\na;0,5\nb;0.5\nc;1.234\n", "line 4.*could be"),
        (HEAD + "a,1,0.5\nb,2", "line 3: 2 of 3 cells; is the file cut off"),
        (HEAD + '"a,1,0.5\nb,2,3\n', "line 2: a quote is opened and never closed"),
        (HEAD + "a,1\0,2\n", "line 2: holds binary data"),
        (b"PK\x03\x04rest", "Excel workbook"),
        (CLEAN.encode("utf-16")[:-1], "UTF-16 text, damaged or cut off"),
        ("site,ap_50" + ",c" * 1000 + "\n", "limit of 1000 columns"),
        ("x" * 200_000, "line 1: longer than 100,000 bytes"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_refusal_names_file_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=r"täble \[1\]\.csv: .*" + message):
        read(tmp_path, content)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_CSV_BYTES", 20)
    with pytest.raises(InputError, match="larger than the limit"):
        read(tmp_path, CLEAN)


def test_formulas_are_guarded_and_everything_comes_back(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-x", "+x", "'=kept", "'plain", 'a,"b"\nc', "NA", "007"]
    values = np.random.default_rng(0).normal(size=len(names)) * 1e9
    write_csv(tmp_path / "out.csv", pd.DataFrame({"site": names, "ap_50": values}))
    text = (tmp_path / "out.csv").read_text()
    assert not any(line.startswith(tuple("=@+-")) for line in text.splitlines())
    assert read(tmp_path, text).to_dict("list") == {"site": names, "ap_50": values.tolist()}


@given(st.floats(-1e12, 1e12), st.integers(0, 6))
def test_grouped_numbers_in_both_conventions(value, decimals):
    english = f"{value:,.{decimals}f}"
    expected = float(english.replace(",", ""))
    assert parse_number(english, ".") == expected
    assert parse_number(english.translate(str.maketrans(",.", ".,")), ",") == expected
