"""The quick parser gives what the general one gives, or leaves the file to it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tamp import InputError
from tamp.data import pcd, read_pcd
from tests.data.builders import pcd_bytes
from tests.data.fuzz_pcd import mutants


def as_float32(values):
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32)


@pytest.mark.parametrize("form", ["%.3f", "%.10g", "%+.8E", "%.18e", "%.25f", "%r"])
def test_numbers_are_rounded_as_numpy_rounds_them(form):
    rng = np.random.default_rng(0)
    values = (rng.normal(0, 1, 4000) * 10.0 ** rng.integers(-44, 9, 4000)).tolist()
    words = [form % value for value in values] + ["nan", "-NaN", "inf", "-Inf", "-0", ".5", "5."]
    parsed = pcd._regular_rows("\r\n".join(words).encode(), len(words))
    np.testing.assert_array_equal(as_float32(parsed[:, 0]), as_float32(np.loadtxt(words)))
    np.testing.assert_allclose(parsed[:, 0], np.loadtxt(words), rtol=1e-15)


@given(st.lists(st.text("0123456789+-.eEnaif#_,\t \r", min_size=1, max_size=6), max_size=3))
def test_whatever_is_accepted_is_what_numpy_reads(words):
    for text in (*words, " ".join(words)):
        if (parsed := pcd._regular_rows(text.encode(), 1)) is not None:
            np.testing.assert_array_equal(as_float32(parsed[0]), as_float32(np.loadtxt([text])))


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
@pytest.mark.parametrize("files", [300, pytest.param(30_000, marks=pytest.mark.exhaustive)])
def test_damaged_files_give_the_same_points_and_messages(tmp_path, monkeypatch, files):
    def outcome(quick_from):
        monkeypatch.setattr(pcd, "_ARROW_FROM_POINTS", quick_from)
        try:
            return np.nan_to_num(read_pcd(tmp_path / "f.pcd"), nan=7).tolist()
        except InputError as error:
            return str(error)

    texts = (content for content in mutants(2) if b"DATA ascii" in content)
    for _, content in zip(range(files), texts, strict=False):
        (tmp_path / "f.pcd").write_bytes(content)
        assert outcome(0) == outcome(10**9)


def test_a_large_cloud_takes_the_quick_parser(tmp_path, monkeypatch):
    points = np.random.default_rng(0).normal(0, 40, (2000, 3)).astype("<f4")
    path = tmp_path / "a.pcd"
    path.write_bytes(pcd_bytes([(n, points[:, [k]]) for k, n in enumerate("xyz")], "ascii"))
    monkeypatch.delattr(np, "loadtxt")
    np.testing.assert_array_equal(read_pcd(path)[:, :3], points)
