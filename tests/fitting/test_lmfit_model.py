"""The formulas as lmfit knows them: `guess`, `fit_report`, constraints, and the way back."""

import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares

from tamp import InputError, TampWarning
from tamp.fitting import FormulaModel, fit_table, load_model, save_model
from tamp.report import save_fit_figures
from tamp.report.figures.fits import best_formula_figure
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
    assert 0 < start["mu"].value <= 1e-3
    result = model.fit(true_ap(SIGMOID, TRUTH[SIGMOID], aoi_s, x), start, method="leastsq", **axes)
    assert np.isclose(result.params["mu"].value, 0.04)


@pytest.fixture(scope="module")
def mu_on_its_bound(tmp_path_factory):
    """AP holds and then falls to a floor, which `sigmoid-exponential` follows best with mu 0."""
    frame = rows(HILL, "corridor", ages_s=(0, 0.1, 0.2, 0.3, 0.5, 1), log2_bytes=range(15, 24, 2))
    with pytest.warns(TampWarning):
        fit = fit_table(write(tmp_path_factory.mktemp("bound"), frame))["corridor"]
    assert fit.model.parameters["mu"] == 0
    return fit


def constrained(fit, name, value, **options):
    result = fit.model_result()
    start = result.params.copy()
    start[name].set(value=value, vary=False)
    result.fit(params=start, **options)
    return result


@pytest.mark.filterwarnings("error::tamp.TampWarning")
@pytest.mark.parametrize(
    ("name", "value"),
    [("kappa", 0.8), ("kappa", 1.5), ("lambda_", 0.4), ("lambda0", 15), ("nu", 1)],
)
def test_a_constrained_refit_from_a_bound_reaches_the_optimum(mu_on_its_bound, name, value):
    fit, fixed = mu_on_its_bound, {name.rstrip("_"): value}
    free = [key for key in TRUTH[SIGMOID] if key not in fixed]
    x = np.log2(fit.rows.volume_mb / 8e-6)

    def errors(values):
        parameters = dict(zip(free, values, strict=True)) | fixed
        return true_ap(SIGMOID, parameters, fit.rows.aoi_s, x) - fit.rows.ap

    best = least_squares(errors, [TRUTH[SIGMOID][key] for key in free], bounds=(0, np.inf))
    found = fit.model_from(constrained(fit, name, value)).parameters
    assert found[name.rstrip("_")] == value
    assert np.sum(errors([found[key] for key in free]) ** 2) <= 2 * best.cost * 1.0001


def test_a_fit_that_never_moved_warns(mu_on_its_bound):
    result = mu_on_its_bound.model_result()
    result.params["kappa"].set(value=1.5, vary=False)
    with pytest.warns(TampWarning, match="never moved"):
        mu_on_its_bound.model_from(result)


@pytest.mark.filterwarnings("error::tamp.TampWarning")
def test_weights_and_a_robust_loss_are_not_taken_for_a_stalled_fit(mu_on_its_bound):
    fit, model = mu_on_its_bound, FormulaModel(SIGMOID)
    axes = {name: fit.rows[name] for name in ("aoi_s", "volume_mb")}
    robust = {"fit_kws": {"loss": "soft_l1", "f_scale": 0.01}, "weights": 1 + fit.rows.aoi_s}
    result = model.fit(fit.rows.ap, fit.model_result().params, **robust, **axes)
    assert fit.model_from(result).parameters != pytest.approx(fit.model.parameters, rel=0.01)


def test_the_figures_draw_a_constrained_fit(mu_on_its_bound, monkeypatch):
    fit, figures = mu_on_its_bound, {}

    def keep(figure, stem, formats):
        figures[stem.suffix] = figure
        return [stem]

    monkeypatch.setattr("tamp.report.figures.style.save", keep)
    result = constrained(fit, "nu", 0.5)
    assert len(save_fit_figures(fit, "unused", result=result)) == 4
    ages_s, ap = figures[".age"].axes[0].lines[-1].get_data()
    assert ap == pytest.approx(ap[0] * np.exp(-0.5 * ages_s))

    best = best_formula_figure(fit)
    assert HILL in best.get_suptitle()
    ages_s, ap = best.axes[0].lines[-1].get_data()
    assert ap == pytest.approx(true_ap(HILL, TRUTH[HILL], ages_s, 23), abs=0.01)


@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
@pytest.mark.parametrize("levels", [{"log2_bytes": [20]}, {"ages_s": [0]}, {"ages_s": [0, 0.2, 1]}])
def test_fits_models_and_results_survive_pickling(levels, tmp_path):
    fit = fit_table(write(tmp_path, rows(SIGMOID, "corridor", **levels)))["corridor"]
    result = fit.model_result()
    fit_again, again = pickle.loads(pickle.dumps((fit, result)))
    assert again.params.valuesdict() == result.params.valuesdict()
    assert again.eval() == pytest.approx(fit.rows.ap.values, abs=0.02)
    assert fit_again.model == fit.model
    if fit.model:
        ap = fit_again.model_from(again).ap(fit.rows.aoi_s, fit.rows.volume_mb)
        assert ap == pytest.approx(result.best_fit)
