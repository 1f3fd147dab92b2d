"""A policy that looks at each region's tracks, replayed on made-up (synthetic) traffic.

One region watches a car park, and the other a ring road. Their model is the same, so only a policy
that sees the scene can tell that the car park can wait.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from tamp.fitting import PenaltyModel, save_model
from tamp.pipeline import replay_all
from tamp.scheduler import IndexPolicy, Region, RegionGroup, RegionState, Scenario


class MovingFirst(IndexPolicy):
    """The oldest first, where a result ages faster the more its vehicles move."""

    def bid(self, region: Region, state: RegionState, slot: int) -> tuple[float, float]:
        speeds_m_s = np.linalg.norm(state.tracks.velocity_m_s, axis=1)
        return state.aoi_slots * (1 + speeds_m_s.sum() / 10), region.volumes_mb[-1]


def cars_on_a_ring(name: str, speed_m_s: float, radius_m: float = 20.0) -> pd.DataFrame:
    time_s, car = (grid.ravel() for grid in np.meshgrid(np.arange(200) / 10, np.arange(4)))
    angle = speed_m_s * time_s / radius_m + car * np.pi / 2
    place = {"x": radius_m * np.cos(angle), "y": radius_m * np.sin(angle), "yaw": angle + np.pi / 2}
    rows = pd.DataFrame({"sequence": name, "time_s": time_s, "track_id": car} | place)
    return rows.assign(z=0.0, l=4.5, w=1.8, h=1.5)


model = PenaltyModel(
    name="sigmoid-exponential",
    parameters={"kappa": 0.9, "lambda": 1.25, "lambda0": 10.0, "mu": 0.1, "nu": 2.0},
    volume_range_mb=(1.0, 1.0),
    sensors=1,
    synthetic=True,
)
with TemporaryDirectory() as temporary:
    folder = Path(temporary)
    truth = pd.concat([cars_on_a_ring("car-park", 0.0), cars_on_a_ring("ring-road", 7.0)])
    truth.to_csv(folder / "truth.csv", index=False)
    found = truth.drop(columns="track_id").assign(scenario=truth["sequence"], score=0.9)
    found.to_csv(folder / "detections.csv", index=False)
    save_model(model, path := folder / "model.json")
    groups = [RegionGroup(model=path, name=name, count=3) for name in ("car-park", "ring-road")]
    results = replay_all(
        Scenario(regions=groups, capacity=1, slots=1000, scan_rate_hz=10),
        policies=[MovingFirst, "age-prio"],
        detections=folder / "detections.csv",
        truth=folder / "truth.csv",
        seeds=2,
    )
for result in results:
    print(f"{result.policy}: synthetic streaming AP {result.streaming_ap:.3f}")
