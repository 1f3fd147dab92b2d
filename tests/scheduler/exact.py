"""The exact optimum of a tiny system with one place, by brute force over its joint states.

It shares nothing with the bound but the model's AP. The AP must be level from `level_age` on, so
that cutting ages off there loses nothing. Either the rate is fixed and only detection is random,
or the rate is random and processing is constant; both leave finitely many outcomes.
"""

import itertools
import math

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array

from tamp.scheduler.region import regions_of


def outcomes(region):
    """[(chance of a class of rates, [for each volume, {delay: chance}])]."""
    low, high = region.rate_mbps
    shift = (region.extraction_ms[0] + region.detection_ms[0]) / region.slot_ms
    scale = region.detection_ms[1] / region.slot_ms
    air = [1000 * mb / region.compression / region.slot_ms for mb in region.volumes_mb]
    assert region.extraction_ms[1] == 0
    if low == high:
        return [(1.0, [_rounded_up(shift + at_1_mbps / low, scale) for at_1_mbps in air])]
    assert scale == 0
    steps = {one / (d - shift) for one in air for d in range(math.floor(shift) + 1, 200)}
    edges = sorted({low, high} | {rate for rate in steps if low < rate < high})
    return [
        ((b - a) / (high - low), [_rounded_up(shift + one / ((a + b) / 2), 0) for one in air])
        for a, b in itertools.pairwise(edges)
    ]


def _rounded_up(least, scale):
    first = max(math.ceil(least - 1e-9), 1)
    if scale == 0:
        return {first: 1.0}
    longer = [1.0] + [math.exp(-(d - least) / scale) for d in range(first, first + 11)] + [0.0]
    return {first + step: longer[step] - longer[step + 1] for step in range(12)}


def exact_optimum(scenario, level_age):
    """A linear program over how often each action is taken in each state and draw of rates."""
    assert scenario.capacity == 1
    regions = regions_of(scenario)
    count = len(regions)
    draws = list(itertools.product(*map(outcomes, regions)))
    start = tuple((1, 0) for _ in regions)
    numbers, states, columns = {start: 0}, [start], []
    for state in states:
        for number, draw in enumerate(draws):
            actions = [(None, 0, {1: 1.0})] + [
                (sender, volume, delays)
                for sender in range(count)
                for volume, delays in enumerate(draw[sender][1])
            ]
            for sender, volume, delays in actions:
                earned, sent, following = np.zeros(count), np.zeros(count), {}
                for delay, chance in delays.items():
                    after = [(min(age + delay, level_age), shown) for age, shown in state]
                    if sender is not None:
                        after[sender] = (min(delay, level_age), volume)
                        sent[sender] = regions[sender].volumes_mb[volume]
                    for index, (age, shown) in enumerate(state):
                        region = regions[index]
                        mb = region.volumes_mb[shown]
                        earned[index] += chance * sum(region.ap(age + j, mb) for j in range(delay))
                    if tuple(after) not in numbers:
                        numbers[tuple(after)] = len(states)
                        states.append(tuple(after))
                    target = numbers[tuple(after)]
                    following[target] = following.get(target, 0) + chance
                slots = sum(delay * chance for delay, chance in delays.items())
                columns.append((numbers[state], number, earned, sent, slots, following))

    # Variables: the actions, then the states. Rows: each state's draws, its inflow, total time.
    entries, inflow = [], len(states) * len(draws)
    for column, (state, draw, _, _, slots, following) in enumerate(columns):
        entries += [(state * len(draws) + draw, column, 1.0), (inflow + len(states), column, slots)]
        entries += [(inflow + target, column, chance) for target, chance in following.items()]
    for state in range(len(states)):
        entries.append((inflow + state, len(columns) + state, -1.0))
        for number, draw in enumerate(draws):
            chance = math.prod(own[0] for own in draw)
            entries.append((state * len(draws) + number, len(columns) + state, -chance))
    rows, places, values = zip(*entries, strict=True)
    earned, sent = (
        np.pad(np.array([column[part] for column in columns]), ((0, len(states)), (0, 0))).T
        for part in (2, 3)
    )
    answer = linprog(
        -earned.mean(axis=0),
        A_ub=np.vstack([sent, -earned]),
        b_ub=[region.budget_mb for region in regions] + [-scenario.floor_ap] * count,
        A_eq=coo_array((values, (rows, places))),
        b_eq=[0.0] * (inflow + len(states)) + [1.0],
    )
    assert answer.success, answer.message
    return -answer.fun
