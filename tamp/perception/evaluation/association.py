"""The tracker's compiled loops: which box continues which track, and which tracks begin and end."""

import math
from typing import Any

from tamp._arrays import Floats, Ints
from tamp._jit import jit, jit_inner
from tamp.perception.evaluation import kalman
from tamp.perception.evaluation.kalman import ACROSS, ALONG, HEADING_RAD, SLIP, SPEED, squared
from tamp.perception.evaluation.scene import Record, observe, outside_m, rank_of, score_at

_GATE = 14.0  # a squared distance, in variances
_GATE_MARGIN_M, _GATE_MARGIN_RAD, _GATE_LENGTH_M = 0.42, 0.1, 0.1
_GATE_SIDE_M_S = 2.5  # for a track with no velocity yet
_MOST_ROUNDS = 16  # of matching; only heaps of equal boxes need more
_COAST_S, _RANK_FADE_S, _LEAST_RANK = 2.005, 1.1, 0.12

# A new track borrows its velocity from the others, and most from those in its lane.
_LANE_LENGTH_M, _LANE_WIDTH_M, _LANE_RAD = 100.0, 2.0, 0.3
_LANE_SPREAD_M_S, _OTHER_SPREAD_M_S, _OTHER_WEIGHT, _OWN_WEIGHT = 0.7, 4.0, 0.005, 0.02
# Errors that lower a forecast's rank: as shares of its length and width, and outside the area.
_ALONG_ERROR, _ACROSS_ERROR, _OUTSIDE_M = 0.086, 0.15, 1.0

# (K, 2) spans of rows, and the (K,) time since the (K,) step that it goes on from, or -1.
Steps = tuple[Ints, Floats, Ints]
Known = tuple[Record, Record, Ints]  # (K,) scenes, all tracks, and (K + 1,) each step's first track


@jit
def run_steps(boxes: Floats, scores: Floats, steps: Steps, first: int, known: Known) -> int:
    """Filter (N, 7) boxes and (N,) scores in K steps from `first` on, into zeroed `known`.

    Returns K, or the step for which `known` has too few tracks.
    """
    (spans, elapsed_s, previous), (scenes, tracks, starts) = steps, known
    for step in range(first, len(previous)):
        parent, low, high = previous[step], spans[step, 0], spans[step, 1]
        begin = end = starts[step]
        inherited = starts[parent + 1] - starts[parent] if parent >= 0 else 0
        if begin + inherited + high - low >= len(tracks):  # the last record stays blank
            return step
        if parent >= 0:
            scenes[step] = scenes[parent]
        for i in range(starts[parent], starts[parent] + inherited):
            tracks[end] = tracks[i]
            track = tracks[end]
            track.unseen_s, track.partner, track.cost = track.unseen_s + elapsed_s[step], -1, 0.0
            end += track.misses < 2 or (track.hits > 1 and track.unseen_s <= _COAST_S)

        scene = scenes[step]
        observe(scene, boxes, scores, low, high)
        for j in range(low, high):  # each box gets the record of the track that it may begin
            tracks[end + j - low] = tracks[-1]
            new = tracks[end + j - low]
            new.rank, new.partner = rank_of(scene, scores[j]), -1
        _associate(tracks, begin, end, boxes, low, high)

        gain = 1 - math.exp(-elapsed_s[step] / _RANK_FADE_S)
        for i in range(begin, end):
            track = tracks[i]
            track.rank, track.misses = track.rank * (1 - gain), track.misses + 1
            if track.partner >= 0:
                rank = tracks[track.partner].rank
                kalman.correct(track, boxes[low + track.partner - end], rank, scene)
                track.rank += gain * (_LEAST_RANK + (1 - _LEAST_RANK) * rank)
        kalman.learn(scene)
        stop = end
        for j in range(low, high):
            new = tracks[end + j - low]
            if new.partner < 0:
                kalman.start(new, boxes[j], scene)
                _borrow_velocity(new, tracks, begin, end)
                new.rank = _LEAST_RANK + (1 - _LEAST_RANK) * new.rank
                tracks[stop], stop = new, stop + 1
        for i in range(begin, stop):
            if tracks[i].misses == 0:
                kalman.settle(tracks[i], scene)
        starts[step + 1] = stop
    return len(previous)


@jit_inner
def _associate(tracks: Record, begin: int, end: int, boxes: Floats, low: int, high: int) -> None:
    """Pair the tracks before `end` with the boxes' records after it, likeliest pair first.

    In each round, a pair that is the best of both its members is one that greed would take. Until
    then a box's `partner` is -1 less its best track.
    """
    for _ in range(_MOST_ROUNDS):
        for i in range(end, end + high - low):
            tracks[i].cost = math.inf
        for i in range(begin, end):
            if tracks[i].partner < 0 and tracks[i].cost < math.inf:
                _bid(tracks, i, end, boxes, low, high)
        paired = False
        for i in range(end, end + high - low):
            new = tracks[i]
            if new.cost < math.inf:
                track = tracks[-1 - new.partner]
                if track.partner < 0 and track.cost == new.cost:
                    track.partner, new.partner, paired = i, -1 - new.partner, True
        if not paired:
            break


