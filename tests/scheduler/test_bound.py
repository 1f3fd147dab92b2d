import numpy as np
import pytest

from tamp import InputError
from tamp.scheduler import RegionGroup, Scenario, bound, policy_names, simulate
from tamp.scheduler.draws import stream_of, uniforms
from tamp.scheduler.region import regions_of
from tamp.scheduler.relaxation.dual import find_prices, state_chances
from tamp.scheduler.relaxation.problem import Prices, Problem, Volumes, delay_survival
from tamp.scheduler.relaxation.solver import solve
from tests.scheduler.exact import exact_optimum
from tests.scheduler.systems import INTERSECTION, alike, town, write_model, write_table

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

LEVEL_AGE = 8
FIXED = {"rate_mbps": 10.0, "detection_ms": (2.0, 0.0)}
RANDOM_DELAY = {"rate_mbps": 10.0, "detection_ms": (2.0, 5.0)}
RANDOM_RATE = {"rate_mbps": (5.0, 20.0), "detection_ms": (2.0, 0.0)}
# How far from the true optimum docs/scheduler.md says that they are.
CLOSE, WIDER = {"planner": 0.002, "bound": 0.021}, {"planner": 0.01, "bound": 0.032}


def tiny(folder, count, *, seed=None, **keys):
    """Regions with two volumes, each its own model, whose AP is level from LEVEL_AGE on."""
    tables = [
        [[0.6, 0.9], [0.45, 0.6], [0.1, 0.15]],
        [[0.4, 0.6], [0.35, 0.5], [0.25, 0.3]],
        [[0.7, 0.8], [0.3, 0.5], [0.0, 0.1]],
    ]
    if seed is not None:
        drawn = np.sort(np.random.default_rng(seed).random((3, 3, 2)), axis=2)
        tables = np.sort(drawn, axis=1)[:, ::-1].tolist()
    models = [
        write_table(folder / f"{index}.json", [0, 0.04, 0.08], [1.0, 4.0], tables[index])
        for index in range(count)
    ]
    settings = {"capacity": 1, "volumes": 2, "compensation": False, "extraction_ms": (1.0, 0.0)}
    groups = [RegionGroup(model=model) for model in models]
    return Scenario(regions=groups, **settings | {"budget_mb": 100.0, "slots": 20_000} | keys)


@pytest.mark.parametrize("budget_mb", [100.0, 0.7])
@pytest.mark.parametrize("channel", [FIXED, RANDOM_DELAY, RANDOM_RATE])
def test_bound_and_planner_are_exact_for_one_region(tmp_path, channel, budget_mb):
    scenario = tiny(tmp_path, 1, budget_mb=budget_mb, **channel)
    best = exact_optimum(scenario, LEVEL_AGE)
    assert best - 1e-7 <= bound(scenario).upper_bound_ap <= best + 1e-3
    assert simulate(scenario, "planner", seeds=3).mean_ap == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize(
    ("count", "keys", "gaps"),
    [
        (2, FIXED, CLOSE),
        (2, RANDOM_DELAY, CLOSE),
        (2, RANDOM_RATE, CLOSE),
        (2, RANDOM_RATE | {"budget_mb": 0.6}, CLOSE),
        (3, FIXED, CLOSE),
        (2, RANDOM_RATE | {"floor_ap": 0.52}, WIDER),
        pytest.param(3, RANDOM_DELAY, WIDER, marks=pytest.mark.exhaustive),
    ],
)
def test_brute_force_lies_between_planner_and_bound(tmp_path, count, keys, gaps):
    scenario = tiny(tmp_path, count, **keys)
    best, ceiling = exact_optimum(scenario, LEVEL_AGE), bound(scenario).upper_bound_ap
    planned = simulate(scenario, "planner", seeds=3).mean_ap
    assert best - 1e-7 <= ceiling <= (1 + gaps["bound"]) * best
    assert (1 - gaps["planner"]) * best <= planned <= best + 1e-3


def check_random_tiny_system(folder, seed):
    channel = [FIXED, RANDOM_DELAY, RANDOM_RATE, RANDOM_RATE][seed % 4]
    scenario = tiny(folder, 2, seed=seed, budget_mb=[100.0, 0.8, 0.3][seed % 3], **channel)
    assert bound(scenario).upper_bound_ap >= exact_optimum(scenario, LEVEL_AGE) - 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_bound_is_never_below_brute_force(tmp_path, seed):
    check_random_tiny_system(tmp_path, seed)


