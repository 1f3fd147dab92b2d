"""One vehicle's Kalman filter, in the vehicle's own axes.

Along its heading a vehicle has a speed and an acceleration. Across it, it has a heading, a turn
rate and a slip, the sideways speed that a turning receiver sees. The acceleration and the turn
rate fade, as in Singer's model. A track holds its state at its last detection.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from tamp._arrays import Floats
from tamp._jit import jit_inner

Record = Any  # an element of a structured array, or the array, which mypy cannot describe
ALONG, ACROSS = 0, 1
POSITION, SPEED, ACCELERATION = 0, 1, 2  # the state along the heading
HEADING, TURN_RATE, SLIP = 1, 2, 3  # and across it, after POSITION
TRACK = np.dtype(
    [
        *[(name, np.float64) for name in ("x", "y", "z", "length", "width", "height", "yaw")],
        *[(name, np.float64) for name in ("hits", "misses", "unseen_s", "rank", "size_weight")],
        ("misfit", np.float64),  # the recent mean of squared innovations, in variances
        ("innovation", np.float64, 2),  # the last along and across, in standard deviations
        ("agility", np.float64, 2),  # the logarithm of a factor on the process noise
        ("state", np.float64, (2, 4)),
        ("covariance", np.float64, (2, 4, 4)),
        ("drift", np.float64, (2, 4)),  # the process noise: each state's variance gained a second
        *[(name, np.float64) for name in ("moving", "slip", "turn_rate")],  # see `settle`
        ("partner", np.int64),  # this and `price` serve the association of one frame
        ("price", np.float64),
    ]
)

# Standard deviations: of a detector until its own is known, and of a new track.
POSITION_M, HEADING_RAD = 0.16, 0.05
_SPEED_M_S, _ACCELERATION_M_S2, _TURN_RAD_S, _SLIP_M_S = 18.0, 0.6, 0.05, 0.5
_FIRST_SLIP = 0.5  # mean square, in m²/s². It falls to 0 on the ground, and rises in a turning car
_RANK_NOISE = 0.7  # the logarithm of the factor on the variance of the worst score's box
# The variance that each state gains in a second.
_SPEED_NOISE, _ACCELERATION_NOISE, _HEADING_NOISE, _SLIP_NOISE = 0.13, 0.4, 0.001, 0.02
_TURN_NOISE, _TOWN_TURN_NOISE, _BEND_TURN_NOISE = 0.0005, 0.02, 0.4
_TOWN_M_S, _FAST_M_S, _FADE_S = 3.0, 12.0, 5.0
_JUMP = 48.0  # a squared innovation, in variances, that no motion explains
_AGILITY_GAIN, _AGILITY_FADE_S = 0.3, 0.6
_MISFIT_GAIN, _SIZE_GAIN = 0.22, 0.15
_FIRST_MISFIT = 5.0  # a young track may have paired the boxes of two vehicles
_STANDING_M_S = 4.5  # at a speed of 0 ± this, standing and moving are equally likely
_STANDING_SPREAD = 0.01  # the share of a moving vehicle's variance that a standing one has


class Motion(NamedTuple):
    """What a track is expected to do after its last detection, and the variances of that."""

    ahead_m: float
    aside_m: float  # by slip alone
    turned: float
    speed_m_s: float  # at the end
    ahead_m2: float
    aside_m2: float
    turned_rad2: float


@jit_inner
def half_turns_off(angle: float) -> float:
    """Wrap an angle to ±π/2, since a box turned by π is the same box."""
    return angle - math.pi * math.floor(angle / math.pi + 0.5)


@jit_inner
def squared(value: float) -> float:
    return value * value  # numba takes long to compile a power


@jit_inner
def _fading(time_s: float) -> tuple[float, float]:
    """What a unit acceleration that fades adds to the position, and to the speed."""
    gained = _FADE_S * (1 - math.exp(-time_s / _FADE_S))
    return _FADE_S * (time_s - gained), gained


@jit_inner
def _steer(track: Record, speed: float) -> None:
    """Set the process noise of steering, which is most in town, and once in a bend."""
    town = 2 * speed * _TOWN_M_S / (speed * speed + _TOWN_M_S * _TOWN_M_S)
    turn_rate, slow = track.state[ACROSS, TURN_RATE], 1 / (1 + squared(speed / _FAST_M_S))
    turn_noise = _TOWN_TURN_NOISE * town * town + _BEND_TURN_NOISE * min(squared(turn_rate), 0.25)
    track.drift[ACROSS, HEADING] = slow * _HEADING_NOISE
    track.drift[ACROSS, TURN_RATE] = slow * (_TURN_NOISE + turn_noise)


@jit_inner
def _detector_noise(scene: Record, rank: float) -> tuple[float, float, float]:
    """The variances of a box along its heading, across it, and of the heading itself."""
    along = math.exp(scene.noise[ALONG] + _RANK_NOISE * (1 - 2 * rank))
    across = along * math.exp(scene.noise[ACROSS] - scene.noise[ALONG])
    return along * squared(POSITION_M), across * squared(POSITION_M), along * squared(HEADING_RAD)


@jit_inner
def start(track: Record, box: Floats, scene: Record) -> None:
    """Begin a track at a (7,) box. The record holds zeros, but for the box's `rank`."""
    track.x, track.y, track.z, track.yaw = box[0], box[1], box[2], box[6]
    track.length, track.width, track.height = box[3], box[4], box[5]
    first, noise = track.covariance, _detector_noise(scene, track.rank)
    track.hits, track.misfit, track.size_weight = 1.0, _FIRST_MISFIT, 1 / noise[ALONG]
    first[ALONG, POSITION, POSITION], first[ACROSS, POSITION, POSITION] = noise[0], noise[1]
    first[ALONG, SPEED, SPEED], first[ACROSS, HEADING, HEADING] = squared(_SPEED_M_S), noise[2]
    first[ALONG, ACCELERATION, ACCELERATION] = squared(_ACCELERATION_M_S2)
    first[ACROSS, TURN_RATE, TURN_RATE] = squared(_TURN_RAD_S)
    first[ACROSS, SLIP, SLIP] = squared(_SLIP_M_S) + 2.5 * (_FIRST_SLIP + scene.slip)


