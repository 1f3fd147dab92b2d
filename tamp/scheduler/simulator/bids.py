"""The built-in policies' bids, compiled: a score, and the row of the volume to send.

`policies/` explains them. Every sum is taken in the same order as there.
"""

import math
from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._jit import jit, jit_inner
from tamp.scheduler.simulator.arrays import Records, Rule, Site, System

AGE_PRIO, RATE_PRIO, GEA, MAX_WEIGHT, TAMP, TAMP_MONOTONE, TAMP_DEFINITION, PLANNER = range(8)
Bids = tuple[Floats, Floats]
_WAITS = (0.0, -1)


@jit_inner
def greedy_bid(system: System, rule: Rule, site: Site, slot: int) -> tuple[float, int]:
    row = site.first_row + system.volumes
    if site.sent_mb > site.budget_mb * slot:
        return _WAITS
    if rule.code == AGE_PRIO:
        return float(site.aoi_slots - site.scan_age), row
    if rule.code == RATE_PRIO:
        return site.rate_mbps, row
    if rule.code == GEA:
        air_slots = system.volume_mb[row] / site.rate_mbps * site.slots_per_mb
        return site.aoi_slots + 1 - (site.processing_slots + site.scan_age + air_slots), row
    raise ValueError("the kernel has no policy of this code")


@jit_inner
def lyapunov_bid(system: System, rule: Rule, site: Site) -> tuple[float, int]:
    """Max-Weight and the TAMPs: a utility less the virtual queue's cost."""
    age, row, delay = site.aoi_slots, site.first_row + system.volumes, site.mean_delay_slots
    delay += site.scan_age
    if rule.code != MAX_WEIGHT:
        least, before = math.inf, site.processing_slots + site.scan_age
        rate_mbps, slots_per_mb = site.rate_mbps, site.slots_per_mb
        for candidate in range(site.first_row, site.first_row + system.volumes):
            wait = before + system.volume_mb[np.uint64(candidate)] / rate_mbps * slots_per_mb
            cost = _penalty_sum(system, candidate, age + wait)
            cost -= _penalty_sum(system, candidate, wait)
            if cost < least:
                least, row, delay = cost, candidate, wait
    if TAMP <= rule.code <= TAMP_MONOTONE:
        youngest = age if rule.code == TAMP else 1
        utility = largest_closed_form(
            youngest, age, rule.amplitude[row], rule.decay_per_slot[row], delay
        )
    else:
        worth = age * _penalty(system, row, age + delay)
        worth -= _penalty_sum(system, row, age + delay)
        worth += _penalty_sum(system, row, delay)
        utility = worth if worth > 0 else 0.0
        utility /= delay if rule.code == MAX_WEIGHT else float(age * age)
    score = utility - site.v * site.queue_mb * system.volume_mb[row]
    return (score, row) if score >= 0 else _WAITS


@jit
def planner_bids(rule: Rule, volume_mb: Floats, sites: Records, states: Any, slot: int) -> Bids:
    """(regions,) scores and Mb, from `RegionStates` and each region's row of `volume_mb`."""
    scores, chosen_mb = np.empty(len(sites)), np.empty(len(sites))
    for index in range(len(sites)):
        site, own = sites[index], volume_mb[index]
        site.aoi_slots, site.scan_age = states.aoi_slots[index], states.scan_age_slots[index]
        site.rate_mbps = states.rate_mbps[index]
        site.previous_mbps = states.previous_rate_mbps[index]
        site.sent_mb, site.earned_ap = states.sent_mb[index], states.earned_ap[index]
        site.shown = min(np.searchsorted(own, states.shown_mb[index]), len(own) - 1)
        score, row = planner_bid(rule, own, site, rule.plans[index], slot)
        scores[index], chosen_mb[index] = (score, own[row]) if row >= 0 else (-np.inf, own[0])
    return scores, chosen_mb


