"""The slot loop and the built-in policies, compiled. `plain.py` and `policies/` say what they mean.

Every sum is taken in the same order as there, so the results are equal to the last bit. All
compiled parts stay in this one file, since numba's cache does not see changes in another.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tamp._arrays import Floats, Ints
from tamp._jit import jit
from tamp.scheduler.simulator.tally import Tally

AGE_PRIO, RATE_PRIO, GEA, MAX_WEIGHT, TAMP, TAMP_MONOTONE, TAMP_DEFINITION, PLANNER = range(8)

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
MIX_2 = np.uint64(0x94D049BB133111EB)
SLOT_SHIFT = 24  # below it: four draws for each region
ROUNDING_SLOTS = 1e-9  # a delay of exactly three slots must not become four by a rounding error
NEVER = 1e15

REGION = np.dtype(
    [("first_row", np.int64), ("sensors", np.int64)]
    + [
        (name, np.float64)
        for name in (
            *("budget_mb", "v", "rate_low", "rate_high", "processing_slots", "mean_delay_slots"),
            *("extraction_shift", "extraction_scale", "detection_shift", "detection_scale"),
            "oldest_fitted_slots",
        )
    ]
)
ADVICE = np.dtype(
    [(name, np.int64) for name in ("first_cell", "last_age", "rate_cells")]
    + [(name, np.float64) for name in ("mb_price", "debt_weight", "lag_weight", "target_ap")]
    + [("reserve", np.float64)]
)


class Tables(NamedTuple):
    """A system. Each model has `volumes` rows in a run, and then one for a fixed volume."""

    regions: NDArray[np.void]  # REGION
    volume_mb: Floats  # (rows,)
    ap: Floats  # (rows, ages), like the next two
    penalty: Floats
    penalty_sum: Floats
    volumes: int
    capacity: int
    slot_ms: float
    slots_per_mb_at_1_mbps: float


class Rule(NamedTuple):
    """A built-in policy. The arrays that it has no use for are empty."""

    code: int
    amplitude: Floats = np.empty(0)  # (rows,), like the next
    decay_per_slot: Floats = np.empty(0)
    advice: NDArray[np.void] = np.empty(0, ADVICE)
    gain: NDArray[np.float32] = np.empty(0, np.float32)  # by kind, shown volume, age and rate cell
    choice: NDArray[np.uint8] = np.empty(0, np.uint8)
    horizon: int = 0


@jit
def _uniform(stream: np.uint64, slot: int, region: int, purpose: int) -> float:
    bits = stream + np.uint64((slot << SLOT_SHIFT) + 4 * region + purpose) * GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * MIX_1
    bits = (bits ^ (bits >> np.uint64(27))) * MIX_2
    bits ^= bits >> np.uint64(31)
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@jit
def _penalty_sum(penalty: Floats, running_sum: Floats, row: int, age: float) -> float:
    whole = int(age) if age < penalty.shape[1] - 2 else penalty.shape[1] - 2
    value: float = running_sum[row, whole] + (age - whole) * penalty[row, whole + 1]
    return value


@jit
def _penalty(penalty: Floats, row: int, age: float) -> float:
    last = penalty.shape[1] - 1
    value: float = penalty[row, last]
    if age < last:
        whole = int(age)
        value = penalty[row, whole]
        value += (age - whole) * (penalty[row, whole + 1] - value)
    return value


@jit
def _closed_form(age: float, amplitude: float, decay: float, after_delay: float) -> float:
    if decay == 0:
        return 0.0
    fallen = -math.expm1(-decay * age)
    return amplitude / age * (after_delay * fallen / (decay * age) - math.exp(-decay * age))


@jit
def _largest_closed_form(age: int, amplitude: float, decay: float, after_delay: float) -> float:
    low, high = 1, age
    middle = high - 1  # mostly the form is still rising, and one comparison settles it
    while low < high:
        here = _closed_form(float(middle), amplitude, decay, after_delay)
        if _closed_form(middle + 1.0, amplitude, decay, after_delay) >= here:
            low = middle + 1
        else:
            high = middle
        middle = (low + high) // 2
    return _closed_form(float(low), amplitude, decay, after_delay)


@jit
def _keep_best(scores: Floats, heap: Ints, size: int, places: int, index: int) -> int:
    """Offer a region to the heap of the best `places`, whose root is the worst of them.

    Regions come in the order of their index, so of two equal scores the later is worse.
    """
    score = scores[index]
    if size < places:
        at = size
        while at > 0 and score <= scores[heap[(at - 1) // 2]]:
            heap[at] = heap[(at - 1) // 2]
            at = (at - 1) // 2
        heap[at] = index
        return size + 1
    at = 0
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size:
            left, right = heap[child], heap[child + 1]
            if scores[right] < scores[left] or (scores[right] == scores[left] and right > left):
                child += 1
        if scores[heap[child]] >= score:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = index
    return size


@jit
def run(
    tables: Tables, rule: Rule, stream: np.uint64, tally: Tally, work: Ints, real: Floats
) -> None:
    """Fill `tally`. `work` (7, regions) and `real` (3, regions) are zeroed scratch space."""
    regions, volume_mb, ap, penalty, running_sum, volumes, capacity, slot_ms, air = tables
    code, amplitude, decay, advice, gain, choice, horizon = rule
    earned, aoi_sum, peak, beyond, sent_mb, tasks, ap_by_slot, mb_by_slot, trace = tally
    aoi, shown, end_slot, delay_of, sending = work[0], work[1], work[2], work[3], work[4]
    heap, chosen_in = work[5], work[6]
    queue_mb, scores, rates = real[0], real[1], real[2]
    count, last_age, tracing = len(regions), ap.shape[1] - 1, trace.shape[0] > 0
    for i in range(count):
        aoi[i], shown[i], end_slot[i], chosen_in[i] = 1, regions[i]["first_row"], -1, -1
    free = capacity

    for slot in range(len(ap_by_slot)):
        total = 0.0
        for i in range(count):
            if end_slot[i] == slot:
                aoi[i], shown[i] = delay_of[i], sending[i]
                free += 1
            age = aoi[i]
            now = ap[shown[i], age if age < last_age else last_age]
            earned[i] += now
            total += now
            aoi_sum[i] += age
            if age > peak[i]:
                peak[i] = age
            if age > regions[i]["oldest_fitted_slots"]:
                beyond[i] += 1
        ap_by_slot[slot] = total

        size = 0
        for i in range(count if free > 0 else 0):
            if end_slot[i] > slot:
                continue
            region, age = regions[i], aoi[i]
            draw = _uniform(stream, slot, i, 0)
            rate = region["rate_low"] + (region["rate_high"] - region["rate_low"]) * draw
            first = region["first_row"]
            row = first + volumes
            if code <= GEA:
                if sent_mb[i] > region["budget_mb"] * slot:
                    continue
                score = float(age)
                if code == RATE_PRIO:
                    score = rate
                elif code == GEA:
                    score = age + 1 - (region["processing_slots"] + volume_mb[row] / rate * air)
            elif code == PLANNER:
                mine = advice[i]
                cell = 0
                if mine["rate_cells"] > 1:
                    place = (rate - region["rate_low"]) / (region["rate_high"] - region["rate_low"])
                    cell = int(place * mine["rate_cells"])
                    if cell == mine["rate_cells"]:
                        cell -= 1
                state = (shown[i] - first) * (mine["last_age"] + 1)
                state += age if age < mine["last_age"] else mine["last_age"]
                cell += mine["first_cell"] + state * mine["rate_cells"]
                row = first + choice[cell]
                allowed_mb = region["budget_mb"] * (horizon if horizon > slot else slot + 1)
                while row > shown[i] and sent_mb[i] + volume_mb[row] > allowed_mb:
                    row -= 1
                if sent_mb[i] + volume_mb[row] > allowed_mb:
                    continue
                surcharge = mine["debt_weight"] * (sent_mb[i] - region["budget_mb"] * slot)
                if surcharge < -mine["mb_price"]:
                    surcharge = -mine["mb_price"]
                score = float(gain[cell]) - surcharge * volume_mb[row]
                lag = mine["target_ap"] * (slot + 1) - earned[i]
                if lag > 0:
                    score += mine["lag_weight"] * lag
                if score < mine["reserve"]:
                    continue
            else:
                delay = region["mean_delay_slots"]
                if code != MAX_WEIGHT:
                    least = math.inf
                    for candidate in range(first, first + volumes):
                        wait = region["processing_slots"] + volume_mb[candidate] / rate * air
                        cost = _penalty_sum(penalty, running_sum, candidate, age + wait)
                        cost -= _penalty_sum(penalty, running_sum, candidate, wait)
                        if cost < least:
                            least, row, delay = cost, candidate, wait
                if code == TAMP:
                    after_delay = math.exp(-decay[row] * delay)
                    score = _closed_form(float(age), amplitude[row], decay[row], after_delay)
                elif code == TAMP_MONOTONE:
                    after_delay = math.exp(-decay[row] * delay)
                    score = _largest_closed_form(age, amplitude[row], decay[row], after_delay)
                else:
                    score = age * _penalty(penalty, row, age + delay)
                    score -= _penalty_sum(penalty, running_sum, row, age + delay)
                    score += _penalty_sum(penalty, running_sum, row, delay)
                    if score < 0:
                        score = 0.0
                    score /= delay if code == MAX_WEIGHT else float(age * age)
                score -= region["v"] * queue_mb[i] * volume_mb[row]
                if score < 0:
                    continue
            if size < free or score > scores[heap[0]]:
                scores[i], rates[i], sending[i] = score, rate, row
                size = _keep_best(scores, heap, size, free, i)
        for place in range(size):
            chosen_in[heap[place]] = slot
        free -= size

        total = 0.0
        for i in range(count):
            region, started_mb = regions[i], 0.0
            if chosen_in[i] == slot:
                started_mb = volume_mb[sending[i]]
                draw = math.log(_uniform(stream, slot, i, 1))
                slowest = -math.log(-math.expm1(draw / region["sensors"]))
                extraction_ms = region["extraction_shift"] + region["extraction_scale"] * slowest
                draw = math.log(_uniform(stream, slot, i, 2))
                detection_ms = region["detection_shift"] - region["detection_scale"] * draw
                slots = (extraction_ms + detection_ms) / slot_ms + started_mb / rates[i] * air
                whole = math.ceil((slots if slots < NEVER else NEVER) - ROUNDING_SLOTS)
                delay_of[i] = whole if whole > 1 else 1
                end_slot[i] = slot + delay_of[i]
                sent_mb[i] += started_mb
                tasks[i] += 1
                total += started_mb
            if tracing:
                span = region["rate_high"] - region["rate_low"]
                trace[slot, i, 0] = aoi[i]
                trace[slot, i, 1] = volume_mb[shown[i]]
                trace[slot, i, 2] = ap[shown[i], aoi[i] if aoi[i] < last_age else last_age]
                trace[slot, i, 3] = region["rate_low"] + span * _uniform(stream, slot, i, 0)
                trace[slot, i, 4] = queue_mb[i]
                trace[slot, i, 5] = started_mb
                trace[slot, i, 6] = end_slot[i] > slot
            queue = queue_mb[i] + started_mb - region["budget_mb"]
            queue_mb[i] = queue if queue > 0 else 0.0
            aoi[i] += 1
        mb_by_slot[slot] = total
