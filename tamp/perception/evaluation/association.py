"""The tracker's compiled loops: which box continues which track, and which tracks begin and end.

Each step also learns about the whole scene, from the boxes so far and nothing later. Scores count
by rank alone, so percentages, logits and probabilities track alike. The area in which boxes were
seen is bounded along axes that turn with the world, so no origin matters.
"""

import math

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._jit import jit, jit_inner
from tamp.perception.evaluation import kalman
from tamp.perception.evaluation.kalman import ACROSS, ALONG, SLIP, SPEED, Record, squared

_GATE = 14.0  # a squared distance, in variances
_GATE_MARGIN_M, _GATE_MARGIN_RAD, _GATE_LENGTH_M = 0.42, 0.1, 0.1
_GATE_SIDE_M_S = 2.5  # for a track with no velocity yet
_UNPAIRED_COST = 18.0
_MOST_BIDS = 4  # for each track; only heaps of like boxes need more
_COAST_S, _RANK_FADE_S, _LEAST_RANK = 2.005, 1.1, 0.12

# A new track borrows its velocity from the others, and most from those in its lane.
_LANE_LENGTH_M, _LANE_WIDTH_M, _LANE_RAD = 100.0, 2.0, 0.3
_SPREAD_M_S, _OTHER_WEIGHT, _OWN_WEIGHT = 4.0, 0.005, 0.02
# Errors that lower a forecast's rank: as shares of its length and width, and outside the area.
_ALONG_ERROR, _ACROSS_ERROR, _OUTSIDE_M = 0.086, 0.15, 1.0

_SAMPLE_SIZE, _SAMPLE_STRIDE, _MOST_SAMPLED = 256, 159, 64  # the stride visits each place evenly
_AXES = 8
SCENE = np.dtype(  # all zeros before the first frame
    [
        ("sampled", np.int64),
        ("scores", np.float64, _SAMPLE_SIZE),  # a sorted sample of recent ones
        ("area", np.float64, (4, _AXES)),  # each axis's cosine and sine, and lowest and highest box
        ("noise", np.float64, 2),  # along and across: the log of a factor on a box's variance
        ("slip", np.float64),  # the mean square of the slips, less its first guess
        ("weight", np.float64, 3),  # of the evidence so far for these three
        ("evidence", np.float64, (3, 2)),  # one frame's: its weight, and its weighted surprise
    ]
)
# (K, 2) spans of rows, and the (K,) time since the (K,) step that it goes on from, or -1.
Steps = tuple[Ints, Floats, Ints]
Known = tuple[Record, Record, Ints]  # (K,) scenes, all tracks, and (K + 1,) each step's first track
# (M, 15) rows, (M,) scores, (M,) their order within each of Q queries, and (Q + 1,) each first row.
Forecasts = tuple[Floats, Floats, Ints, Ints]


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
            track.unseen_s, track.partner = track.unseen_s + elapsed_s[step], -1
            end += track.misses < 2 or (track.hits > 1 and track.unseen_s <= _COAST_S)

        scene = scenes[step]
        _observe(scene, boxes, scores, low, high)
        for j in range(low, high):  # each box gets the record of the track that it may begin
            tracks[end + j - low] = tracks[-1]
            new = tracks[end + j - low]
            new.rank, new.partner = _rank_of(scene, scores[j]), -1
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
    """Pair the tracks before `end` with the boxes' records after it, at the least total cost.

    This is Bertsekas's auction. Taking the likeliest pair first would read a queue that drives off
    as one that stands, each car in the place of the one before it.
    """
    bids = _MOST_BIDS * (end - begin) + 1000
    for i in range(begin, end):
        bidder = i
        while bidder >= 0:
            best, margin = _best_box(tracks, bidder, end, boxes, low, high)
            if best < 0 or (bids <= 0 and tracks[best].partner >= 0):
                break
            new, bids = tracks[best], bids - 1
            outbid = new.partner
            new.price, new.partner, tracks[bidder].partner = new.price + margin, bidder, best
            if outbid >= 0:
                tracks[outbid].partner = -1
            bidder = outbid


