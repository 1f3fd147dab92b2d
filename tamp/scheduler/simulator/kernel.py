"""The slot loop and the built-in policies, compiled. `reference.py` and `policies/` explain them.

Every sum is taken in the same order as there, so the results are equal to the last bit.
"""

import math
from typing import Any

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._jit import jit, jit_inner
from tamp.scheduler.channels.base import ALL_BUT_ROUNDING
from tamp.scheduler.draws import GOLDEN, MIX_1, MIX_2, SLOT_SHIFT
from tamp.scheduler.region import NEVER, ROUNDING_SLOTS
from tamp.scheduler.simulator.arrays import Records, Rule, Site, System

Outputs = tuple[Floats, Floats, Floats]  # AP earned and Mb started (2, slots), trace, task log
Bids = tuple[Floats, Floats]

AGE_PRIO, RATE_PRIO, GEA, MAX_WEIGHT, TAMP, TAMP_MONOTONE, TAMP_DEFINITION, PLANNER = range(8)
_WAITS = (0.0, -1)
_RATE, _EXTRACTION, _DETECTION = range(3)  # what a draw is for
_NEAR_STEPS = 64
_SLOTS_A_CALL = 256  # compiled code does not notice Ctrl-C


@jit
def run(system: System, rule: Rule, sites: Records, first: int, end: int, outputs: Outputs) -> None:
    """Play some slots of one seed, updating `sites` (regions,) and filling in `outputs`."""
    by_slot = outputs[0]
    (free, tasks), best = _count(system, sites, first), np.empty(len(sites), np.int64)
    for slot in range(first, end):
        ended, by_slot[0, slot] = _end_tasks_and_earn(system, sites, slot)
        free += ended
        if free > 0:
            free -= _choose(system, rule, sites, slot, free, best)
        tasks = _start_tasks_and_advance(system, sites, slot, outputs, tasks)


@jit
def resume(
    system: System, sites: Records, slot: int, offers: Floats, owners: Ints, outputs: Outputs
) -> tuple[int, int, Ints, Floats]:
    """End `slot` with a user's (2, regions) scores and Mb, and play on until a place is free.

    `owners` has the first row of each row's model. Gives the slot reached, its free places, and
    the whole and the real fields of `RegionStates`. If a score is NaN or a volume has no row, it
    gives `slot` and -1 - that region, and may be called again.
    """
    by_slot = outputs[0]
    whole, real = np.empty((3, len(sites)), np.int64), np.empty((7, len(sites)))
    (free, tasks), best, size = _count(system, sites, slot + 1), whole[0], 0
    for index in range(len(sites) if slot >= 0 and free else 0):
        site, score = sites[index], offers[0, index]
        if site.end_slot <= slot and site.scan_age < site.aoi_slots and score != -np.inf:
            if np.isnan(score):
                return slot, -1 - index, whole, real
            if size < free or score > sites[best[0]].score:
                site.score = score
                size = _keep_best(sites, best, size, free, index)
    for index in best[:size]:
        site, row = sites[index], 0
        while owners[row] != site.first_row or system.volume_mb[row] != offers[1, index]:
            row += 1
            if row == len(owners):
                return slot, -1 - index, whole, real
        site.sending, site.chosen_slot, free = row, slot, free - 1
    while True:
        if slot >= 0:
            tasks = _start_tasks_and_advance(system, sites, slot, outputs, tasks)
        slot += 1
        if slot == by_slot.shape[1]:
            return slot, 0, whole, real
        ended, by_slot[0, slot] = _end_tasks_and_earn(system, sites, slot)
        free += ended
        if free or slot % _SLOTS_A_CALL == 0:
            break
    for index in range(len(sites)):
        site = sites[index]
        busy, scan_age = site.end_slot > slot, _scan_age(site, slot) if site.scan_period else 0
        site.scan_age = site.scan_age if busy else scan_age
        site.rate_mbps = _rate_mbps(system, site, slot, index)
        before_mbps = _rate_mbps(system, site, slot - (slot > 0), index)
        whole[0, index], whole[1, index] = site.aoi_slots, scan_age
        whole[2, index] = site.chosen_slot
        real[0, index], real[1, index] = site.rate_mbps, system.volume_mb[site.shown]
        real[2, index], real[3, index], real[4, index] = site.queue_mb, site.sent_mb, site.earned_ap
        real[5, index], real[6, index] = before_mbps, system.volume_mb[site.sending] * busy
    return slot, free, whole, real


# The steps of a slot