@jit_inner
def planner_bid(rule: Rule, volume_mb: Any, site: Site, plan: Any, slot: int) -> tuple[float, int]:
    """What sending now gains over waiting, less the cost of any debt. It also runs as Python."""
    cell = _link_state(rule, site, plan) if plan.levels else _rate_cell(site, plan)
    state = (site.shown - site.first_row) * (plan.last_age + 1) + _planned_age(site, plan)
    cell += plan.first_cell + state * plan.rate_cells
    row = site.first_row + int(rule.choice[cell])
    allowed_mb = site.budget_mb * (rule.horizon if rule.horizon > slot else slot + 1)
    while row > site.shown and site.sent_mb + volume_mb[row] > allowed_mb:
        row -= 1
    if site.sent_mb + volume_mb[row] > allowed_mb:
        return _WAITS
    # A Mb costs more while the region is in debt, and less, but never below 0, while it saves.
    surcharge = plan.debt_weight * (site.sent_mb - site.budget_mb * slot)
    if surcharge < -plan.mb_price:
        surcharge = -plan.mb_price
    score = np.float64(rule.gain[cell]) - surcharge * volume_mb[row]
    lag = plan.target_ap * (slot + 1) - site.earned_ap
    if lag > 0:
        score += plan.lag_weight * lag
    if site.aoi_slots > plan.last_age:
        score += plan.overdue_weight * (site.aoi_slots - plan.last_age)
    return (score, row) if score >= plan.reserve else _WAITS


@jit_inner
def _planned_age(site: Site, plan: Any) -> Any:
    """The age in the tables that is nearest to the region's and has a scan of the same age."""
    age, period = site.aoi_slots, site.scan_period
    if period:
        missed = int((age - site.scan_age) / period + 0.5)
        missed = max(min(missed, int(plan.last_age / period) - 1), 1)
        age = min(math.ceil(missed * period) + site.scan_age, math.ceil((missed + 1) * period) - 1)
    return age if age < plan.last_age else plan.last_age


@jit_inner
def _rate_cell(site: Site, plan: Any) -> Any:
    if plan.rate_cells == 1:
        return 0
    share = (site.rate_mbps - site.rate_low) / (site.rate_high - site.rate_low)
    return max(min(int(share * plan.rate_cells), plan.rate_cells - 1), 0)


@jit_inner
def _link_state(rule: Rule, site: Site, plan: Any) -> Any:
    """As `relaxation.markov.link_states` numbers them."""
    level, count = 0, plan.levels
    while count > 1:
        half = count >> 1
        level += half * (site.rate_mbps > rule.edges[plan.first_level + level + half - 1, 0])
        count -= half
    change, row = site.rate_mbps - site.previous_mbps, plan.first_level + level
    return 3 * level + (change > rule.edges[row, 1]) + (change > rule.edges[row, 2])


@jit_inner
def _penalty(system: System, row: int, age: float) -> Any:
    penalty = system.penalty
    if age >= penalty.shape[1] - 1:
        return penalty[row, penalty.shape[1] - 1]
    whole = int(age)
    return penalty[row, whole] + (age - whole) * (penalty[row, whole + 1] - penalty[row, whole])


@jit_inner
def _penalty_sum(system: System, row: int, age: float) -> Any:
    last = system.penalty.shape[1] - 2
    whole = int(age) if age < last else last
    at, this, then = np.uint64(row), np.uint64(whole), np.uint64(whole + 1)  # no negative indices
    return system.penalty_sum[at, this] + (age - whole) * system.penalty[at, then]


@jit_inner
def closed_form(aoi_slots: float, amplitude: float, decay: float, delay_slots: float) -> float:
    """The paper's printed U for an AP of a·exp(-c·h) + floor, with c per slot."""
    if decay == 0:
        return 0.0
    fallen = -math.expm1(-decay * aoi_slots)
    mean_after_delay = math.exp(-decay * delay_slots) * fallen / (decay * aoi_slots)
    return amplitude / aoi_slots * (mean_after_delay - math.exp(-decay * aoi_slots))


@jit_inner
def largest_closed_form(low: int, high: int, amplitude: float, decay: float, delay: float) -> float:
    """The largest `closed_form` over the ages `low`..`high`. It has one peak."""
    middle = high - 1  # mostly the form is still rising, and one comparison settles it
    while low < high:
        here = closed_form(middle, amplitude, decay, delay)
        if closed_form(middle + 1, amplitude, decay, delay) >= here:
            low = middle + 1
        else:
            high = middle
        middle = (low + high) // 2
    return closed_form(low, amplitude, decay, delay)