@jit_inner
def _predict(state: Floats, covariance: Floats, drift: Floats, time_s: float, scale: float) -> None:
    """The prediction step of either axis. State 1 times `scale` is the position's rate.

    Each move adds a multiple of one state to another. They cover half of the time, so that the
    process noise can be integrated by Simpson's rule.
    """
    pushed, gained = _fading(time_s / 2)
    to_position = (0, 1, scale * time_s / 2), (0, 2, scale * pushed), (0, 3, time_s / 2)
    moves = to_position + ((1, 2, gained), (2, 2, -gained / _FADE_S))  # noqa: RUF005 (numba)
    for node in range(3):
        for k in range(4):
            covariance[k, k] += drift[k] * time_s * (4 if node == 1 else 1) / 6
        if node == 2:
            break
        for target, source, factor in moves:
            state[target] += factor * state[source]
            for k in range(4):
                covariance[target, k] += factor * covariance[source, k]
            for k in range(4):
                covariance[k, target] += factor * covariance[k, source]


@jit_inner
def _update(
    state: Floats, covariance: Floats, seen: int, value: float, noise: float
) -> tuple[float, float]:
    """The update step, for one measured state.

    Returns the innovation in standard deviations, and the detector's share of its variance.
    """
    innovation, variance = value - state[seen], covariance[seen, seen] + noise
    jump = max(innovation * innovation / _JUMP - variance, 0.0)  # moves the box, not its rates
    covariance[seen, seen] += jump
    column = covariance[0, seen], covariance[1, seen], covariance[2, seen], covariance[3, seen]
    for j in range(4):
        gain = column[j] / (variance + jump)
        state[j] += gain * innovation
        for k in range(4):
            covariance[j, k] -= gain * column[k]
    return max(-2.5, min(innovation / math.sqrt(variance), 2.5)), noise / variance