@jit_inner
def _count(system: System, sites: Records, slot: int) -> tuple[int, int]:
    """The free places as `slot` begins, and the tasks started before it."""
    free, tasks = system.capacity, 0
    for index in range(len(sites)):
        free -= sites[index].end_slot >= slot
        tasks += sites[index].tasks
    return free, tasks


@jit_inner
def _end_tasks_and_earn(system: System, sites: Records, slot: int) -> tuple[int, float]:
    """Tasks that are due end; then each region earns the AP of its latest result."""
    ended, earned_ap = 0, 0.0
    for index in range(len(sites)):
        site = sites[index]
        if site.end_slot == slot:
            site.aoi_slots, site.shown = site.scan_age + site.delay_slots, site.sending
            ended += 1
        ap = _shown_ap(system, site)
        earned_ap += ap
        site.earned_ap += ap
        site.aoi_sum += site.aoi_slots
        if site.aoi_slots > site.peak_aoi:
            site.peak_aoi = site.aoi_slots
        if site.aoi_slots > site.oldest_fitted_slots:
            site.beyond_fit_slots += 1
    return ended, earned_ap


@jit_inner
def _choose(system: System, rule: Rule, sites: Records, slot: int, free: int, best: Ints) -> int:
    """Idle regions see their rates and bid. Marks the best `free` of them, and counts those."""
    size = 0
    for index in range(len(sites)):
        site = sites[index]
        if site.end_slot > slot:
            continue
        if site.scan_period:
            site.scan_age = _scan_age(site, slot)
            if site.scan_age >= site.aoi_slots:
                continue
        site.rate_mbps = _rate_mbps(system, site, slot, index)
        if AGE_PRIO <= rule.code <= GEA:
            score, row = _greedy_bid(system, rule, site, slot)
        elif MAX_WEIGHT <= rule.code <= TAMP_DEFINITION:
            score, row = _lyapunov_bid(system, rule, site)
        elif rule.code == PLANNER:
            if site.last_step:
                site.previous_mbps = _rate_mbps(system, site, slot - (slot > 0), index)
            score, row = planner_bid(rule, system.volume_mb, site, rule.plans[index], slot)
        else:
            raise ValueError("the kernel has no policy of this code")
        if row >= 0 and (size < free or score > sites[best[0]].score):
            site.score, site.sending = score, row
            size = _keep_best(sites, best, size, free, index)
    for place in range(size):
        sites[best[place]].chosen_slot = slot
    return size


@jit_inner
def _start_tasks_and_advance(
    system: System, sites: Records, slot: int, outputs: Outputs, tasks: int
) -> int:
    """The chosen regions start their tasks, which count on from `tasks`; queues and ages move."""
    by_slot, trace, log = outputs
    total_mb = 0.0
    for index in range(len(sites)):
        site, started_mb = sites[index], 0.0
        if site.chosen_slot == slot:
            started_mb = system.volume_mb[site.sending]
            site.delay_slots = _task_delay_slots(system, site, slot, index)
            site.end_slot = slot + site.delay_slots
            site.sent_mb += started_mb
            site.tasks += 1
            total_mb += started_mb
            if log.shape[0]:
                log[tasks, 0], log[tasks, 1], log[tasks, 2] = index, slot, site.end_slot
                log[tasks, 3], log[tasks, 4] = started_mb, site.scan_age
            tasks += 1
        if trace.shape[0]:
            trace[slot, index, 0] = site.aoi_slots
            trace[slot, index, 1] = system.volume_mb[site.shown]
            trace[slot, index, 2] = _shown_ap(system, site)
            trace[slot, index, 3] = _rate_mbps(system, site, slot, index)
            trace[slot, index, 4] = site.queue_mb
            trace[slot, index, 5] = started_mb
            trace[slot, index, 6] = site.end_slot > slot
        queue_mb = site.queue_mb + started_mb - site.budget_mb
        site.queue_mb = queue_mb if queue_mb > 0 else 0.0
        site.aoi_slots += 1
    by_slot[1, slot] = total_mb
    return tasks


@jit_inner
def _shown_ap(system: System, site: Site) -> Any:
    last_age = system.ap.shape[1] - 1
    return system.ap[site.shown, site.aoi_slots if site.aoi_slots < last_age else last_age]


