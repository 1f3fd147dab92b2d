import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad

from tamp.fitting import load_model
from tamp.scheduler import Observation, RegionState, make_policy
from tamp.scheduler.curves import compensated_ap
from tamp.scheduler.policies.tamp import choose_volume, closed_form, worth
from tamp.scheduler.region import regions_of
from tamp.scheduler.simulator.kernel import largest_closed_form
from tests.scheduler.systems import CORRIDOR, INTERSECTION, alike, town, write_model

ages, delays = st.integers(1, 400), st.floats(0.5, 60)
decays = st.floats(1e-3, 0.3)


def test_compensation_costs_two_points_over_100_ms_then_shifts_the_curve():
    model = load_model(CORRIDOR)
    fresh, later = model.ap([0.0, 0.25], 30.0)
    found = compensated_ap(model, [0, 0.05, 0.1, 0.35], 30.0)
    assert found == pytest.approx([fresh, fresh - 0.01, fresh - 0.02, later - 0.02])
    assert compensated_ap(model, 0.25, 30.0, compensation=False) == later


def test_compensation_never_hurts_and_ap_is_clipped(tmp_path):
    slow = load_model(write_model(tmp_path / "slow.json", parameters={"nu": 0.01}))
    assert compensated_ap(slow, 0.2, 30.0) == slow.ap(0.2, 30.0)
    wild = load_model(write_model(tmp_path / "wild.json", parameters={"kappa": 1.7, "mu": 0.5}))
    assert compensated_ap(wild, 0.0, [0.4, 90.0]).tolist() == [0, 1]


@given(ages, st.floats(0.05, 1), decays, delays)
def test_closed_form_is_the_integral_but_for_the_papers_missing_factor(h, a, c, delay):
    def penalty(age):
        return 0.9 - a * math.exp(-c * age)

    defined = (h * penalty(h + delay) - quad(penalty, delay, h + delay)[0]) / h**2
    missing = a / h * math.exp(-c * h) * (1 - math.exp(-c * delay))
    assert closed_form(h, a, c, delay) + missing == pytest.approx(defined, abs=1e-10)


@given(ages, decays, delays)
def test_monotone_form_is_the_largest_so_far(h, c, delay):
    every = [closed_form(age, 0.5, c, delay) for age in range(1, h + 1)]
    assert largest_closed_form(1, h, 0.5, c, delay) == pytest.approx(max(every), abs=1e-15)


@pytest.mark.parametrize("model", [CORRIDOR, INTERSECTION])
@given(h=ages, delay=delays)
def test_worth_agrees_with_numerical_integration(model, h, delay):
    (region,) = regions_of(alike(model, compensation=False))

    def penalty(age):
        return float(region.model.penalty(age * 0.01, 9.0))

    # A sum over whole slots is the integral taken half a slot later.
    integral = quad(penalty, delay + 0.5, h + delay + 0.5)[0]
    expected = max(h * penalty(h + delay) - integral, 0)
    assert worth(region, h, 9.0, delay) == pytest.approx(expected, abs=0.005)


def test_penalty_and_its_sum_are_linear_between_slots():
    (region,) = regions_of(alike())
    f = [region.ap(0, 90.0) - region.ap(age, 5.0) for age in range(20)]
    assert region.penalty(17.25, 5.0) == pytest.approx(0.75 * f[17] + 0.25 * f[18])
    assert region.penalty_sum(17.25, 5.0) == pytest.approx(sum(f[:18]) + 0.25 * f[18])
    far = region.penalty_sum(1e6 + 2, 5.0) - region.penalty_sum(1e6, 5.0)
    assert far == pytest.approx(2 * region.ap(0, 90.0))


def test_expected_delays_agree_with_numerical_integration():
    (region,) = regions_of(alike(INTERSECTION))
    slowest_ms = 2 + quad(lambda ms: 1 - (1 - math.exp(-ms / 8)) ** 4, 0, np.inf)[0]
    assert region.expected_delay_slots(16, 5) == pytest.approx((slowest_ms + 100 + 10) / 10)
    over_rates = quad(lambda rate: region.expected_delay_slots(16, rate), 1, 20)[0] / 19
    assert region.mean_delay_slots(16) == pytest.approx(over_rates)


def test_a_better_channel_gets_a_larger_volume_inside_the_range():
    (region,) = regions_of(alike())
    chosen = [choose_volume(region, 20, rate) for rate in (0.3, 2, 20, 1e6)]
    assert chosen == sorted(set(chosen))
    assert (region.volumes_mb[0], chosen[-1], len(region.volumes_mb)) == (0.4, 90.0, 32)


def state(index, aoi_slots, rate_mbps, **more):
    return RegionState(index=index, aoi_slots=aoi_slots, rate_mbps=rate_mbps, shown_mb=5.0, **more)


@pytest.mark.parametrize(
    ("name", "winners"),
    [("age-prio", [0, 3]), ("rate-prio", [1, 2]), ("gea", [2, 1]), ("max-weight", [0, 3])],
)
def test_baselines_decide_outside_the_simulator(name, winners):
    idle = [state(3, 30, 1.0), state(0, 30, 1.0), state(1, 12, 19.0), state(2, 20, 10.0)]
    policy = make_policy(name, town(), volume_mb=8)
    decisions = policy.decide(Observation(slot=100, free_places=2, idle=idle))
    assert [one.region for one in decisions] == winners
    assert {(one.volume_mb, one.bandwidth_share) for one in decisions} == {(8.0, 0.5)}


@pytest.mark.parametrize("name", ["tamp", "tamp-monotone", "tamp-definition", "planner"])
def test_a_region_deep_in_debt_waits(name):
    idle = [state(0, 40, 15.0, queue_mb=900.0, sent_mb=900.0), state(1, 40, 15.0)]
    decisions = make_policy(name, town()).decide(Observation(slot=100, free_places=2, idle=idle))
    assert [one.region for one in decisions] == [1]


def test_only_the_monotone_tamp_keeps_wanting_a_forgotten_region():
    seen = Observation(slot=0, free_places=1, idle=[state(0, 1400, 15.0), state(1, 40, 15.0)])
    winners = [make_policy(name, town()).decide(seen)[0] for name in ("tamp", "tamp-definition")]
    assert [one.region for one in winners] == [1, 1]
    policy = make_policy("tamp-monotone", town())
    region = policy.regions[0]
    utilities = [policy.utility(region, age, 9.0, 5.0) for age in (10, 40, 100, 1400)]
    assert utilities == sorted(utilities)
