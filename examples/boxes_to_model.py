"""From your own detector's boxes to a penalty model. Needs no point clouds and no torch.

The detector here is made up, so every number is synthetic. Replace `true_boxes` and `detect`.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tamp.fitting import fit_table, load_model
from tamp.perception import ap_table_from_boxes

rng = np.random.default_rng(0)


def true_boxes(sequence: str) -> pd.DataFrame:
    """Twelve cars for three seconds at 10 Hz, a third of them parked; metres and radians."""
    speeds_mps = rng.uniform(1, 10, 12) * (np.arange(12) % 3 > 0)
    rows = [
        {"time_s": time_s, "track_id": car, "x": speed_mps * time_s, "y": 4.0 * car}
        for time_s in np.arange(30) / 10
        for car, speed_mps in enumerate(speeds_mps)
    ]
    return pd.DataFrame(rows).assign(sequence=sequence, z=-1.0, l=4.5, w=1.9, h=1.6, yaw=0.0)


def detect(truth: pd.DataFrame, volume_bytes: int) -> pd.DataFrame:
    """More bytes place the boxes better. `threshold` tells the levels apart."""
    boxes = truth.drop(columns="track_id")
    boxes[["x", "y"]] += rng.normal(0, 0.1 + 60 / volume_bytes**0.5, (len(boxes), 2))
    return boxes.assign(
        score=rng.uniform(0.3, 1, len(boxes)), threshold=1 / volume_bytes, volume_bytes=volume_bytes
    )


with TemporaryDirectory() as temporary:
    folder = Path(temporary)
    truth = pd.concat([true_boxes(f"road-{number}") for number in range(5)])
    truth.to_csv(folder / "truth.csv", index=False)
    found = pd.concat([detect(truth, 4**power) for power in range(6, 12)])
    found.to_csv(folder / "detections.csv", index=False)

    table = ap_table_from_boxes(
        folder / "detections.csv", folder / "truth.csv", scenario="road", labels="later"
    )
    table.write(folder / "ap_table.csv")
    fit = fit_table(folder / "ap_table.csv", model="monotone-table", sensors=2)["road"]
    model = load_model(fit.write(folder / "models"))  # the file that a scenario names

fresh, old = model.ap(aoi_s=[0, 0.5], volume_mb=8)
print(f"Synthetic AP@0.5 at 8 Mb: {fresh:.2f} when fresh, {old:.2f} after 0.5 s")