@jit_inner
def _keep_best(sites: Records, heap: Ints, size: int, places: int, index: int) -> int:
    """Offer a region to the heap of the best `places`, whose root is the worst of them.

    Regions come in the order of their index, so of two equal scores the later is worse.
    """
    score = sites[index].score
    if size < places:
        at = size
        while at > 0 and score <= sites[heap[(at - 1) // 2]].score:
            heap[at] = heap[(at - 1) // 2]
            at = (at - 1) // 2
        heap[at] = index
        return size + 1
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            left, right = sites[heap[child]].score, sites[heap[child + 1]].score
            if right < left or (right == left and heap[child + 1] > heap[child]):
                child += 1
        if sites[heap[child]].score >= score:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = index
    return size


# The channel and the delays


@jit_inner
def _uniform(system: System, slot: int, counter: int) -> float:
    bits = system.stream + np.uint64((slot << SLOT_SHIFT) + counter) * GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * MIX_2
    bits ^= bits >> np.uint64(31)
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@jit_inner
def _scan_age(site: Site, slot: int) -> int:
    number = np.floor((slot + site.scan_phase) / site.scan_period)
    age: int = slot - math.ceil(number * site.scan_period - site.scan_phase)
    return age if age > 0 else 0


@jit_inner
def _rate_mbps(system: System, site: Site, slot: int, index: int) -> Any:
    if site.last_step:
        return system.seen_mbps[site.first_seen + site.first_slot + slot]
    draw = _uniform(system, slot, 4 * index + _RATE)
    return site.rate_low + (site.rate_high - site.rate_low) * draw


@jit_inner
def _sending_slots(system: System, site: Site, slot: int, extraction_ms: float) -> Any:
    volume_mb, steps = system.volume_mb[site.sending], system.steps
    if not site.last_step:
        return volume_mb / site.rate_mbps * site.slots_per_mb
    period_ms, period_kbit = steps[0, site.last_step], steps[1, site.last_step]
    start_ms = np.fmod((site.first_slot + slot) * system.slot_ms + extraction_ms, period_ms)
    step = system.slot_step[site.first_seen + site.first_slot + slot]
    step = _step_at(steps, 0, site, step, start_ms)
    target = steps[1, step] + (start_ms - steps[0, step]) * steps[2, step]
    target += volume_mb * site.slots_per_mb * system.slot_ms * ALL_BUT_ROUNDING
    rest = np.fmod(target, period_kbit)
    step = _step_at(steps, 1, site, step, rest)
    end_ms = steps[0, step] + (rest - steps[1, step]) / steps[2, step]
    laps = np.rint((target - rest) / period_kbit)
    return (laps * period_ms + end_ms - start_ms) / system.slot_ms


@jit_inner
def _step_at(steps: Floats, row: int, site: Site, near: int, value: float) -> int:
    """The last step that begins at or below `value`. Mostly it comes soon after `near`."""
    first: int = near if steps[row, near] <= value else site.first_step
    count = site.last_step - first
    if count > _NEAR_STEPS and steps[row, first + _NEAR_STEPS] > value:
        count = _NEAR_STEPS
    while count > 1:
        half = count >> 1
        first += half * (steps[row, first + half] <= value)
        count -= half
    return first


@jit_inner
def _task_delay_slots(system: System, site: Site, slot: int, index: int) -> int:
    draw = math.log(_uniform(system, slot, 4 * index + _EXTRACTION))
    slowest = -math.log(-math.expm1(draw / site.sensors))
    extraction_ms = site.extraction_shift + site.extraction_scale * slowest
    draw = math.log(_uniform(system, slot, 4 * index + _DETECTION))
    detection_ms = site.detection_shift - site.detection_scale * draw
    slots: float = (extraction_ms + detection_ms) / system.slot_ms
    slots += _sending_slots(system, site, slot, extraction_ms)
    whole = math.ceil((slots if slots < NEVER else NEVER) - ROUNDING_SLOTS)
    return whole if whole > 1 else 1


# The policies' bids: a score, and the row of the volume to send


@jit_inner
def _greedy_bid(system: System, rule: Rule, site: Site, slot: int) -> tuple[float, int]:
    row = site.first_row + system.volumes
    if site.sent_mb > site.budget_mb * slot:
        return _WAITS
    if rule.code == AGE_PRIO:
        return float(site.aoi_slots - site.scan_age), row
    if rule.code == RATE_PRIO:
        return site.rate_mbps, row
    air_slots = system.volume_mb[row] / site.rate_mbps * site.slots_per_mb
    return site.aoi_slots + 1 - (site.processing_slots + site.scan_age + air_slots), row


@jit_inner
def _lyapunov_bid(system: System, rule: Rule, site: Site) -> tuple[float, int]:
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