@jit_inner
def _bid(tracks: Record, i: int, end: int, boxes: Floats, low: int, high: int) -> None:
    """Find track i's cost, -2 log likelihood, for each free box. Both sides keep their lowest."""
    track = tracks[i]
    move, track.cost = kalman.motion(track, track.unseen_s), math.inf
    cos, sin = math.cos(track.yaw + move.turned / 2), math.sin(track.yaw + move.turned / 2)
    side_m = _GATE_SIDE_M_S * track.unseen_s if track.hits == 1 else 0.0
    along_m2, turned_rad2 = move.ahead_m2 + squared(_GATE_MARGIN_M), move.turned_rad2
    aside_m2 = move.aside_m2 + squared(_GATE_MARGIN_M) + side_m * side_m
    for j in range(low, high):
        dx, dy = boxes[j, 0] - track.x, boxes[j, 1] - track.y
        chord_m = dx * cos + dy * sin
        along = squared(chord_m - move.ahead_m)
        new = tracks[end + j - low]
        if along > _GATE * along_m2 or new.partner >= 0:
            continue
        # The chord of an arc lies halfway between the headings at its ends.
        turned = kalman.half_turns_off(boxes[j, 6] - track.yaw - move.turned)
        bend_m = chord_m * turned / 2 * turned_rad2 / (turned_rad2 + squared(HEADING_RAD))
        across_m2 = aside_m2 + turned_rad2 * chord_m * chord_m / 12
        cost = along / along_m2 + squared(dy * cos - dx * sin - move.aside_m - bend_m) / across_m2
        if cost < _GATE:
            heading_rad2 = turned_rad2 + squared(_GATE_MARGIN_RAD)
            heading = 1 + turned * turned / heading_rad2 / 3  # these two have long tails
            length = 1 + squared((boxes[j, 3] - track.length) / _GATE_LENGTH_M)
            cost += math.log(
                along_m2 * across_m2 * heading_rad2 * heading * squared(heading * length)
            )
            track.cost = min(track.cost, cost)
            if cost < new.cost:
                new.cost, new.partner = cost, -1 - i


@jit_inner
def _borrow_velocity(new: Record, tracks: Record, begin: int, end: int) -> None:
    cos, sin = math.cos(new.yaw), math.sin(new.yaw)
    total, speeds, slips = _OWN_WEIGHT, 0.0, 0.0
    squares = total * new.covariance[ALONG, SPEED, SPEED]
    for i in range(begin, end):
        other = tracks[i]
        if other.hits == 1:
            continue
        speed, slip = other.state[ALONG, SPEED], other.state[ACROSS, SLIP]
        total, speeds = total + _OTHER_WEIGHT, speeds + _OTHER_WEIGHT * speed
        squares += _OTHER_WEIGHT * (speed * speed + squared(_OTHER_SPREAD_M_S))
        dx, dy = other.x - new.x, other.y - new.y
        aside = (dy * cos - dx * sin) / _LANE_WIDTH_M
        if abs(aside) < 5:
            ahead = (dx * cos + dy * sin) / _LANE_LENGTH_M
            angle = kalman.half_turns_off(other.yaw - new.yaw) / _LANE_RAD
            weight = 1 / squared(1 + ahead * ahead + aside * aside + angle * angle)
            aligned = math.cos(other.yaw - new.yaw)  # -1 if one of the boxes faces backward
            total, speeds = total + weight, speeds + weight * aligned * speed
            slips += weight * aligned * slip
            squares += weight * (squared(aligned * speed) + squared(_LANE_SPREAD_M_S))
    new.state[ALONG, SPEED], new.state[ACROSS, SLIP] = speeds / total, slips / total
    new.covariance[ALONG, SPEED, SPEED] = squares / total - squared(speeds / total)


@jit
def forecast_steps(
    known: Known, steps: Ints, ages_s: Floats, scratch: Floats, out: tuple[Any, ...]
) -> None:
    """Forecast the tracks after (Q,) steps by (Q,) ages. `scratch` is (11, a step's most tracks).

    `out` takes the fields of a `FrameBoxes`, and unless it is empty, (M, 8) details: the rest of
    `kalman.forecast`, the distance outside the area, the hits and the time unseen.
    """
    (scenes, tracks, starts), (boxes, scores, box_starts, details) = known, out
    for query in range(len(steps)):
        step, count = steps[query], 0
        for i in range(starts[step], starts[step + 1]):
            track = tracks[i]
            if track.misses >= track.hits:  # too likely a false alarm to be shown unseen
                continue
            found = kalman.forecast(track, ages_s[query])
            beyond_m = outside_m(scenes[step], found[0], found[1])
            odds = 1 + found[3] / squared(_ALONG_ERROR * track.length + 0.01)
            odds *= 1 + found[4] / squared(_ACROSS_ERROR * track.width + 0.01)
            rank = track.rank / (math.sqrt(odds) * (1 + squared(beyond_m / _OUTSIDE_M)))
            for k in range(8):
                scratch[k, count] = found[k]
            scratch[8, count], scratch[9, count] = beyond_m, i
            scratch[10, count] = score_at(scenes[step], rank if rank > 0 else 0.0)  # nor NaN
            count += 1
        for i in range(count):
            score, row = scratch[10, i], box_starts[query]
            for j in range(i):  # sorts by counting the better ones, in vector instructions
                row += scratch[10, j] >= score
            for j in range(i + 1, count):
                row += scratch[10, j] > score
            track, box = tracks[int(scratch[9, i])], boxes[row]
            box[0], box[1], box[2], box[6] = scratch[0, i], scratch[1, i], track.z, scratch[2, i]
            box[3], box[4], box[5], scores[row] = track.length, track.width, track.height, score
            if len(details):
                for k in range(6):
                    details[row, k] = scratch[3 + k, i]
                details[row, 6], details[row, 7] = track.hits, track.unseen_s + ages_s[query]
        box_starts[query + 1] = box_starts[query] + count
