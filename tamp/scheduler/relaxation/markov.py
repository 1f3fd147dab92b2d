"""One region on a link with memory, whose state is a Markov chain counted from a trace.

As in `solver.py`, an idle region waits or sends. Its link is in one of C states, which tells how
long a task will take and in which state it will end. The chain only approximates the link, so the
answer guides the planner and bounds nothing. A state is one of about twelve levels of the rate,
falling, steady or rising: a falling rate is the only warning of an outage.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from tamp._arrays import Bools, Floats, Ints
from tamp.scheduler.channels.traces import LEAST_SEEN_SHARE, RateTrace
from tamp.scheduler.draws import stream_of, uniforms
from tamp.scheduler.region import NEVER, ROUNDING_SLOTS, Region
from tamp.scheduler.relaxation.problem import ScanClock, ap_in_flight
from tamp.scheduler.relaxation.solver import BestResponse, Flow, Prices, Usage, best_task
from tamp.scheduler.settings import MAX_SEED

_SAMPLED_TASKS = 2**15
_LEAST_LOSS_AP = 1e-4  # of waiting a slot at the last age, so that no region waits for ever
_DAMPING = 0.2
_LEVELS = 12
_MARGIN = 1e-6  # of the mean rate: keeps rates that differ by rounding on one side of an edge


@dataclass(frozen=True)
class MarkovProblem:
    """S volumes, ages 0..H and C states of the link. A task is a volume and a state: T = S·C."""

    ap: Floats  # (S, H + 1)
    cost_mb: Floats  # (S,)
    transition: Floats  # (C, C), from one slot to the next
    flight_ap: Floats  # (S, T, H + 1): the AP that the old result earns while the task runs
    mean_delay: Floats  # (T,)
    arrival: Any  # sparse (T, (H + 1)·S·C): the delay, volume and state with which the task ends
    scans: ScanClock

    @property
    def last_age(self) -> int:
        """H, in slots. It stands for all later ages."""
        return int(self.ap.shape[1] - 1)


def learn_edges(seen_mbps: Floats, mean_mbps: float) -> Floats:
    """Cut a link's rates into about equally common states. An outage is a level of its own.

    Gives (levels, 3) in Mbit/s: each level's top rate, then the largest change from the slot before
    that counts as falling, and as steady.
    """
    margin, change = _MARGIN * mean_mbps, seen_mbps - np.roll(seen_mbps, 1)
    tops = np.quantile(seen_mbps, np.arange(1, _LEVELS + 1) / _LEVELS, method="lower")
    tops = np.unique([LEAST_SEEN_SHARE * mean_mbps, *tops]) + margin
    level = np.searchsorted(tops, seen_mbps)
    edges = np.array(
        [
            [tops[at], *np.quantile(change[level == at], [1 / 3, 2 / 3], method="lower") + margin]
            for at in np.unique(level)
        ]
    )
    edges[-1, 0] = np.inf
    return edges


def link_states(seen_mbps: Floats, edges: Floats) -> Ints:
    """(slots,) three times the level, plus 0 if falling, 1 if steady and 2 if rising."""
    level, change = np.searchsorted(edges[:, 0], seen_mbps), seen_mbps - np.roll(seen_mbps, 1)
    return np.asarray(3 * level + (change > edges[level, 1]) + (change > edges[level, 2]))


def count_chain(
    region: Region, trace: RateTrace, states: Ints, volumes_mb: Floats, last_age: int
) -> MarkovProblem:
    """Start tasks all over a trace, and count what follows each of its slots' `states`."""
    size, count, ages = int(states.max()) + 1, len(volumes_mb), last_age + 1
    moves = np.bincount(states * size + np.roll(states, -1), minlength=size * size)
    transition = moves.reshape(size, size) + 1e-9  # so that every state can reach every other

    # Equally many starts in each state, since the rare ones matter as much.
    order, members = np.argsort(states, kind="stable"), np.bincount(states)
    each = _SAMPLED_TASKS // size
    places = (np.arange(each) + 0.5) / each * members[:, None]
    starts = order[(places.astype(np.int64) + (members.cumsum() - members)[:, None]).ravel()]
    draws = np.tile(uniforms(stream_of(MAX_SEED), 0, each), (size, 1))  # the same luck for each
    delays = _delays(region, trace, starts, volumes_mb, np.log(draws))
    task = np.arange(count)[:, None] * size + states[starts]
    age, following = np.minimum(delays, last_age), states[(starts + delays) % len(states)]
    ends = (age * count + np.arange(count)[:, None]) * size + following
    chances = np.full(task.size, 1 / each)
    by_age = np.bincount((task * ages + age).ravel(), chances, count * size * ages)
    survival = (1 - by_age.reshape(-1, ages).cumsum(axis=1)[:, :-1]).round(12)
    mean_delay = np.bincount(task.ravel(), delays.ravel() / each).astype(np.float64)
    ap = region._curves.at(np.arange(ages), volumes_mb[:, None])
    return MarkovProblem(
        ap=ap,
        cost_mb=volumes_mb,
        transition=transition / transition.sum(axis=1, keepdims=True),
        flight_ap=ap_in_flight(ap, survival, mean_delay),
        mean_delay=mean_delay,
        scans=ScanClock(region.scan_period_slots, last_age),
        arrival=csr_array(
            (chances, (task.ravel(), ends.ravel())), (count * size, ages * count * size)
        ),
    )