@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(4, 100))
def test_bound_is_never_below_brute_force_on_many_systems(tmp_path, seed):
    check_random_tiny_system(tmp_path, seed)


@pytest.mark.parametrize(("last_age", "cells", "air_times"), [(3, 1, 4), (5, 2, 3), (16, 3, 64)])
@pytest.mark.parametrize("sweeps", [1, 60])
def test_crude_tables_and_early_stops_only_raise_the_ceiling(
    tmp_path, last_age, cells, air_times, sweeps
):
    scenario = tiny(tmp_path, 1, **RANDOM_RATE)
    (region,) = regions_of(scenario)
    volumes = Volumes(*2 * [np.array(region.volumes_mb)])
    sizes = {"last_age": last_age, "rate_cells": cells, "air_times": air_times}
    problem = Problem(region, volumes, optimistic=True, **sizes)
    ceiling = solve(problem, Prices(), most_sweeps=sweeps).ceiling
    assert ceiling >= exact_optimum(scenario, LEVEL_AGE) - 1e-9


@pytest.mark.parametrize(
    "keys",
    [{"rate_mbps": (0.3, 3.0), "detection_ms": 2}, {"rate_mbps": 10, "detection_ms": (50, 8)}],
)
def test_the_ceiling_holds_where_a_region_often_reaches_the_last_age(tmp_path, keys):
    scenario = tiny(tmp_path, 1, **keys)
    (region,) = regions_of(scenario)
    volumes = Volumes(*2 * [np.array(region.volumes_mb)])
    sizes = {"last_age": LEVEL_AGE, "rate_cells": 512, "air_times": 2048}
    ceiling = solve(Problem(region, volumes, optimistic=True, **sizes), Prices()).ceiling
    assert -1e-7 <= ceiling - exact_optimum(scenario, LEVEL_AGE) <= 1e-3


def test_regions_that_never_compete_have_the_bound_of_one():
    one, many = (bound(alike(count=n, capacity=n, volumes=6)).upper_bound_ap for n in (1, 7))
    assert many == pytest.approx(one, abs=2e-5)


def test_a_price_that_follows_the_rates_tightens_the_bound(monkeypatch):
    scenario = alike(count=12, capacity=2, volumes=6)
    varying = bound(scenario).upper_bound_ap
    find_prices.cache_clear()
    monkeypatch.setattr("tamp.scheduler.relaxation.dual._MOST_REGIONS_FOR_STATE_MULTIPLIER", 0)
    steady = bound(scenario).upper_bound_ap
    find_prices.cache_clear()
    assert simulate(scenario, "planner", seeds=3).mean_ap < varying < steady - 3e-4


def test_states_of_slots_have_the_chances_of_enumeration():
    points = [np.array([0, 0, 1, 3]), np.array([0, 2])]
    first, second = state_chances([2, 1], points)
    totals = points[0][:, None, None] + points[0][None, :, None] + points[1][None, None, :]
    assert first.mean(axis=0) == pytest.approx(second.mean(axis=0))
    edges = np.sort(totals.ravel())[np.rint(first.mean(axis=0).cumsum() * 32).astype(int) - 1]
    classes = np.searchsorted(edges, totals)
    for cell in range(4):
        counted = np.bincount(classes[cell].ravel(), minlength=len(edges))
        assert first[cell] == pytest.approx(counted / 8)


@pytest.mark.parametrize(
    "delays", [((2, 8), (2, 8)), ((0, 0.01), (5, 30)), ((3, 25), (1, 0)), ((11, 0), (6, 0))]
)
def test_delay_distribution_is_that_of_the_simulator(delays):
    scenario = alike(INTERSECTION, extraction_ms=delays[0], detection_ms=delays[1])
    (region,) = regions_of(scenario)
    draws = uniforms(stream_of(1), 0, 20_000)[:, 1:3].tolist()
    drawn = np.array([region.task_delay_slots(5.0, 7.0, *pair) for pair in draws])
    survival, mean = delay_survival(region, np.array([region.transmission_slots(5.0, 7.0)]), 12)
    assert survival[0] == pytest.approx([(drawn > j).mean() for j in range(12)], abs=0.012)
    assert mean[0] == pytest.approx(drawn.mean(), rel=0.01)