@jit_inner
def correct(track: Record, box: Floats, rank: float, scene: Record) -> None:
    """Move a track on to the (7,) box that it was matched with."""
    along, across, time_s = track.state[ALONG], track.state[ACROSS], track.unseen_s
    noise, expected = _detector_noise(scene, rank), across[TURN_RATE] * _fading(time_s)[1]
    yaw = track.yaw + expected / 2  # both axes are measured from the chord of the expected arc
    cos, sin, dx, dy = math.cos(yaw), math.sin(yaw), box[0] - track.x, box[1] - track.y
    offsets_m, scale = (dx * cos + dy * sin, dy * cos - dx * sin), 1.0
    along[POSITION], across[POSITION], across[HEADING] = 0.0, 0.0, -expected / 2
    for axis in range(2):
        state, covariance = track.state[axis], track.covariance[axis]
        if axis == ACROSS:  # the distance just measured tells how far a turn has led aside
            scale = (along[POSITION] + 0.2 * along[SPEED]) / (time_s + 0.2)
            _steer(track, scale)
        _predict(state, covariance, track.drift[axis], time_s, scale)
        if axis == ACROSS:
            heading = expected / 2 + half_turns_off(box[6] - track.yaw - expected)
            _update(state, covariance, HEADING, heading, noise[2])
        innovation, share = _update(state, covariance, POSITION, offsets_m[axis], noise[axis])
        if track.hits > 1:  # before that, an innovation shows the speed and not the noise
            _adapt(track, scene, axis, innovation, share)

    track.x += along[POSITION] * cos - across[POSITION] * sin
    track.y += along[POSITION] * sin + across[POSITION] * cos
    track.z, track.height, track.yaw = box[2], box[5], yaw + across[HEADING]
    track.size_weight = track.size_weight * (1 - _SIZE_GAIN) + 1 / noise[ALONG]
    track.length += (box[3] - track.length) / (noise[ALONG] * track.size_weight)
    track.width += (box[4] - track.width) / (noise[ALONG] * track.size_weight)
    track.hits, track.misses, track.unseen_s = track.hits + 1, 0.0, 0.0


@jit_inner
def _adapt(track: Record, scene: Record, axis: int, innovation: float, share: float) -> None:
    """Adapt one axis's process noise to what `_update` returned, and tell the scene."""
    scene.evidence[axis, 0] += share
    scene.evidence[axis, 1] += share * (innovation * innovation - 1)
    if axis == ACROSS:
        slip = min(squared(track.state[axis, SLIP]), 25.0) - track.covariance[axis, SLIP, SLIP] / 2
        scene.evidence[2, 0] += 1
        scene.evidence[2, 1] += slip - _FIRST_SLIP - scene.slip
    # Innovations that keep their sign show a filter that lags, and needs more process noise.
    kept = track.agility[axis] * math.exp(-track.unseen_s / _AGILITY_FADE_S)
    track.agility[axis] = min(kept + _AGILITY_GAIN * innovation * track.innovation[axis], 4.0)
    track.innovation[axis] = innovation
    track.misfit += _MISFIT_GAIN * (innovation * innovation - track.misfit)


@jit_inner
def learn(scene: Record) -> None:
    """Adapt the noises to a whole frame's `evidence`, so that the order of boxes cannot matter."""
    evidence, weight, noise = scene.evidence, scene.weight, scene.noise
    for k in range(3):
        weight[k] = min(weight[k], 500.0) + evidence[k, 0]
        change, evidence[k, 0], evidence[k, 1] = evidence[k, 1] / (weight[k] + 3), 0.0, 0.0
        if k == 2:
            scene.slip = max(scene.slip + change, -_FIRST_SLIP)
        else:
            # The model's error in a bend must not pass for the detector's, or the filter would
            # trust the boxes ever less, and never recover. So across is no noisier than along.
            noise[k] = max(-2.5, min(noise[k] + change, noise[ALONG] if k == ACROSS else 3.0))