def _delays(
    region: Region, trace: RateTrace, starts: Ints, volumes_mb: Floats, log_draws: Floats
) -> Ints:
    """(S, starts) whole slots, as `Region.task_delay_slots` draws them."""
    slowest = -np.log(-np.expm1(log_draws[:, 1] / region.model.sensors))
    extraction_ms = region.extraction_ms[0] + region.extraction_ms[1] * slowest
    detection_ms = region.detection_ms[0] - region.detection_ms[1] * log_draws[:, 2]
    kbit = volumes_mb[:, None] * 1000 / region.compression
    sending_ms = trace.sending_ms(starts * region.slot_ms + extraction_ms, kbit)
    slots = np.minimum((extraction_ms + sending_ms + detection_ms) / region.slot_ms, NEVER)
    return np.maximum(np.ceil(slots - ROUNDING_SLOTS).astype(np.int64), 1)


def solve_chain(
    problem: MarkovProblem,
    prices: Prices,
    start: BestResponse | None = None,
    *,
    tolerance: float = 1e-4,
    most_sweeps: int = 40,
) -> BestResponse:
    """Sweep back through the ages, then follow the policy for a cycle, until both are steady."""
    ap, scans = prices.ap_weight * problem.ap, problem.scans
    (count, ages), size = ap.shape, len(problem.transition)
    gain, value = float(ap[:, -1].max()), np.zeros((ages, count, size))
    tasks = np.full((len(scans.ages), count, size), 1 / (len(scans.ages) * count * size))
    if start and start.value.shape == value.shape:
        used, value, tasks = start.flow.usage, start.value, start.flow.sends
        gain = prices.ap_weight * used.ap - prices.busy_slot * used.busy - prices.mb * used.mb
    send, choice = np.empty((count, ages, size)), np.empty((count, ages, size), np.int64)
    task_of = np.arange(count * size).reshape(count, size)

    for _ in range(most_sweeps):
        later = problem.arrival @ np.stack(scans.older(value, axis=0), -1).reshape(value.size, -1)
        later = later.T - (gain + prices.busy_slot) * problem.mean_delay
        after = scans.by_age([*later.reshape(tasks.shape) - prices.mb * problem.cost_mb[:, None]])
        for shown, flight in enumerate(problem.flight_ap):
            best_task(flight, prices.ap_weight, after, task_of, send[shown], choice[shown])
        improved, advantage = _sweep_back(ap - gain, problem.transition, send.transpose(1, 0, 2))
        flow = _follow(problem, advantage >= 0, choice, tasks)
        change = improved - value
        surplus = float((flow.arrivals * change).sum())
        unsettled = float((flow.arrivals * abs(change - surplus)).sum()) + abs(surplus)
        moved = abs(flow.sends - tasks).sum()
        gain += surplus / flow.cycle_slots
        value, tasks = improved - _DAMPING * change, flow.sends
        if unsettled <= tolerance * prices.ap_weight * flow.cycle_slots and moved < 100 * tolerance:
            break
    ceiling = max(gain, float(ap[:, -1].max()))
    return BestResponse(ceiling, value, advantage.transpose(1, 0, 2), choice, flow)


def _sweep_back(net_ap: Floats, transition: Floats, send: Floats) -> tuple[Floats, Floats]:
    """The value of each (age, volume, state), and the advantage of sending there over waiting."""
    reward = np.minimum(net_ap[:, -1:], -_LEAST_LOSS_AP)
    value, wait = np.empty(send.shape), np.empty(send.shape)
    # At the last age only the link moves: optimal stopping, where the states that wait only grow.
    value[-1], waits = send[-1], np.zeros(send.shape[1:], bool)
    while True:
        wait[-1] = reward + value[-1] @ transition.T
        if not (more := (wait[-1] > send[-1]) & ~waits).any():
            break
        waits |= more
        staying = np.eye(len(transition)) - waits[:, :, None] * transition
        value[-1] = np.linalg.solve(staying, np.where(waits, reward, send[-1])[..., None])[..., 0]
    for age in range(len(send) - 2, -1, -1):
        np.add(value[age + 1] @ transition.T, net_ap[:, age, None], out=wait[age])
        np.maximum(wait[age], send[age], out=value[age])
    return value, send - wait


def _follow(problem: MarkovProblem, sends: Bools, choice: Ints, tasks: Floats) -> Flow:
    """One cycle of a policy, after tasks of these (K, S, C) chances by scan age."""
    ages, count, size = sends.shape
    by_delay = (tasks.reshape(len(tasks), -1) @ problem.arrival).reshape(-1, *sends.shape)
    arrivals = problem.scans.arrivals([*by_delay], axis=0)
    visits, waits = arrivals.copy(), 1.0 - sends
    for older in range(2, ages):
        visits[older] += (visits[older - 1] * waits[older - 1]) @ problem.transition
    staying = np.eye(size) - problem.transition.T * waits[-1][:, None, :]
    visits[-1] = np.linalg.solve(staying, visits[-1][..., None])[..., 0]

    age, shown, state = np.nonzero(sends & (visits > 1e-12))
    task, share = choice[shown, age, state] * size + state, visits[age, shown, state]
    by_scan = np.bincount(problem.scans.index[age] * count * size + task, share, tasks.size)
    by_scan = by_scan.reshape(tasks.shape) / share.sum()
    started = by_scan.sum(axis=0).ravel()
    waited = np.einsum("hsc,hsc->sh", visits, waits)
    busy = float(started @ problem.mean_delay)
    cycle = float(waited.sum()) + busy
    earned = (waited * problem.ap).sum() + share @ problem.flight_ap[shown, task, age]
    started = started.reshape(count, size)
    usage = Usage(
        ap=float(earned) / cycle,
        busy=busy / cycle,
        mb=float(started.sum(axis=1) @ problem.cost_mb) / cycle,
        beyond=float(waited[:, -1].sum()) / cycle,
    )
    return Flow(usage, cycle, arrivals, visits, by_scan)
