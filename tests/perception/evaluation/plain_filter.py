"""The tracker's yardstick: a constant-velocity Kalman filter with gated Hungarian matching."""

import numpy as np
from scipy.optimize import linear_sum_assignment

GATE, COAST_FRAMES = 13.8, 2  # the gate keeps 99.9% of true pairs


def plain_velocities(frames, times_s, noise_m=0.3, acceleration=2.0, speeds_m_s=(10.0, 2.0)):
    """For each frame of (N, 7) boxes, their (N, 2) velocities as known then.

    A new track is unsure of its speed by `speeds_m_s`, along and across its heading.
    """
    means, covariances, misses = np.empty((0, 4)), np.empty((0, 4, 4)), np.empty(0)
    noise, velocities = noise_m**2 * np.eye(2), []
    for boxes, dt in zip(frames, np.diff(times_s, prepend=times_s[0]), strict=True):
        move = np.kron([[1, dt], [0, 1]], np.eye(2))
        drift = acceleration * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
        means, covariances = means @ move.T, move @ covariances @ move.T + drift

        spread = covariances[:, :2, :2] + noise
        inverse, errors = np.linalg.inv(spread), boxes[None, :, :2] - means[:, None, :2]
        distances = np.einsum("tbi,tij,tbj->tb", errors, inverse, errors)
        costs = distances + np.log(np.linalg.det(spread))[:, None]
        rows, columns = linear_sum_assignment(np.where(distances < GATE, costs, 2 * GATE))
        inside = distances[rows, columns] < GATE
        rows, columns = rows[inside], columns[inside]

        gains = covariances[rows, :, :2] @ inverse[rows]
        means[rows] += np.einsum("tij,tj->ti", gains, errors[rows, columns])
        covariances[rows] -= gains @ covariances[rows, :2]
        misses += 1
        misses[rows] = 0
        velocities.append(np.zeros((len(boxes), 2)))
        velocities[-1][columns] = means[rows, 2:]

        new, kept = np.delete(boxes, columns, axis=0), misses <= COAST_FRAMES
        cos, sin = np.cos(new[:, 6]), np.sin(new[:, 6])
        axes = np.moveaxis([[cos, -sin], [sin, cos]], 2, 0) * speeds_m_s
        first = np.zeros((len(new), 4, 4))
        first[:, :2, :2], first[:, 2:, 2:] = noise, axes @ axes.transpose(0, 2, 1)
        means = np.vstack([means[kept], np.c_[new[:, :2], np.zeros((len(new), 2))]])
        covariances = np.concatenate([covariances[kept], first])
        misses = np.r_[misses[kept], np.zeros(len(new))]
    return velocities