@jit_inner
def settle(track: Record, scene: Record) -> None:
    """Work out what `motion` needs at any age, after a track has begun or been corrected."""
    speed, variance = track.state[ALONG, SPEED], track.covariance[ALONG, SPEED, SPEED]
    agility, drift, usual = math.exp(track.agility[ALONG]), track.drift, _FIRST_SLIP + scene.slip
    drift[ALONG, SPEED] = agility * _SPEED_NOISE
    drift[ALONG, ACCELERATION] = agility * _ACCELERATION_NOISE
    drift[ACROSS, SLIP] = math.exp(track.agility[ACROSS]) * (_SLIP_NOISE + 0.2 * usual)
    _steer(track, speed)
    # Most vehicles stand or go straight, so a rate counts as far as it stands out of its noise.
    slip, turn_rate = track.state[ACROSS, SLIP], track.state[ACROSS, TURN_RATE]
    slip_variance = track.covariance[ACROSS, SLIP, SLIP]
    turning = 2 * turn_rate * turn_rate / track.covariance[ACROSS, TURN_RATE, TURN_RATE]
    track.slip = slip * (slip * slip + usual) / (slip * slip + usual + 3 * slip_variance)
    track.turn_rate = turn_rate * turning / (1 + turning)
    surprise = speed * speed / variance + slip * slip / slip_variance
    likelihood = math.exp(-surprise / 2) / math.sqrt(variance)
    track.moving = 1 / (1 + _STANDING_M_S * likelihood)  # the chance that it does not stand


@jit_inner
def motion(track: Record, time_s: float) -> Motion:
    """Predict a track `time_s` past its last detection, and leave it as it is."""
    along, across, drift = track.covariance[ALONG], track.covariance[ACROSS], track.drift
    speed, acceleration = track.state[ALONG, SPEED], track.state[ALONG, ACCELERATION]
    (pushed, gained), third_s = _fading(time_s), time_s * (1 / 3)
    ahead_m, last_speed = speed * time_s + acceleration * pushed, speed + acceleration * gained
    if speed * last_speed < 0:  # braking ends in a stop, not in reverse
        ahead_m, last_speed = -speed * speed / acceleration / 2, 0.0
    ahead_m2 = along[0, 0] + 2 * time_s * (along[0, 1] + pushed * along[1, 2])
    ahead_m2 += time_s * time_s * (along[1, 1] + drift[ALONG, 1] * third_s)
    ahead_m2 += pushed * pushed * (along[2, 2] + drift[ALONG, 2] * 0.2 * time_s)
    aside_m2 = across[0, 0] + time_s * time_s * (across[3, 3] + drift[ACROSS, 3] * third_s)
    turned_rad2 = across[1, 1] + drift[ACROSS, 1] * time_s
    turned_rad2 += gained * gained * (across[2, 2] + drift[ACROSS, 2] * third_s)
    aside_m, turned = track.slip * time_s, track.turn_rate * gained
    return Motion(ahead_m, aside_m, turned, last_speed, ahead_m2, aside_m2, turned_rad2)


@jit_inner
def forecast(track: Record, age_s: float, row: Floats) -> None:
    """Write a track's box, its variance and its speed along and across, and its turn rate."""
    move = motion(track, track.unseen_s + age_s)
    ahead_m, aside_m = track.moving * move.ahead_m, track.moving * move.aside_m
    turned, speed = track.moving * move.turned, track.moving * move.speed_m_s
    cos, sin = math.cos(track.yaw + turned / 2), math.sin(track.yaw + turned / 2)
    spread = track.misfit * (_STANDING_SPREAD + track.moving)
    row[0] = track.x + ahead_m * cos - aside_m * sin
    row[1] = track.y + ahead_m * sin + aside_m * cos
    row[2], row[3], row[4], row[5] = track.z, track.length, track.width, track.height
    row[6] = track.yaw + turned
    row[7] = spread * move.ahead_m2
    row[8] = spread * (move.aside_m2 + move.turned_rad2 * squared(move.ahead_m / 2))
    row[9], row[10], row[11] = speed, track.moving * track.slip, track.moving * track.turn_rate
