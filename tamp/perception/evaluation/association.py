"""The tracker's compiled loops: which box continues which track, and which tracks begin and end."""

import math

import numpy as np

from tamp._arrays import Floats, Ints
from tamp._jit import jit, jit_inner
from tamp.perception.evaluation import kalman
from tamp.perception.evaluation.track_records import Record, add_sample

_GATE = 12.0  # a squared distance, in variances
_GATE_MARGIN_M, _GATE_SIDE_M_S = 0.3, 4.0  # the second is for a track with no velocity yet
_COAST_S = 2.0
_CONFIDENCE_LASTS_S, _FIRST_CONFIDENCE = 0.8, 0.5
_MOST_NOISE = 4.0  # of a box with a low score, relative to the usual

# A new track borrows its velocity from those in its lane.
_LANE_LENGTH_M, _LANE_WIDTH_M, _LANE_ANGLE = 100.0, 2.0, 0.3
_LANE_SPREAD_M_S, _OWN_LANE_WEIGHT = 2.0, 0.02
_BEYOND_VIEW_M = 2.0

PAIR = np.dtype([("track", np.int64), ("box", np.int64), ("cost", np.float64)])
CLAIM = np.dtype([("partner", np.int64), ("cost", np.float64)])


@jit
def run_steps(
    boxes: Floats,
    scores: Floats,
    ranges_m: Floats,
    spans: Ints,
    elapsed_s: Floats,
    previous: Ints,
    first: int,
    scenes: Record,
    tracks: Record,
    starts: Ints,
    pairs: Record,
    claims: Record,
) -> int:
    """Filter one frame a step, each from the state after an earlier step.

    Args:
        boxes: (N, 7) of all frames.
        scores: (N,) positive.
        ranges_m: (N,) each box's distance from the receiver.
        spans: (K, 2) the first row of each step's boxes, and the row after its last.
        elapsed_s: (K,) since the previous step.
        previous: (K,) that step, or -1.
        first: The step to begin with.
        scenes: (K,) receives the estimates after each step; holds the first guesses.
        tracks: Zeros, which receive the tracks after each step.
        starts: (K + 1,) receives the first row of each step's tracks.
        pairs: Scratch of type `PAIR`.
        claims: Scratch of type `CLAIM`, as long as `tracks`.

    Returns:
        K, or the step for which `tracks` or `pairs` is too short.
    """
    for step in range(first, len(previous)):
        parent, begin, low, high = previous[step], starts[step], spans[step, 0], spans[step, 1]
        inherited = starts[parent + 1] - starts[parent] if parent >= 0 else 0
        if begin + inherited + high - low > len(tracks) or inherited * (high - low) > len(pairs):
            return step
        if parent >= 0:
            scenes[step] = scenes[parent]
        scene, end = scenes[step], begin
        scene.frames += 1
        for j in range(low, high):
            add_sample(scene.score, scores[j], 1.0)
            x, y = boxes[j, 0], boxes[j, 1]
            scene.low_x, scene.high_x = min(scene.low_x, x), max(scene.high_x, x)
            scene.low_y, scene.high_y = min(scene.low_y, y), max(scene.high_y, y)

        moved = kalman.transition(elapsed_s[step])
        for i in range(inherited):
            old = tracks[starts[parent] + i]
            if old.misses < 2 or (old.hits > 1 and old.unseen_s + elapsed_s[step] <= _COAST_S):
                tracks[end] = old
                kalman.advance(tracks[end], scene, moved)
                end += 1
        count = end - begin
        _associate(tracks, begin, count, boxes, scores, low, high, scene, pairs, claims)

        gain = 1 - math.exp(-elapsed_s[step] / _CONFIDENCE_LASTS_S)
        first_gain = max(gain, _FIRST_CONFIDENCE)
        for i in range(begin, end):
            tracks[i].confidence *= 1 - gain
            tracks[i].misses += 1
        for j in range(low, high):
            noise = min(scene.score.value / scores[j], _MOST_NOISE)
            partner = claims[count + j - low].partner
            if partner >= 0:
                track = tracks[begin + partner]
                kalman.correct(track, boxes[j], scene, noise)
                track.confidence += gain * scores[j]
                track.range_m = ranges_m[j]
        for j in range(low, high):
            if claims[count + j - low].partner < 0:
                track, noise = tracks[end], min(scene.score.value / scores[j], _MOST_NOISE)
                kalman.start(track, boxes[j], scene, noise)
                _borrow_velocity(track, tracks, begin, begin + count)
                track.confidence, track.range_m = first_gain * scores[j], ranges_m[j]
                end += 1
        starts[step + 1] = end
    return len(previous)


