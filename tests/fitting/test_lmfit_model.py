"""The formulas as lmfit knows them: `guess`, `fit_report`, constraints, and the way back."""

import pickle

import numpy as np
import pytest

from tamp import InputError
from tamp.fitting import FormulaModel, fit_table, load_model, save_model
from tests.fitting.tables import DUAL, HILL, SIGMOID, TABLE, TRUTH, grid, rows, true_ap, write


@pytest.mark.parametrize("name", [DUAL, SIGMOID, HILL])
def test_guess_and_fit_recover_the_parameters(name):
    aoi_s, x = grid()
    ap, axes = true_ap(name, TRUTH[name], aoi_s, x), {"aoi_s": aoi_s, "volume_mb": 2**x * 8e-6}
    model = FormulaModel(name, prefix="road_")
    result = model.fit(ap, model.guess(ap, **axes), **axes)
    assert model.named_values(result.params) == pytest.approx(TRUTH[name], rel=1e-5)
    assert result.eval(aoi_s=aoi_s[3], volume_mb=axes["volume_mb"][3]) == pytest.approx(ap[3])


def test_a_guess_needs_a_surface_and_a_known_formula():
    with pytest.raises(InputError, match="two or more ages"):
        FormulaModel(HILL).guess([0.5, 0.6], aoi_s=0, volume_mb=[1, 2])
    with pytest.raises(InputError, match="'monotone-table' is not one of"):
        FormulaModel(TABLE)


def test_a_fit_gives_its_model_result_and_takes_a_constrained_one_back(tmp_path):
    frame = rows(HILL, "road").assign(compensate="kalman")
    fit = fit_table(write(tmp_path, frame), model=HILL)["road"]
    result = pickle.loads(pickle.dumps(fit)).model_result()  # as from another process
    assert "half_life:" in result.fit_report()
    for name, estimate in fit.chosen.estimates.items():
        assert result.params[name].value == pytest.approx(estimate.value, rel=1e-4)
        assert result.params[name].stderr == pytest.approx(estimate.stderr, rel=0.01)

    start = result.params.copy()
    start["floor"].set(value=0.25, vary=False)
    start["low"].set(expr="high / 4")
    result.fit(params=start)
    save_model(fit.model_from(result), tmp_path / "mine.json")
    mine = load_model(tmp_path / "mine.json")
    assert (mine.parameters["floor"], mine.compensated) == (0.25, True)
    assert mine.parameters["low"] == pytest.approx(mine.parameters["high"] / 4)
    assert mine.ap(fit.rows.aoi_s, fit.rows.volume_mb) == pytest.approx(result.best_fit)
    assert fit.model_result().params["floor"].vary

    (table,) = (one for one in fit.candidates if one.name == TABLE)
    with pytest.raises(InputError, match="no parameters"):
        table.model_result()


def test_a_parameter_found_at_its_bound_can_leave_it():
    aoi_s, x = grid()
    axes, model = {"aoi_s": aoi_s, "volume_mb": 2**x * 8e-6}, FormulaModel(SIGMOID)
    start = model.guess(true_ap(SIGMOID, TRUTH[SIGMOID] | {"mu": -0.1}, aoi_s, x), **axes)
    assert start["mu"].value < 1e-6
    result = model.fit(true_ap(SIGMOID, TRUTH[SIGMOID], aoi_s, x), start, **axes)
    assert np.isclose(result.params["mu"].value, 0.04)
