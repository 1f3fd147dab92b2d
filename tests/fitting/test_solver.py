"""The optimum is global and the intervals are honest, over seeded random surfaces."""

import lmfit
import numpy as np
import pytest
from scipy.optimize import differential_evolution, minimize
from scipy.stats import binom

from tamp.fitting.formulas import FORMULAS
from tamp.fitting.formulas.base import Points
from tamp.fitting.grid import fit_grid
from tamp.fitting.solver import from_resamples, from_residuals, solve
from tests.fitting.tables import DUAL, HILL, SIGMOID, TRUTH, grid, random_case, true_ap

each_formula = pytest.mark.parametrize("model", [DUAL, SIGMOID, HILL])


def seeds(model, cases):
    """The slower formula gets a third of the quick cases, and all of the exhaustive ones."""
    return range(cases // 3 if model == HILL and cases < 100 else cases)


def squared_error(model, parameters, points):
    return ((true_ap(model, parameters, points.aoi_s, points.log2_bytes) - points.ap) ** 2).sum()


def covers(estimates, truth):
    """Per parameter; one that has no interval counts as a miss."""
    return [
        e.interval is not None and e.interval[0] <= truth[name] <= e.interval[1]
        for name, e in estimates.items()
    ]


@each_formula
@pytest.mark.parametrize("cases", [25, pytest.param(400, marks=pytest.mark.exhaustive)])
def test_never_worse_than_the_truth_and_intervals_cover_it(model, cases):
    hits = []
    for seed in seeds(model, cases):
        truth, aoi_s, x, noise = random_case(model, seed)
        ap = true_ap(model, truth, aoi_s, x) + np.random.default_rng(seed).normal(0, noise, len(x))
        points = Points(aoi_s, x, ap)
        solution = solve(FORMULAS[model], points)
        assert min(solution.parameters.values()) >= 0
        error = squared_error(model, solution.parameters, points)
        assert error <= squared_error(model, truth, points), seed
        hits.append(covers(from_residuals(FORMULAS[model], points, solution), truth))
    print(model, dict(zip(truth, np.mean(hits, axis=0), strict=True)))
    fewest, most = binom.interval(0.999, len(hits), 0.95)
    assert all(fewest <= count <= most for count in np.sum(hits, axis=0))


@each_formula
@pytest.mark.parametrize("cases", [8, pytest.param(300, marks=pytest.mark.exhaustive)])
def test_never_worse_than_the_truth_on_hard_surfaces(model, cases):
    """Few, uneven levels; rates over decades; a midpoint that may lie outside the volumes."""
    for seed in [*seeds(model, cases), 151]:  # which pulls `half_life` toward 0
        rng = np.random.default_rng(seed)
        levels = np.sort(rng.uniform(9, 26, rng.integers(3, 10)))
        aoi_s, x = grid([0, *rng.uniform(0.02, 2, rng.integers(2, 7))], levels)
        rate, slope = np.exp(rng.uniform(np.log([0.05, 0.03]), np.log([60, 8])))
        a, b, c = rng.uniform(0, 1, 3) * (rng.uniform(size=3) > 0.1)
        dual = (a, rate, b * np.exp(slope * levels[0]), slope, c)
        sigmoid = (a, slope, rng.uniform(5, 30), 0.2 * b, rate)
        hill = (a * b, a, slope, sigmoid[2], c, 1 / rate, 0.5 + 10 * b * c)
        values = {DUAL: dual, SIGMOID: sigmoid, HILL: hill}[model]
        truth = dict(zip(TRUTH[model], values, strict=True))
        noise = rng.normal(0, 10 ** rng.uniform(-3.5, -1.3), len(x))
        points = Points(aoi_s, x, true_ap(model, truth, aoi_s, x) + noise)
        found = solve(FORMULAS[model], points).parameters
        assert squared_error(model, found, points) <= squared_error(model, truth, points), seed


@pytest.mark.parametrize("cases", [1, pytest.param(12, marks=pytest.mark.exhaustive)])
def test_an_independent_global_search_finds_nothing_better_on_the_wrong_model(cases):
    for seed in range(cases):
        truth, aoi_s, x, _ = random_case(DUAL, seed)
        points = Points(aoi_s, x, true_ap(DUAL, truth, aoi_s, x))

        def error(values, points=points):
            return squared_error(SIGMOID, dict(zip(TRUTH[SIGMOID], values, strict=True)), points)

        rival = differential_evolution(error, [(0, 5), (0, 10), (0, 30), (0, 5), (0, 20)], seed=0)
        assert error(solve(FORMULAS[SIGMOID], points).parameters.values()) <= rival.fun * 1.0001


@each_formula
def test_exact_data_give_back_the_parameters(model):
    aoi_s, x = grid()
    points = Points(aoi_s, x, true_ap(model, TRUTH[model], aoi_s, x))
    assert solve(FORMULAS[model], points).parameters == pytest.approx(TRUTH[model], rel=1e-5)


@each_formula
def test_values_and_errors_are_those_of_plain_lmfit_started_at_the_truth(model):
    aoi_s, x = grid()
    ap = true_ap(model, TRUTH[model], aoi_s, x) + np.random.default_rng(1).normal(0, 0.004, len(x))
    start = lmfit.create_params(**{f"{name}_": value for name, value in TRUTH[model].items()})
    plain = lmfit.minimize(
        lambda p: true_ap(model, {name[:-1]: p[name].value for name in p}, aoi_s, x) - ap, start
    )
    points = Points(aoi_s, x, ap)
    ours = from_residuals(FORMULAS[model], points, solve(FORMULAS[model], points))
    for name, estimate in ours.items():
        assert estimate.value == pytest.approx(plain.params[f"{name}_"].value, rel=1e-3)
        assert estimate.stderr == pytest.approx(plain.params[f"{name}_"].stderr, rel=1e-2)


@each_formula
@pytest.mark.parametrize(
    ("cases", "draws", "least"),
    [(5, 40, 0.75), pytest.param(100, 60, 0.92, marks=pytest.mark.exhaustive)],
)
def test_resampling_sequences_covers_the_truth_where_residuals_do_not(model, cases, draws, least):
    """Each of ten sequences has its own level and tilt, which all of its rows share."""
    formula, count = FORMULAS[model], 10
    by_sequences, by_residuals = [], []
    for seed in range(cases):
        truth, aoi_s, x, _ = random_case(model, seed)
        rng = np.random.default_rng(seed)
        # Added to AP, since shifted sigmoids would average to a flatter one than the truth.
        mean = true_ap(model, truth, aoi_s, x)
        older = true_ap(model, truth, aoi_s * 1.06, x) - mean
        larger = true_ap(model, truth, aoi_s, x + 0.12) - mean
        tilted = mean + rng.normal(size=(count, 3)) @ np.array([0.03 * mean, older, larger])
        sequences = tilted + rng.normal(0, 0.002, tilted.shape)
        points = Points(aoi_s, x, sequences.mean(axis=0))
        tables = [
            Points(aoi_s, x, sequences[drawn].mean(axis=0))
            for drawn in rng.integers(count, size=(draws, count))
        ]
        solution = solve(formula, points)
        plain = from_residuals(formula, points, solution)
        by_residuals.append(covers(plain, truth))
        by_sequences.append(covers(from_resamples(formula, solution, plain, tables, count), truth))
    print(model, np.mean(by_sequences, axis=0), np.mean(by_sequences), np.mean(by_residuals))
    assert np.mean(by_sequences) >= least
    assert np.mean(by_sequences) >= np.mean(by_residuals) + 0.1
    assert cases < 100 or np.mean(by_sequences) <= 0.985


def test_the_monotone_table_is_the_least_squares_one():
    aoi_s, x = grid([0, 0.2, 0.5], [15, 17, 18, 21])
    ap = np.random.default_rng(0).uniform(0.3, 0.7, len(x)) - 0.1 * aoi_s

    def order(values):
        by_volume = values.reshape(4, 3)
        return np.r_[np.diff(by_volume, axis=0).ravel(), -np.diff(by_volume, axis=1).ravel()]

    rival = minimize(
        lambda v: ((v - ap) ** 2).sum(), ap, constraints={"type": "ineq", "fun": order}, tol=1e-12
    )
    assert fit_grid(Points(aoi_s, x, ap)).interpolate(aoi_s, x) == pytest.approx(rival.x, abs=1e-5)


def test_the_monotone_table_keeps_ordered_measurements_and_bridges_gaps():
    aoi_s, x = grid()
    points = Points(aoi_s, x, true_ap(DUAL, TRUTH[DUAL], aoi_s, x))
    keep = np.arange(len(x)) != 20
    fitted = fit_grid(points.where(keep)).interpolate(aoi_s, x)
    assert fitted[keep] == pytest.approx(points.ap[keep], abs=1e-3)
    assert fitted[20] == pytest.approx(points.ap[20], abs=0.02)


@pytest.mark.parametrize(("age_jitter_s", "volume_jitter"), [(0.004, 0.01), (0.004, 0), (0, 0.01)])
@pytest.mark.parametrize("ages_s", [[0, 0.1, 0.2, 0.4], [0, 0.05, 0.1, 0.2, 0.5, 1, 2]])
def test_levels_read_off_a_plot_stay_levels(ages_s, age_jitter_s, volume_jitter):
    aoi_s, x = grid(ages_s, [15, 16, 17, 18.5, 20, 21])
    rng = np.random.default_rng(0)
    ap = true_ap(SIGMOID, TRUTH[SIGMOID], aoi_s, x)
    read_s = np.abs(aoi_s + rng.uniform(-1, 1, len(x)) * age_jitter_s)
    read_x = x + np.log2(1 + rng.uniform(-1, 1, len(x)) * volume_jitter)
    found = fit_grid(Points(read_s, read_x, ap).where(np.arange(len(x)) != len(x) - 2))
    assert (len(found.aoi_s), len(found.volume_mb)) == (len(ages_s), 6)
    assert found.interpolate(aoi_s, x)[:-2] == pytest.approx(ap[:-2], abs=0.01)


def test_close_levels_that_were_each_measured_are_not_merged():
    aoi_s, x = grid([0, 0.1, 0.5], [15, 15.01, 20, 20.01])
    points = Points(aoi_s, x, true_ap(DUAL, TRUTH[DUAL], aoi_s, x))
    assert len(fit_grid(points.where(np.arange(len(x)) != 4)).volume_mb) == 4
