"""A penalty formula of your own, fitted and simulated.

    tamp fit ap_table.csv --model examples/own_formula.py:bell --out models
    tamp simulate road.toml --load examples/own_formula.py

Run as a script, it does both on a synthetic table.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tamp.fitting import fit_table, register_formula
from tamp.scheduler import RegionGroup, Scenario, simulate


@register_formula
def bell(aoi_s, log2_bytes, top=0.8, midpoint=15.0, floor=0.1, width_s=0.2):
    """top / (1 + exp(midpoint - x))·(floor + (1 - floor)·exp(-(h / width_s)²))"""
    fresh = top / (1 + np.exp(midpoint - log2_bytes))
    return fresh * (floor + (1 - floor) * np.exp(-((aoi_s / width_s) ** 2)))


def main():
    aoi_s, log2_bytes = (axis.ravel() for axis in np.meshgrid(np.arange(8) / 10, range(15, 22)))
    ap = bell(aoi_s, log2_bytes, top=0.9, midpoint=17, floor=0.2, width_s=0.35)
    with TemporaryDirectory() as folder:
        table = Path(folder, "corridor.csv")
        pd.DataFrame({"volume_bytes": 2**log2_bytes, "aoi_s": aoi_s, "ap_50": ap}).to_csv(table)
        fit = fit_table(table, model="bell")["corridor"]
        regions = [RegionGroup(model=fit.write(folder), count=6)]
        scenario = Scenario(regions=regions, capacity=2, slots=500, volumes=6)
        print(fit.summary())
        print(f"Mean AP on this synthetic model: {simulate(scenario, 'tamp', seeds=2).mean_ap:.3f}")


if __name__ == "__main__":
    main()