@pytest.mark.parametrize("changes", [{}, {"budget_mb": 0.15}, {"capacity": 7, "rate_mbps": 9.0}])
def test_no_policy_beats_the_bound_and_the_planner_leads(changes):
    scenario = town(**changes)
    results = [simulate(scenario, name, seeds=3) for name in policy_names()]
    sent_mb = [result.volume_mb for result in results if result.volume_mb]
    ceiling = bound(scenario, extra_volumes_mb=sent_mb).upper_bound_ap
    assert all(one.mean_ap < ceiling for one in results if not one.regions_over_budget)
    planner = results[0]
    assert planner.mean_ap > 0.96 * bound(scenario).upper_bound_ap
    assert all(planner.mean_ap > one.mean_ap for one in results if one.policy.startswith("tamp"))
    assert (planner.regions["volume_mb_per_slot"] <= scenario.budget_mb).all()


def test_bound_for_any_volume_covers_volumes_between_the_candidates():
    scenario = alike(count=6, capacity=2, volumes=2)
    between = simulate(scenario, "gea", volume_mb=7.0, seeds=2).mean_ap
    assert bound(scenario).upper_bound_ap < between
    with_it = bound(scenario, extra_volumes_mb=[7.0]).upper_bound_ap
    assert between < with_it < bound(scenario, any_volume=True).upper_bound_ap < 1.02 * with_it
    with pytest.raises(InputError, match="1000 Mb is outside"):
        bound(scenario, extra_volumes_mb=[1000])


def test_floor_lifts_the_worst_region_and_costs_mean_ap():
    free = simulate(town(), "planner", seeds=4)
    floor_ap = round(free.worst_region_ap + 0.01, 3)
    floored = simulate(town(floor_ap=floor_ap), "planner", seeds=4)
    assert floored.worst_region_ap >= floor_ap
    ceilings = [bound(town(floor_ap=floor)).upper_bound_ap for floor in (floor_ap, 0)]
    assert floored.mean_ap < ceilings[0] <= ceilings[1] + 1e-5


def test_floor_out_of_reach_is_refused():
    with pytest.raises(InputError, match=r"floor_ap: no policy can give every region 0\.9"):
        bound(town(floor_ap=0.9))


@pytest.mark.parametrize("scale", [1e-3, 50.0])
def test_bound_and_planner_do_not_depend_on_the_unit_of_volume(tmp_path, scale):
    def at(scale):
        rows = [[0.3, 0.7, 0.8], [0.2, 0.4, 0.45], [0.1, 0.15, 0.15]]
        volumes_mb = [scale * mb for mb in (1, 8, 64)]
        model = write_table(tmp_path / f"{scale}.json", [0, 0.3, 0.9], volumes_mb, rows)
        sizes = {"rate_mbps": (scale, 20 * scale), "budget_mb": 0.4 * scale}
        scenario = alike(model, 6, capacity=2, volumes=7, slots=1500, **sizes)
        return bound(scenario).upper_bound_ap, simulate(scenario, "planner", seeds=2).mean_ap

    (ceiling, planned), usual = at(scale), at(1.0)
    assert ceiling == pytest.approx(usual[0], abs=1e-4)
    assert planned == pytest.approx(usual[1], abs=3e-3)  # one tie falls otherwise, and runs part


@pytest.mark.parametrize(
    ("parameters", "keys"),
    [
        pytest.param({"nu": 0.0}, {}, id="level in age"),
        pytest.param({"lambda": 0.0}, {}, id="level in volume"),
        pytest.param({"kappa": 0.0}, {}, id="clipped to 0"),
        pytest.param({"kappa": 1.3, "nu": 6.0}, {}, id="clipped to 1"),
        pytest.param({"nu": 90.0}, {}, id="gone within a task"),
        pytest.param({}, {"volume_range_mb": [6.0, 6.0]}, id="one volume"),
    ],
)
def test_odd_models_still_give_a_close_bound(tmp_path, parameters, keys):
    model = write_model(tmp_path / "odd.json", parameters=parameters, **keys)
    scenario = alike(model, 6, capacity=2, volumes=6, slots=3000)
    ceiling = bound(scenario).upper_bound_ap
    assert 0.92 * ceiling <= simulate(scenario, "planner", seeds=2).mean_ap <= ceiling + 1e-3
    for name in policy_names():
        assert 0 <= simulate(scenario.replace(slots=200), name, seeds=1).mean_ap <= ceiling + 0.02


def test_too_many_classes_are_refused_by_name():
    groups = [RegionGroup(model=INTERSECTION, budget_mb=1 + n / 1000) for n in range(129)]
    with pytest.raises(InputError, match="129 different settings"):
        bound(Scenario(regions=groups))
