"""One vehicle's Kalman filter: Singer's model along, across and about its heading.

The three axes are filtered apart, which suits vehicles and needs no matrices. Everything here
works in place on records, and is compiled into the loops of `association`.
"""

import math

from tamp._arrays import Floats
from tamp._jit import jit_inner
from tamp.perception.evaluation.track_records import Record, add_sample

# How road vehicles move. Standard deviations, and for a `NOISE` the variance gained a second.
_SPEED_M_S = 15.0
_ACCELERATION_M_S2, _SIDE_ACCELERATION_M_S2, _ACCELERATION_LASTS_S = 1.0, 0.1, 4.0
_TURN_RAD_S, _TURN_LASTS_S = 0.2, 2.0
_SPEED_NOISE, _SIDE_SPEED_NOISE, _TURN_NOISE = 0.1, 0.03, 0.007
_SWAY_NOISE = 5e-5  # across, per m² of range and (m/s)² of slip: the receiver's own turning
_STANDING_M_S = 4.0  # at a speed of 0 ± this, standing and moving are equally likely

_OUTLIER = 9.0  # a squared innovation, in variances
_AGILITY_GAIN, _AGILITY_LASTS_S, _MOST_AGILITY = 0.6, 2.0, 4.0
_MISFIT_GAIN, _SIZE_GAIN = 0.2, 0.1


@jit_inner
def half_turns_off(angle: float) -> float:
    """Wrap an angle; a box turned by π is the same box.

    Args:
        angle: In radians.

    Returns:
        Its equal within ±π/2.
    """
    return angle - math.pi * math.floor(angle / math.pi + 0.5)


@jit_inner
def _decay(time_s: float, lasts_s: float) -> tuple[float, float, float]:
    """What a unit acceleration that fades adds to position and to speed, and what is left of it."""
    left = math.exp(-time_s / lasts_s)
    return lasts_s * (time_s - lasts_s * (1 - left)), lasts_s * (1 - left), left


@jit_inner
def transition(time_s: float) -> tuple[float, ...]:
    """Work out what moving on needs, once for all tracks."""
    whole, half = _decay(time_s, _ACCELERATION_LASTS_S), _decay(time_s / 2, _ACCELERATION_LASTS_S)
    turn = _decay(time_s, _TURN_LASTS_S)
    return time_s, whole[0], whole[1], whole[2], half[0], half[1], half[2], turn[1], turn[2]


@jit_inner
def start(track: Record, box: Floats, scene: Record, noise: float) -> None:
    """Begin a track, in a record of zeros.

    Args:
        track: The record.
        box: (7,) its first detection.
        scene: The estimates so far.
        noise: That box's variance, relative to the usual.
    """
    track.x, track.y, track.z, track.yaw = box[0], box[1], box[2], box[6]
    track.length, track.width, track.height = box[3], box[4], box[5]
    track.hits, track.misfit, track.size_weight = 1.0, 1.0, 1 / noise
    along, across, turn = track.along, track.across, track.turn
    along.pp, along.vv, along.aa = noise * scene.along.value, _SPEED_M_S**2, _ACCELERATION_M_S2**2
    across.pp, across.vv = noise * scene.across.value, scene.slip.value + 0.25
    across.aa = _SIDE_ACCELERATION_M_S2**2
    turn.pp, turn.vv = noise * scene.turn.value, _TURN_RAD_S**2


@jit_inner
def advance(track: Record, scene: Record, step: tuple[float, ...]) -> None:
    """The prediction step."""
    time_s, push, turn_s = step[0], step[1], step[7]
    along, across, turn = track.along, track.across, track.turn
    turned = turn.rate * turn_s * _trust(turn.rate, 2 * turn.vv)  # most vehicles go straight
    ahead_m = along.rate * time_s + along.acceleration * push
    aside_m = across.rate * time_s + across.acceleration * push
    cos, sin = math.cos(track.yaw + turned / 2), math.sin(track.yaw + turned / 2)
    track.x += ahead_m * cos - aside_m * sin
    track.y += ahead_m * sin + aside_m * cos
    track.yaw += turned
    track.unseen_s += time_s
    _advance_axis(along, step, time_s, 1.0, _SPEED_NOISE, _ACCELERATION_M_S2)
    _advance_axis(across, step, time_s, 1.0, _side_noise(track, scene), _SIDE_ACCELERATION_M_S2)
    _advance_axis(turn, step, turn_s, step[8], _TURN_NOISE, 0.0)


