"""Your own scheduling policy beside a baseline and the bound, on a made-up (synthetic) model."""

from pathlib import Path
from tempfile import TemporaryDirectory

from tamp.fitting import PenaltyModel, save_model
from tamp.scheduler import IndexPolicy, Region, RegionGroup, RegionState, Scenario, bound, simulate


class GainPerSlot(IndexPolicy):
    """Serve the region that gains most AP for each slot in which it holds a place."""

    def bid(self, region: Region, state: RegionState, slot: int) -> tuple[float, float] | None:
        if state.sent_mb > region.budget_mb * slot:
            return None  # over budget, so wait
        lost_now = region.penalty(state.aoi_slots, state.shown_mb)
        offers = []
        for volume_mb in region.volumes_mb:
            delay_slots = region.expected_delay_slots(volume_mb, state.rate_mbps)
            gain = lost_now - region.penalty(state.scan_age_slots + delay_slots, volume_mb)
            offers.append((gain / delay_slots, volume_mb))
        return max(offers)  # a score, and the volume to send


model = PenaltyModel(
    name="sigmoid-exponential",
    parameters={"kappa": 0.8, "lambda": 1.25, "lambda0": 17.0, "mu": 0.1, "nu": 2.0},
    volume_range_mb=(0.5, 16.0),
    sensors=2,
    synthetic=True,
)
with TemporaryDirectory() as folder:
    save_model(model, path := Path(folder) / "corridor.json")
    scenario = Scenario(
        regions=[RegionGroup(model=path, count=8)], capacity=2, slots=600, volumes=6
    )
    results = [
        simulate(scenario, GainPerSlot, seeds=2),
        simulate(scenario, "age-prio", volume_mb=8, seeds=2),
    ]
    for result in results:
        print(f"{result.policy}: synthetic mean AP {result.mean_ap:.3f}")
    print(f"bound: {bound(scenario).upper_bound_ap:.3f}")