@jit_inner
def _associate(
    tracks: Record,
    begin: int,
    count: int,
    boxes: Floats,
    scores: Floats,
    low: int,
    high: int,
    scene: Record,
    pairs: Record,
    claims: Record,
) -> None:
    """Pair tracks and boxes, likeliest first. `claims` has the tracks, and then the boxes."""
    open_pairs = 0
    for i in range(count):
        track = tracks[begin + i]
        cos, sin = math.cos(track.yaw), math.sin(track.yaw)
        side_m = _GATE_SIDE_M_S * track.unseen_s if track.hits == 1 else 0.0
        along_m2 = track.along.pp + scene.along.value + _GATE_MARGIN_M**2
        across_m2 = track.across.pp + scene.across.value + _GATE_MARGIN_M**2 + side_m * side_m
        for j in range(low, high):
            dx, dy = boxes[j, 0] - track.x, boxes[j, 1] - track.y
            ahead_m, aside_m = dx * cos + dy * sin, dy * cos - dx * sin
            scaled = ahead_m * ahead_m * across_m2 + aside_m * aside_m * along_m2
            if scaled < _GATE * along_m2 * across_m2:
                turned = kalman.half_turns_off(boxes[j, 6] - track.yaw)
                heading = 1 + turned * turned / (track.turn.pp + scene.turn.value + 0.01)
                belief = track.confidence * scores[j]
                pair = pairs[open_pairs]
                pair.track, pair.box = i, count + j - low
                pair.cost = (  # -2 log likelihood
                    scaled / (along_m2 * across_m2)
                    + math.log(along_m2 * across_m2 * heading / (belief * belief + 1e-100))
                    + 2 * abs(boxes[j, 3] - track.length)
                )
                open_pairs += 1

    for i in range(count + high - low):
        claims[i].partner = -1
    while open_pairs:  # a pair that is the best of both its members is one that greed would take
        for i in range(count + high - low):
            claims[i].cost = math.inf
        for k in range(open_pairs):
            pair = pairs[k]
            claims[pair.track].cost = min(claims[pair.track].cost, pair.cost)
            claims[pair.box].cost = min(claims[pair.box].cost, pair.cost)
        still_open = 0
        for k in range(open_pairs):
            pair = pairs[k]
            one, other = claims[pair.track], claims[pair.box]
            if one.partner < 0 and other.partner < 0:
                if pair.cost > min(one.cost, other.cost):
                    pairs[still_open] = pair
                    still_open += 1
                else:
                    one.partner, other.partner = pair.box, pair.track
        open_pairs = still_open


@jit_inner
def _borrow_velocity(new: Record, tracks: Record, begin: int, end: int) -> None:
    cos, sin = math.cos(new.yaw), math.sin(new.yaw)
    total, speed, side = _OWN_LANE_WEIGHT, 0.0, 0.0
    squares = total * new.along.vv
    for i in range(begin, end):
        other = tracks[i]
        dx, dy = other.x - new.x, other.y - new.y
        aside = (dy * cos - dx * sin) / _LANE_WIDTH_M
        if other.hits > 1 and abs(aside) < 5:
            ahead = (dx * cos + dy * sin) / _LANE_LENGTH_M
            angle = kalman.half_turns_off(other.yaw - new.yaw) / _LANE_ANGLE
            apart = 1 + ahead * ahead + aside * aside + angle * angle
            weight = 1 / (apart * apart)
            along, across = math.cos(other.yaw - new.yaw), math.sin(other.yaw - new.yaw)
            its_speed = other.along.rate * along - other.across.rate * across
            total += weight
            speed += weight * its_speed
            side += weight * (other.along.rate * across + other.across.rate * along)
            squares += weight * (its_speed * its_speed + _LANE_SPREAD_M_S**2)
    new.along.rate, new.across.rate = speed / total, side / total
    new.along.vv = squares / total - new.along.rate * new.along.rate


@jit
def forecast_steps(
    scenes: Record,
    tracks: Record,
    starts: Ints,
    steps: Ints,
    ages_s: Floats,
    scratch: Floats,
    boxes: Floats,
    scores: Floats,
    box_starts: Ints,
    details: Floats,
) -> None:
    """Forecast the tracks of some steps.

    Args:
        scenes: From `run_steps`.
        tracks: The same.
        starts: The same.
        steps: (Q,) whose tracks to take.
        ages_s: (Q,) how far ahead.
        scratch: (5, the most tracks of a step).
        boxes: (M, 7) receives the boxes, query after query and best score first.
        scores: (M,) receives their scores.
        box_starts: (Q + 1,) zeros, which receive each query's first row.
        details: (M, 8) receives the other fields of `Forecast`, unless it is empty.
    """
    for query in range(len(steps)):
        step, moved = steps[query], kalman.transition(ages_s[query])
        scene, count = scenes[step], 0
        for i in range(starts[step], starts[step + 1]):
            track = tracks[i]
            if track.misses >= track.hits:  # too likely a false alarm to be shown unseen
                continue
            x, y, yaw, chance = kalman.forecast(track, scene, moved)[:4]
            # Where nothing was ever detected, the truth has probably ended too.
            beyond_m = max(scene.low_x - x, x - scene.high_x, scene.low_y - y, y - scene.high_y)
            beyond = max(beyond_m, 0.0) / _BEYOND_VIEW_M
            scratch[0, count] = track.confidence * chance * (0.5 + 0.5 / (1 + beyond * beyond))
            scratch[1, count], scratch[2, count], scratch[3, count] = x, y, yaw
            scratch[4, count] = i
            count += 1
        for i in range(count):
            scores[box_starts[query] + i] = -1
        for i in range(count):
            score, row = scratch[0, i], box_starts[query]
            for j in range(count):  # sorts by counting the better ones, in vector instructions
                row += scratch[0, j] > score
            while scores[row] == score:  # taken by an equal one
                row += 1
            track, box = tracks[int(scratch[4, i])], boxes[row]
            box[0], box[1], box[2], box[6] = scratch[1, i], scratch[2, i], track.z, scratch[3, i]
            box[3], box[4], box[5], scores[row] = track.length, track.width, track.height, score
            if len(details):
                more = kalman.forecast(track, scene, moved)
                for k in range(6):
                    details[row, k] = more[3 + k]
                details[row, 6], details[row, 7] = track.hits, track.unseen_s + ages_s[query]
        box_starts[query + 1] = box_starts[query] + count