@jit_inner
def _trust(value: float, variance: float) -> float:
    """From 0 for an estimate that is lost in its noise, to 1 for one that stands out."""
    return value * value / (value * value + variance)


@jit_inner
def _side_noise(track: Record, scene: Record) -> float:
    return float(_SIDE_SPEED_NOISE + _SWAY_NOISE * scene.slip.value * track.range_m * track.range_m)


@jit_inner
def _advance_axis(
    axis: Record, step: tuple[float, ...], carry_s: float, kept: float, noise: float, push: float
) -> None:
    """P = F P F' + Q, where the rate adds `carry_s` of itself to the position and keeps `kept`."""
    time_s, p, v, a, half_p, half_v, half_a, _, _ = step
    agility = math.exp(axis.agility)
    noise *= agility * time_s
    # The acceleration's part of Q is integrated by Simpson's rule.
    q = agility * push * push * time_s / (3 * _ACCELERATION_LASTS_S)
    pp = axis.pp + carry_s * axis.pv + p * axis.pa
    pv = axis.pv + carry_s * axis.vv + p * axis.va
    pa = axis.pa + carry_s * axis.va + p * axis.aa
    vv, va = kept * axis.vv + v * axis.va, kept * axis.va + v * axis.aa
    axis.pp = pp + carry_s * pv + p * pa + q * (p * p + 4 * half_p * half_p)
    axis.pp += noise * time_s * time_s / 3
    axis.pv = kept * pv + v * pa + q * (p * v + 4 * half_p * half_v) + noise * time_s / 2
    axis.pa = a * pa + q * (p * a + 4 * half_p * half_a)
    axis.vv = kept * vv + v * va + q * (v * v + 4 * half_v * half_v) + noise
    axis.va = a * va + q * (v * a + 4 * half_v * half_a)
    axis.aa = a * a * axis.aa + q * (a * a + 4 * half_a * half_a + 1)
    axis.rate = kept * axis.rate + v * axis.acceleration
    axis.acceleration *= a


@jit_inner
def correct(track: Record, box: Floats, scene: Record, noise: float) -> None:
    """The update step.

    Args:
        track: Is drawn toward the box.
        box: (7,) the detection that it was matched with.
        scene: Learns from the difference.
        noise: That box's variance, relative to the usual.
    """
    along, across, turn = track.along, track.across, track.turn
    cos, sin = math.cos(track.yaw), math.sin(track.yaw)
    dx, dy = box[0] - track.x, box[1] - track.y
    ahead_m, aside_m = dx * cos + dy * sin, dy * cos - dx * sin
    turned = half_turns_off(box[6] - track.yaw)
    if track.hits > 1:  # before that, an innovation shows the speed and not the noise
        memory = math.exp(-track.unseen_s / _AGILITY_LASTS_S)
        misfit = _learn(along, ahead_m, scene.along, noise, memory)
        misfit += _learn(across, aside_m, scene.across, noise, memory)
        _learn(turn, turned, scene.turn, noise, memory)
        track.misfit += _MISFIT_GAIN * (misfit / 2 - track.misfit)
    elif aside_m * aside_m > _OUTLIER * (across.pp + scene.across.value):
        speed_m_s = aside_m / track.unseen_s  # it does not move along its heading after all
        across.pp += aside_m * aside_m
        across.pv += aside_m * speed_m_s
        across.vv += speed_m_s * speed_m_s
    ahead_m = _correct_axis(along, ahead_m, noise * scene.along.value)
    aside_m = _correct_axis(across, aside_m, noise * scene.across.value)
    # Detectors sometimes turn a box by a quarter, so a wild heading counts for less.
    wild = max(turned * turned / (_OUTLIER * (turn.pp + noise * scene.turn.value)), 1.0)
    turned = _correct_axis(turn, turned, wild * noise * scene.turn.value)
    if track.hits > 1:
        add_sample(scene.slip, min(across.rate * across.rate, 25.0) - across.vv / 2, 1.0)

    track.x += ahead_m * cos - aside_m * sin
    track.y += ahead_m * sin + aside_m * cos
    track.yaw += turned
    cos, sin = math.cos(turned), math.sin(turned)  # the axes turn, and the velocity must not
    along.rate, across.rate = (
        along.rate * cos + across.rate * sin,
        across.rate * cos - along.rate * sin,
    )
    track.size_weight = track.size_weight * (1 - _SIZE_GAIN) + 1 / noise
    gain = 1 / (noise * track.size_weight)
    track.length += gain * (box[3] - track.length)
    track.width += gain * (box[4] - track.width)
    track.z, track.height = box[2], box[5]
    track.hits, track.misses, track.unseen_s = track.hits + 1, 0.0, 0.0


