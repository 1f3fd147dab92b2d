"""Synthetic AP tables from the formulas, written out independently of the package."""

from pathlib import Path

import numpy as np
import pandas as pd

FORMATS = Path(__file__).parents[1] / "fixtures" / "formats"
DUAL, SIGMOID, TABLE = "dual-exponential", "sigmoid-exponential", "monotone-table"
HILL = "sigmoid-hill"
AGES_S = (0.0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 1.0)
LOG2_BYTES = tuple(np.linspace(15, 23, 9))
TRUTH = {
    DUAL: {"alpha": 0.35, "beta": 2.5, "gamma": 1500.0, "delta": 0.6, "epsilon": 0.3},
    SIGMOID: {"kappa": 0.75, "lambda": 1.1, "lambda0": 17.0, "mu": 0.04, "nu": 3.2},
    HILL: {"low": 0.15, "high": 0.85, "slope": 1.3, "midpoint": 18.0}
    | {"floor": 0.2, "half_life": 0.25, "sharpness": 3.0},
}


def true_ap(model, p, aoi_s, x):
    if model == DUAL:
        fading = p["alpha"] * np.exp(-p["beta"] * aoi_s)
        return fading - p["gamma"] * np.exp(-p["delta"] * x) + p["epsilon"]
    if model == HILL:
        fresh = p["low"] + (p["high"] - p["low"]) / (1 + np.exp(-p["slope"] * (x - p["midpoint"])))
        kept = (1 - p["floor"]) / (1 + (aoi_s / p["half_life"]) ** p["sharpness"])
        return fresh * (p["floor"] + kept)
    fresh = p["kappa"] / (1 + np.exp(-p["lambda"] * (x - p["lambda0"]))) - p["mu"]
    return fresh * np.exp(-p["nu"] * aoi_s)


def grid(ages_s=AGES_S, log2_bytes=LOG2_BYTES):
    x, aoi_s = np.meshgrid(log2_bytes, ages_s, indexing="ij")
    return aoi_s.ravel(), x.ravel()


def rows(model, scenario, *, noise=0.002, ages_s=AGES_S, log2_bytes=LOG2_BYTES, seed=0):
    aoi_s, x = grid(ages_s, log2_bytes)
    ap = true_ap(model, TRUTH[model], aoi_s, x) + np.random.default_rng(seed).normal(
        0, noise, len(x)
    )
    return pd.DataFrame(
        {
            "scenario": scenario,
            "threshold": np.round(2.0 ** (14 - x), 6),
            "volume_bytes": 2.0**x,
            "aoi_s": aoi_s,
            "ap_50": ap.clip(0, 1).round(6),
        }
    )


def write(folder, *frames, name="ap_table.csv"):
    path = folder / name
    pd.concat(frames).to_csv(path, index=False)
    return path


def random_case(model, seed):
    """True parameters, the ages and volumes measured, and a noise level."""
    rng = np.random.default_rng([seed, model == DUAL])
    low = rng.uniform(10, 18)
    span = rng.uniform(5, 10)
    x = np.linspace(low, low + span, rng.integers(8, 13))
    x[1:-1] += rng.uniform(-0.2, 0.2, len(x) - 2)
    ages_s = np.linspace(0, rng.choice([0.5, 1.0, 2.0]), rng.integers(6, 12))
    rate = np.exp(rng.uniform(np.log(0.7), np.log(10)))
    if model == DUAL:
        delta = np.exp(rng.uniform(np.log(0.15), np.log(2)))
        truth = {
            "alpha": rng.uniform(0.1, 0.5),
            "beta": rate,
            "gamma": rng.uniform(0.05, 0.35) * np.exp(delta * low),
            "delta": delta,
            "epsilon": rng.uniform(0.1, 0.5),
        }
    elif model == HILL:
        truth = {
            "low": rng.uniform(0.05, 0.4),
            "high": rng.uniform(0.6, 1),
            "slope": np.exp(rng.uniform(np.log(0.7), np.log(3))),
            "midpoint": low + span * rng.uniform(0.2, 0.7),
            "floor": rng.uniform(0.05, 0.5),
            "half_life": ages_s[-1] * rng.uniform(0.2, 0.5),
            "sharpness": rng.uniform(1.5, 4),
        }
    else:
        truth = {
            "kappa": rng.uniform(0.3, 0.95),
            "lambda": np.exp(rng.uniform(np.log(0.5), np.log(4))),
            "lambda0": low + span * rng.uniform(0.05, 0.8),
            "mu": rng.uniform(0, 0.1),
            "nu": rate,
        }
    return truth, *grid(ages_s, x), np.exp(rng.uniform(np.log(0.002), np.log(0.02)))
