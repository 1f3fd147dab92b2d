"""A user's formula, from their file to the simulator."""

import json
import pickle
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from tamp import InputError
from tamp.fitting import Formula, PenaltyModel, fit_table, load_model, register_formula
from tamp.fitting.formulas import FORMULAS
from tests.fitting.tables import DUAL, rows, write

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning", "error::RuntimeWarning")
PLAIN = """
def hyperbola(aoi_s, log2_bytes, a=0.1, b=1):
    return a * log2_bytes / (1 + b * aoi_s)
"""
SPLIT = """
import numpy as np
from tamp.fitting import Formula
MINE = Formula("hyperbola", "a·x / (1 + b·h)", ("a", "b"), ("a",), ("b",),
    lambda shapes, h, x: (x / (1 + shapes[0] * h),), lambda h, x: (np.geomspace(0.1, 100, 10),))
"""
ROAD = 'slots = 300\nvolumes = 4\ncapacity = 1\n[[regions]]\nmodel = "ramp.json"\ncount = 2\n'


def forget_loaded_files():
    for name in [name for name in sys.modules if name.startswith("tamp_user_")]:
        del sys.modules[name]


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with mock.patch.dict(FORMULAS, clear=True):  # fitting the built-in ones too would be slow
        yield
    forget_loaded_files()


def table(log2_bytes=(15, 18, 21)):
    frame = rows(DUAL, "ramp", ages_s=(0, 0.1, 0.2, 0.5, 1), log2_bytes=log2_bytes)
    frame["ap_50"] = 0.03 * np.log2(frame.volume_bytes) / (1 + 4 * frame.aoi_s)
    return write(Path(), frame)


@pytest.mark.parametrize(("source", "name"), [(PLAIN, "hyperbola"), (SPLIT, "MINE")])
def test_a_file_is_fitted_and_then_simulated_once_it_is_loaded(source, name, cli):
    Path("mine.py").write_text(source)
    Path("road.toml").write_text(ROAD)
    assert cli("fit", table(), "--model", f"mine.py:{name}", "--no-plots", "--out", ".").code == 0
    stored = json.loads(Path("ramp.json").read_text())
    assert stored["parameters"] == pytest.approx({"a": 0.03, "b": 4})
    forget_loaded_files()

    simulate = ("simulate", "road.toml", "--policy", "tamp", "--seeds", "1", "--json")
    refused = cli(*simulate)
    assert refused.code == 2
    assert "'hyperbola' is not one of" in refused.err
    assert "--load" in refused.err
    first = cli(*simulate, "--load", "mine.py")
    assert "changed" not in first.err
    assert 0.2 < json.loads(first.out)["mean_ap"] <= 0.03 * 21

    Path("mine.py").write_text(source.replace("(1 +", "(2 +"))
    assert "have changed" in cli(*simulate, "--load", "mine.py").err


def test_a_model_file_never_runs_the_code_that_it_names():
    Path("mine.py").write_text("open('ran', 'w')" + PLAIN)
    keys = {"model": "mine.py:hyperbola", "volume_range_mb": [1, 2], "sensors": 2}
    Path("model.json").write_text(json.dumps({"format": "tamp-penalty", "version": 1, **keys}))
    with pytest.raises(InputError, match="is not one of"):
        load_model("model.json")
    assert not Path("ran").exists()


def test_a_registered_function_joins_best_and_travels_in_a_pickle():
    @register_formula
    def hyperbola(aoi_s, log2_bytes, a=0.1, b=1):
        return a * log2_bytes / (1 + b * aoi_s)

    fit = fit_table(table(), model="best")["ramp"]
    pickled = pickle.dumps((fit.model, fit.model_result()))
    del FORMULAS["hyperbola"]
    model, result = pickle.loads(pickled)
    assert model.ap(0.25, 2**20 * 8e-6) == pytest.approx(0.3)
    assert result.params["b"].value == pytest.approx(4)


def test_a_table_of_one_volume_gets_the_formula_that_was_asked_for():
    Path("mine.py").write_text(PLAIN)
    model = fit_table(table([20]), model="mine.py:hyperbola")["ramp"].model
    assert (model.name, model.parameters) == ("hyperbola", pytest.approx({"a": 0.03, "b": 4}))
    with pytest.raises(InputError, match="needs volumes"):
        fit_table(
            write(Path(), rows(DUAL, "a").drop(columns="volume_bytes")[:8]), model="hyperbola"
        )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("f = 3", "write a function of aoi_s, log2_bytes"),
        ("def f(h, x, a=1): return a", "write a function of aoi_s, log2_bytes"),
        ("def f(aoi_s, log2_bytes, a): return a", "as its default"),
        ("def f(aoi_s, log2_bytes, a=-1): return a", "0 or more"),
        ("def f(aoi_s, log2_bytes, a=1): return a / aoi_s", "gives a finite AP"),
        (SPLIT.replace("hyperbola", DUAL) + "f = MINE", "built in"),
        (SPLIT.replace('("a",)', '("c",)'), "a weight or a shape"),
    ],
)
def test_an_unusable_formula_is_refused(source, message):
    Path("mine.py").write_text(source)
    with pytest.raises(InputError, match=message):
        fit_table(table(), model="mine.py:f")


def test_a_limit_that_is_declared_once_binds_the_fit_lmfit_and_the_file():
    register_formula(
        Formula(
            *("capped", "a·x / (1 + b·h)", ("a", "b"), ("a",), ("b",)),
            terms=lambda shapes, h, x: (x / (1 + shapes[0] * h),),
            trials=lambda h, x: (np.geomspace(0.1, 100, 10),),
            shares=("b",),
        )
    )
    fit = fit_table(table(), model="capped")["ramp"]
    assert fit.model.parameters["b"] == fit.model_result().params["b"].max == 1
    with pytest.raises(InputError, match=r"parameters\.b: 4 must be at most 1"):
        PenaltyModel(name="capped", parameters={"a": 0, "b": 4}, volume_range_mb=(1, 2), sensors=2)
