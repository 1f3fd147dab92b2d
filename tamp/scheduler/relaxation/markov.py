"""One region on a link with memory, whose state is a Markov chain counted from a trace.

As in `solver.py`, an idle region waits or sends. Its link is in one of C states, which tells how
long a task will take and in which state it will end. The chain only approximates the link, so the
answer guides the planner and bounds nothing. A state is one of about twelve levels of the rate,
falling, steady or rising: a falling rate is the only warning of an outage.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array
from typing_extensions import override

from tamp._arrays import Bools, Floats, Ints
from tamp.scheduler.channels.base import LEAST_SEEN_SHARE, RateTrace, TraceChannel
from tamp.scheduler.draws import stream_of, uniforms
from tamp.scheduler.region import NEVER, ROUNDING_SLOTS, Region
from tamp.scheduler.relaxation.problem import Prices, ScanClock, Usage, ap_in_flight
from tamp.scheduler.relaxation.solver import BestResponse, Flow, RegionClass, best_task
from tamp.scheduler.settings import MAX_SEED

_SAMPLED_TASKS = 2**15
_LEAST_LOSS_AP = 1e-4  # of waiting a slot at the last age, so that no region waits for ever
_DAMPING = 0.2
_LEVELS = 12
_MARGIN = 1e-6  # of the mean rate: keeps rates that differ by rounding on one side of an edge


class MarkovClass(RegionClass):
    """S volumes, ages 0..H and C states of the link. A task is a volume and a state: T = S·C."""

    tolerance_ap = 5e-4

    def __init__(self, region: Region, count: int, load: float, most_cells: int) -> None:
        super().__init__(region, count, load)
        channel = region.channel.for_training()
        assert isinstance(channel, TraceChannel)
        trace = channel.trace(region)
        seen_mbps = trace.seen_mbps(np.arange(channel.period_slots(region)), region.slot_ms)
        self.edges, states = link_states(seen_mbps, trace.mean_mbps)
        met, states = np.unique(states, return_inverse=True)
        # A state that the trace never met is treated as the next worse one.
        self._state_of = (np.searchsorted(met, range(self.edges.size), side="right") - 1).clip(0)

        candidates = np.array(region.volumes_mb)
        median_mb = float(np.median(candidates))
        last_age = self._first_last_age(median_mb, trace.mean_mbps, cycles=6, most=1024)
        most = min(max(int((most_cells / len(met) / last_age) ** 0.5), 8), len({*candidates}))
        self._rows = np.linspace(len(candidates) - 1, 0, most)[::-1].round().astype(np.int64)
        self._cost_mb = candidates[self._rows]  # (S,)
        self._ap = region._curves.at(np.arange(last_age + 1), self._cost_mb[:, None])  # (S, H + 1)
        self._scans = ScanClock(region.scan_period_slots, last_age)
        self._count_chain(trace, states, last_age)
        self.resting_ap = float(self._ap[:, -1].max())
        self.response = self.respond(Prices(), None, sweeps=1)

    def _count_chain(self, trace: RateTrace, states: Ints, last_age: int) -> None:
        """Start tasks all over a trace, and count what follows each of its slots' `states`."""
        size, count, ages = int(states.max()) + 1, len(self._cost_mb), last_age + 1
        moves = np.bincount(states * size + np.roll(states, -1), minlength=size * size)
        transition = moves.reshape(size, size) + 1e-9  # so that every state can reach every other
        self._transition = transition / transition.sum(axis=1, keepdims=True)  # (C, C), per slot

        # Equally many starts in each state, since the rare ones matter as much.
        order, members = np.argsort(states, kind="stable"), np.bincount(states)
        each = _SAMPLED_TASKS // size
        places = (np.arange(each) + 0.5) / each * members[:, None]
        starts = order[(places.astype(np.int64) + (members.cumsum() - members)[:, None]).ravel()]
        draws = np.tile(uniforms(stream_of(MAX_SEED), 0, each), (size, 1))  # the same for each
        delays = _delays(self.region, trace, starts, self._cost_mb, np.log(draws))
        task = np.arange(count)[:, None] * size + states[starts]
        age, following = np.minimum(delays, last_age), states[(starts + delays) % len(states)]
        ends = (age * count + np.arange(count)[:, None]) * size + following
        chances = np.full(task.size, 1 / each)
        by_age = np.bincount((task * ages + age).ravel(), chances, count * size * ages)
        survival = (1 - by_age.reshape(-1, ages).cumsum(axis=1)[:, :-1]).round(12)
        self._mean_delay = np.bincount(task.ravel(), delays.ravel() / each).astype(np.float64)
        self._flight_ap = ap_in_flight(self._ap, survival, self._mean_delay)
        # (T, (H + 1)·S·C): the delay, volume and state with which a task ends.
        shape = (count * size, ages * count * size)
        self._arrival = csr_array((chances, (task.ravel(), ends.ravel())), shape)

    @override
    def respond(self, prices: Prices, start: BestResponse | None, sweeps: int = 40) -> BestResponse:
        """Sweep back through the ages, then follow the policy for a cycle, until both settle."""
        ap, scans = prices.ap_weight * self._ap, self._scans
        (count, ages), size = ap.shape, len(self._transition)
        gain, value = float(ap[:, -1].max()), np.zeros((ages, count, size))
        tasks = np.full((len(scans.ages), count, size), 1 / (len(scans.ages) * count * size))
        if start and start.value.shape == value.shape:
            used, value, tasks = start.flow.usage, start.value, start.flow.sends
            gain = prices.ap_weight * used.ap - prices.busy_slot * used.busy - prices.mb * used.mb
        send, choice = np.empty((count, ages, size)), np.empty((count, ages, size), np.int64)
        task_of, tolerance = np.arange(count * size).reshape(count, size), self.tolerance_ap

        for _ in range(sweeps):
            later = self._arrival @ np.stack(scans.older(value, axis=0), -1).reshape(value.size, -1)
            later = later.T - (gain + prices.busy_slot) * self._mean_delay
            after = scans.by_age([*later.reshape(tasks.shape) - prices.mb * self._cost_mb[:, None]])
            for shown, flight in enumerate(self._flight_ap):
                best_task(flight, prices.ap_weight, after, task_of, send[shown], choice[shown])
            improved, advantage = _sweep_back(ap - gain, self._transition, send)
            flow = self._follow(advantage >= 0, choice, tasks)
            change = improved - value
            surplus = float((flow.arrivals * change).sum())
            unsettled = float((flow.arrivals * abs(change - surplus)).sum()) + abs(surplus)
            steady = abs(flow.sends - tasks).sum() < 100 * tolerance
            gain += surplus / flow.cycle_slots
            value, tasks = improved - _DAMPING * change, flow.sends
            if unsettled <= tolerance * prices.ap_weight * flow.cycle_slots and steady:
                break
        ceiling = max(gain, float(ap[:, -1].max()))
        return BestResponse(ceiling, value, advantage.transpose(1, 0, 2), choice, flow)

    @override
    def planner(self) -> Callable[[Prices], BestResponse]:
        shown = np.searchsorted(self._rows, range(len(self.region.volumes_mb)))

        def answer(prices: Prices) -> BestResponse:
            """Solve the chain, and fill in the volumes and states that it leaves out."""
            best = self.respond(prices, self.response)
            gain = best.advantage[shown][..., self._state_of]
            choice = self._rows[best.choice[shown]][..., self._state_of]
            return best._replace(advantage=gain, choice=choice)

        return answer

    def _follow(self, sends: Bools, choice: Ints, tasks: Floats) -> Flow:
        """One cycle of a policy, after tasks of these (K, S, C) chances by scan age."""
        ages, count, size = sends.shape
        by_delay = (tasks.reshape(len(tasks), -1) @ self._arrival).reshape(-1, *sends.shape)
        arrivals = self._scans.arrivals([*by_delay], axis=0)
        visits, waits = arrivals.copy(), 1.0 - sends
        for older in range(2, ages):
            visits[older] += (visits[older - 1] * waits[older - 1]) @ self._transition
        staying = np.eye(size) - self._transition.T * waits[-1][:, None, :]
        visits[-1] = np.linalg.solve(staying, visits[-1][..., None])[..., 0]

        age, shown, state = np.nonzero(sends & (visits > 1e-12))
        task, share = choice[shown, age, state] * size + state, visits[age, shown, state]
        by_scan = np.bincount(self._scans.index[age] * count * size + task, share, tasks.size)
        by_scan = by_scan.reshape(tasks.shape) / share.sum()
        started = by_scan.sum(axis=0).ravel()
        waited = np.einsum("hsc,hsc->sh", visits, waits)
        busy = float(started @ self._mean_delay)
        cycle = float(waited.sum()) + busy
        earned = (waited * self._ap).sum() + share @ self._flight_ap[shown, task, age]
        started = started.reshape(count, size)
        usage = Usage(
            ap=float(earned) / cycle,
            busy=busy / cycle,
            mb=float(started.sum(axis=1) @ self._cost_mb) / cycle,
            beyond=float(waited[:, -1].sum()) / cycle,
        )
        return Flow(usage, cycle, arrivals, visits, by_scan)


def link_states(seen_mbps: Floats, mean_mbps: float) -> tuple[Floats, Ints]:
    """Cut a link's rates into about equally common states. An outage is a level of its own.

    Gives the edges (levels, 3) in Mbit/s: each level's top rate, then the largest change from the
    slot before that counts as falling, and as steady. Then each slot's state: three times its
    level, plus 0 if falling, 1 if steady and 2 if rising.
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
    level = np.searchsorted(edges[:, 0], seen_mbps)
    return edges, 3 * level + (change > edges[level, 1]) + (change > edges[level, 2])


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


def _sweep_back(net_ap: Floats, transition: Floats, send: Floats) -> tuple[Floats, Floats]:
    """The value of each (age, volume, state), and the advantage of sending there over waiting."""
    reward, send = np.minimum(net_ap[:, -1:], -_LEAST_LOSS_AP), send.transpose(1, 0, 2)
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