@jit_inner
def _learn(axis: Record, innovation: float, usual: Record, noise: float, memory: float) -> float:
    """Adapt both kinds of noise to one innovation, and return its square in variances."""
    variance = axis.pp + noise * usual.value
    squared = min(innovation * innovation / variance, _OUTLIER)
    # It tells of the detector as far as the detector, and not the motion, makes up its variance.
    add_sample(usual, usual.value * squared, noise * usual.value / variance)
    # Innovations that keep their sign show a manoeuvre, which needs more process noise.
    score = max(-2.0, min(innovation / math.sqrt(variance), 2.0))
    agility = memory * axis.agility + _AGILITY_GAIN * score * axis.innovation
    axis.agility, axis.innovation = max(-_MOST_AGILITY, min(agility, _MOST_AGILITY)), score
    return float(squared)


@jit_inner
def _correct_axis(axis: Record, innovation: float, noise_variance: float) -> float:
    """Take one measurement, and return the change of position."""
    variance = axis.pp + noise_variance
    p, v, a = axis.pp / variance, axis.pv / variance, axis.pa / variance
    axis.rate += v * innovation
    axis.acceleration += a * innovation
    axis.vv -= v * axis.pv
    axis.va -= v * axis.pa
    axis.aa -= a * axis.pa
    axis.pp, axis.pv, axis.pa = p * noise_variance, v * noise_variance, a * noise_variance
    return float(p * innovation)


@jit_inner
def forecast(track: Record, scene: Record, step: tuple[float, ...]) -> tuple[float, ...]:
    """Say where a track will be, and leave it as it is.

    Over a second or two, noise in a rate does much harm: each is shrunk as far as it is in doubt.

    Args:
        track: The track.
        scene: The estimates so far.
        step: From `transition`, for the age.

    Returns:
        x and y in metres, yaw, and the chance, roughly, that the box still overlaps its vehicle.
    """
    age_s, push, speed_up, turn_s = step[0], step[1], step[2], step[7]
    along, across = track.along, track.across
    speed, side, acceleration = along.rate, across.rate, along.acceleration
    surprise = speed * speed / along.vv + side * side / across.vv
    moving = 1 / (1 + _STANDING_M_S / math.sqrt(along.vv) * math.exp(-surprise / 2))

    acceleration *= _trust(acceleration, along.aa / 2)
    ahead_m = speed * age_s + acceleration * push
    if speed * (speed + acceleration * speed_up) < 0:  # braking ends in a stop, not in reverse
        stop_s = -_ACCELERATION_LASTS_S * math.log(1 + speed / acceleration / _ACCELERATION_LASTS_S)
        ahead_m = speed * stop_s + acceleration * _decay(stop_s, _ACCELERATION_LASTS_S)[0]
    slip = side * side + scene.slip.value
    aside_m = (side * age_s + across.acceleration * push) * slip / (slip + 3 * across.vv)
    turning = _trust(track.turn.rate, 2 * track.turn.vv)
    turned = moving * turning * turning * track.turn.rate * turn_s
    cos, sin = math.cos(track.yaw + turned / 2), math.sin(track.yaw + turned / 2)

    doubt = track.misfit * (0.2 + moving)
    along_m2 = doubt * _spread(along, age_s, push, _SPEED_NOISE)
    across_m2 = doubt * _spread(across, age_s, push, _side_noise(track, scene))
    length_m, width_m = 0.15 * track.length + 0.01, 0.3 * track.width + 0.01  # errors that matter
    odds = (1 + along_m2 / (length_m * length_m)) * (1 + across_m2 / (width_m * width_m))
    return (
        track.x + moving * (ahead_m * cos - aside_m * sin),
        track.y + moving * (ahead_m * sin + aside_m * cos),
        track.yaw + turned,
        1 / math.sqrt(odds),
        moving * speed * cos,
        moving * speed * sin,
        track.turn.rate,
        math.sqrt(along_m2),
        math.sqrt(across_m2),
    )


@jit_inner
def _spread(axis: Record, age_s: float, push: float, noise: float) -> float:
    """About the variance of the position at this age."""
    rate = axis.vv + math.exp(axis.agility) * noise * age_s / 3
    return float(axis.pp + age_s * (2 * axis.pv + age_s * rate) + push * push * axis.aa)
