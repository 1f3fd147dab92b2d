import json
import math
import subprocess
import sys

import numpy as np
import pytest

from tamp import InputError
from tamp.fitting import PenaltyModel, load_model, save_model
from tamp.fitting.grid import ApGrid
from tests.fitting.tables import DUAL, FORMATS, TABLE, TRUTH

FORMULA_FILE, TABLE_FILE = FORMATS / "penalty-v1.json", FORMATS / "penalty-table-v1.json"
MIDPOINT_MB = 2**17 * 8 / 1e6


def test_sigmoid_is_half_way_at_its_midpoint():
    model = load_model(FORMULA_FILE)
    assert model.ap(0, MIDPOINT_MB) == pytest.approx(0.8 / 2 - 0.1)
    assert model.ap(math.log(2) / 2, MIDPOINT_MB) == pytest.approx(0.15)
    assert np.ravel(model.decay(MIDPOINT_MB)) == pytest.approx([0.3, 2.0])
    assert (model.sensors, model.synthetic, model.aoi_range_s) == (3, True, (0, 1))


def test_the_intersection_penalty_has_the_right_signs():
    p = TRUTH[DUAL]
    model = PenaltyModel(name=DUAL, parameters=p, volume_range_mb=(1, 50), sensors=4)
    expanded = (
        (model.ap(0, 50) - p["epsilon"])
        - p["alpha"] * math.exp(-p["beta"] * 0.3)
        + p["gamma"] * (2e6 / 8) ** (-p["delta"] / math.log(2))
    )
    assert model.penalty(0.3, 2) == pytest.approx(expanded)
    assert model.penalty(0, 50) == 0
    amplitude, rate = model.decay([1, 50])
    assert (list(amplitude), list(rate)) == ([p["alpha"]] * 2, [p["beta"]] * 2)


def test_table_is_linear_in_age_and_log_volume_and_flat_outside():
    model = load_model(TABLE_FILE)
    assert model.ap(0.5, 2) == pytest.approx((0.4 + 0.8 + 0.1 + 0.3) / 4)
    assert model.ap([[0], [9]], [0.1, 99]) == pytest.approx(np.array([[0.4, 0.8], [0.1, 0.3]]))


@pytest.mark.parametrize("floor", [0.0, 0.2])
def test_a_tables_closed_form_is_its_best_exponential(floor):
    ages_s = np.linspace(0, 1, 8)
    ap = floor + np.exp(-4 * ages_s)[:, None] * [0.3, 0.6]
    table = ApGrid(tuple(ages_s), (1.0, 4.0), tuple(map(tuple, ap)))
    model = PenaltyModel(name=TABLE, table=table, volume_range_mb=(1, 4), sensors=2)
    amplitude, rate = model.decay([1, 2, 4])
    assert amplitude == pytest.approx([0.3, 0.45, 0.6], rel=1e-5)
    assert rate == pytest.approx([4, 4, 4], rel=1e-5)


@pytest.mark.parametrize("path", [FORMULA_FILE, TABLE_FILE])
def test_a_saved_model_loads_as_it_was(path, tmp_path):
    save_model(load_model(path), tmp_path / "copy.json")
    assert load_model(tmp_path / "copy.json") == load_model(path)


def test_a_typed_file_may_have_a_bom_and_numbers_as_strings(tmp_path):
    path = tmp_path / "modèle 1.json"
    path.write_text(FORMULA_FILE.read_text().replace("1.25", '"1.25"'), encoding="utf-16")
    assert load_model(path) == load_model(FORMULA_FILE)


@pytest.mark.parametrize(
    ("source", "old", "new", "message"),
    [
        (FORMULA_FILE, '"version": 1', '"version": 3', "version 3 is newer"),
        (FORMULA_FILE, "sigmoid-exponential", "sigmoid_exp", "mean 'sigmoid-exponential'"),
        (FORMULA_FILE, '"sensors"', '"sensor"', "did you mean 'sensors'"),
        (FORMULA_FILE, '"sensors": 3', '"sensors": 0', "sensors"),
        (FORMULA_FILE, '"sensors": 3', '"sensors": true', "sensors"),
        (FORMULA_FILE, '"nu"', '"v"', "parameters.v: unknown"),
        (FORMULA_FILE, ', "nu": 2.0', "", "parameters.nu: missing"),
        (FORMULA_FILE, '"nu": 2.0', '"nu": -2', "parameters.nu"),
        (FORMULA_FILE, '"nu": 2.0', '"nu": NaN', "parameters.nu"),
        (FORMULA_FILE, '"kappa": 0.8', '"kappa": 80', "percent"),
        (FORMULA_FILE, "[0.25, 32.0]", "[32, 1]", "volume_range_mb"),
        (FORMULA_FILE, "[0.25, 32.0]", "[0, 1]", "volume_range_mb"),
        (TABLE_FILE, "[0.1, 0.3]", "[0.5, 0.6]", "must not rise with age"),
        (TABLE_FILE, "[0.1, 0.3]", "[0.1]", "2 rows"),
        (TABLE_FILE, '"aoi_s": [0.0, 1.0]', '"aoi_s": [1, 0]', "table.aoi_s"),
    ],
)
def test_a_bad_file_is_refused_by_key(source, old, new, message, tmp_path):
    path = tmp_path / "bad.json"
    path.write_text(source.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"bad\.json.*{message}"):
        load_model(path)


def test_loading_a_model_imports_no_optimiser():
    code = (
        f"import sys, tamp.fitting as f; f.load_model({str(TABLE_FILE)!r}).decay(2);"
        "assert not {'lmfit', 'scipy', 'pandas', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("name", ["corridor", "intersection"])
def test_outside_models_load(shared, name):
    path = shared / "scheduler" / f"{name}.json"
    model = load_model(path)
    assert model.parameters == json.loads(path.read_text())["parameters"]
    assert model.aoi_range_s is None
