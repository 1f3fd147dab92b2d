"""The exponential that best follows a curve of AP against age, for TAMP's closed form."""

import numpy as np

from tamp._arrays import Floats
from tamp.fitting.formulas.base import fastest_age_rate, rate_grid


def best_exponential(aoi_s: Floats, ap: Floats) -> tuple[float, float]:
    """a and c of the least-squares a·exp(-c·h) + floor, with all three >= 0.

    Plain numpy, so that the simulator does not wait for an optimiser to be imported.

    Args:
        aoi_s: (N,) ages in seconds.
        ap: (N,) AP at those ages.

    Returns:
        The amplitude a, and the rate c per second.
    """
    rates = rate_grid(float(np.ptp(aoi_s)), fastest_age_rate(aoi_s), 33)
    for _ in range(6):  # each pass narrows the rate 16 times
        terms = np.exp(-rates[:, None] * aoi_s)
        centred = terms - terms.mean(axis=1, keepdims=True)
        amplitudes = np.maximum(centred @ ap / (centred**2).sum(axis=1), 0)
        floors = ap.mean() - amplitudes * terms.mean(axis=1)
        amplitudes = np.where(floors < 0, terms @ ap / (terms**2).sum(axis=1), amplitudes)
        fitted = amplitudes[:, None] * terms + np.maximum(floors, 0)[:, None]
        best = int(((fitted - ap) ** 2).sum(axis=1).argmin())
        found = float(amplitudes[best]), float(rates[best])
        rates = np.geomspace(rates[max(best - 1, 0)], rates[min(best + 1, 32)], 33)
    return found