@jit_inner
def _best_box(
    tracks: Record, i: int, end: int, boxes: Floats, low: int, high: int
) -> tuple[int, float]:
    """The record with track i's least price plus cost, -2 log likelihood, or -1; and its lead."""
    track, best, least, second = tracks[i], -1, _UNPAIRED_COST, _UNPAIRED_COST
    move = kalman.motion(track, track.unseen_s)
    cos, sin = math.cos(track.yaw + move.turned / 2), math.sin(track.yaw + move.turned / 2)
    side_m = _GATE_SIDE_M_S * track.unseen_s if track.hits == 1 else 0.0
    along_m2, turned_rad2 = move.ahead_m2 + squared(_GATE_MARGIN_M), move.turned_rad2
    aside_m2 = move.aside_m2 + squared(_GATE_MARGIN_M) + side_m * side_m
    for j in range(low, high):
        dx, dy = boxes[j, 0] - track.x, boxes[j, 1] - track.y
        chord_m = dx * cos + dy * sin
        along = squared(chord_m - move.ahead_m)
        if along > _GATE * along_m2:
            continue
        # The chord of an arc lies halfway between the headings at its ends.
        turned = kalman.half_turns_off(boxes[j, 6] - track.yaw - move.turned)
        bend_m = chord_m * turned / 2 * turned_rad2 / (turned_rad2 + squared(kalman.HEADING_RAD))
        across_m2 = aside_m2 + turned_rad2 * chord_m * chord_m / 12
        cost = along / along_m2 + squared(dy * cos - dx * sin - move.aside_m - bend_m) / across_m2
        if cost < _GATE:
            heading_rad2 = turned_rad2 + squared(_GATE_MARGIN_RAD)
            heading = 1 + turned * turned / heading_rad2 / 3  # these two have long tails
            length = 1 + squared((boxes[j, 3] - track.length) / _GATE_LENGTH_M)
            cost += math.log(
                along_m2 * across_m2 * heading_rad2 * heading * squared(heading * length)
            )
            cost += tracks[end + j - low].price
            second = min(second, max(cost, least))
            if cost < least:
                best, least = end + j - low, cost
    return best, second - least + 1e-6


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
        squares += _OTHER_WEIGHT * (speed * speed + squared(_SPREAD_M_S))
        dx, dy = other.x - new.x, other.y - new.y
        aside = (dy * cos - dx * sin) / _LANE_WIDTH_M
        if abs(aside) < 5:
            ahead = (dx * cos + dy * sin) / _LANE_LENGTH_M
            angle = kalman.half_turns_off(other.yaw - new.yaw) / _LANE_RAD
            weight = 1 / squared(1 + ahead * ahead + aside * aside + angle * angle)
            aligned = math.cos(other.yaw - new.yaw)  # -1 if one of the boxes faces backward
            total, speeds = total + weight, speeds + weight * aligned * speed
            slips += weight * aligned * slip
            squares += weight * (squared(aligned * speed) + squared(_SPREAD_M_S))
    new.state[ALONG, SPEED], new.state[ACROSS, SLIP] = speeds / total, slips / total
    new.covariance[ALONG, SPEED, SPEED] = squares / total - squared(speeds / total)


@jit
def forecast_steps(known: Known, steps: Ints, ages_s: Floats, out: Forecasts) -> None:
    """Forecast the tracks after (Q,) steps by (Q,) ages.

    A row has `kalman.forecast`, the distance outside the area, the hits and the time unseen.
    """
    (scenes, tracks, starts), (rows, scores, best_first, row_starts) = known, out
    for query in range(len(steps)):
        step, first, end = steps[query], row_starts[query], row_starts[query]
        for i in range(starts[step], starts[step + 1]):
            track, row = tracks[i], rows[end]
            if track.misses >= track.hits:  # too likely a false alarm to be shown unseen
                continue
            kalman.forecast(track, ages_s[query], row)
            beyond_m = _outside_m(scenes[step], row[0], row[1])
            row[12], row[13], row[14] = beyond_m, track.hits, track.unseen_s + ages_s[query]
            odds = 1 + row[7] / squared(_ALONG_ERROR * track.length + 0.01)
            odds *= 1 + row[8] / squared(_ACROSS_ERROR * track.width + 0.01)
            rank = track.rank / (math.sqrt(odds) * (1 + squared(beyond_m / _OUTSIDE_M)))
            scores[end] = _score_at(scenes[step], rank if rank > 0 else 0.0)  # nor NaN
            end += 1
        own = scores[first:end]
        for i in range(len(own)):  # sorts by counting the better ones, in vector instructions
            place = first
            for j in range(len(own)):
                place += (own[j] > own[i]) | ((own[j] == own[i]) & (j < i))
            best_first[place] = first + i
        row_starts[query + 1] = end


@jit_inner
def _observe(scene: Record, boxes: Floats, scores: Floats, low: int, high: int) -> None:
    """Take in one frame: rows `low` to `high` of (N, 7) boxes and (N,) scores."""
    area, sample, cos, sin = scene.area, scene.scores, 0.0, 0.0
    if scene.sampled == 0:
        for j in range(low, high):
            cos += math.cos(2 * _AXES * boxes[j, 6])
            sin += math.sin(2 * _AXES * boxes[j, 6])
        for k in range(_AXES):
            angle = (math.atan2(sin, cos) / 2 + math.pi * k) / _AXES
            area[0, k], area[1, k] = math.cos(angle), math.sin(angle)
            area[2, k], area[3, k] = math.inf, -math.inf
    for j in range(low, high):
        for k in range(_AXES):
            reach_m = area[0, k] * boxes[j, 0] + area[1, k] * boxes[j, 1]
            area[2, k], area[3, k] = min(area[2, k], reach_m), max(area[3, k], reach_m)

    for j in range(low, high, 1 + (high - low) // _MOST_SAMPLED):
        place, scene.sampled = scene.sampled, scene.sampled + 1
        if place >= _SAMPLE_SIZE:
            place = place * _SAMPLE_STRIDE % _SAMPLE_SIZE
        while place > 0 and sample[place - 1] > scores[j]:
            sample[place], place = sample[place - 1], place - 1
        while place + 1 < min(scene.sampled, _SAMPLE_SIZE) and sample[place + 1] < scores[j]:
            sample[place], place = sample[place + 1], place + 1
        sample[place] = scores[j]


@jit_inner
def _rank_of(scene: Record, score: float) -> float:
    """The share of the scene's scores that lie under this one; equal ones count half."""
    count, halves, sample = min(scene.sampled, _SAMPLE_SIZE), 0, scene.scores
    for k in range(count):
        halves += (sample[k] < score) + (sample[k] <= score)
    return float(halves / (2 * count))


@jit_inner
def _score_at(scene: Record, rank: float) -> float:
    """Turn a rank back into a score, so that it compares with those of other sequences."""
    sample, last = scene.scores, min(scene.sampled, _SAMPLE_SIZE) - 1
    k = min(max(int(rank * last), 0), last)
    score = sample[k] + (rank * last - k) * (sample[min(k + 1, last)] - sample[k])
    return float(score + 1e-6 * rank * (abs(score) + 1e-100))  # ranks a detector's equal scores


@jit_inner
def _outside_m(scene: Record, x: float, y: float) -> float:
    """How far a point lies outside the area in which boxes were seen."""
    area, distance_m = scene.area, 0.0
    for k in range(_AXES):
        reach_m = area[0, k] * x + area[1, k] * y
        distance_m = max(distance_m, max(area[2, k] - reach_m, reach_m - area[3, k]))
    return distance_m
