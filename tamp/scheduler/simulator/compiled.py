"""Pack a system into arrays and run a built-in policy on it in compiled code."""

from collections.abc import Sequence

import numpy as np

from tamp.scheduler.region import Region
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator import kernel
from tamp.scheduler.simulator.draws import stream_of
from tamp.scheduler.simulator.tally import Tally, empty_tally


def table_rows(regions: Sequence[Region], fixed_mb: float | None) -> list[tuple[Region, float]]:
    """The volume of each row of the tables, with a region that has its model."""
    models = {region._curves: region for region in regions}
    return [
        (region, volume_mb)
        for region in models.values()
        for volume_mb in (*region.volumes_mb, fixed_mb or region.volumes_mb[0])
    ]


def pack(
    scenario: Scenario, regions: Sequence[Region], fixed_mb: float | None = None
) -> kernel.Tables:
    """The arrays of a system, for a policy that chooses volumes or one that sends `fixed_mb`."""
    rows = table_rows(regions, fixed_mb)
    stride = scenario.volumes + 1
    first_rows = {rows[row][0]._curves: row for row in range(0, len(rows), stride)}
    records = {
        key: (
            *(first_rows[region._curves], region.model.sensors, region.budget_mb, region.v),
            *(*region.rate_mbps, region._processing_slots),
            region.mean_delay_slots(fixed_mb or region.volumes_mb[0]),
            *(*region.extraction_ms, *region.detection_ms, region._oldest_fitted_slots),
        )
        for key, region in {id(region): region for region in regions}.items()
    }
    curves = [region._curves.rows(volume_mb) for region, volume_mb in rows]
    ap, penalty, penalty_sum = (np.stack(part) for part in zip(*curves, strict=True))
    return kernel.Tables(
        regions=np.array([records[id(region)] for region in regions], dtype=kernel.REGION),
        volume_mb=np.array([volume_mb for _, volume_mb in rows]),
        ap=ap,
        penalty=penalty,
        penalty_sum=penalty_sum,
        volumes=scenario.volumes,
        capacity=scenario.capacity,
        slot_ms=scenario.slot_ms,
        slots_per_mb_at_1_mbps=regions[0].transmission_slots(1.0, 1.0),
    )


def run_tuned(
    tables: kernel.Tables, rule: kernel.Rule, slots: int, seed: int, *, trace: bool = False
) -> Tally:
    """One run, equal to `run_plain` with the policy that `rule` stands for."""
    count = len(tables.regions)
    tally = empty_tally(count, slots, trace=trace)
    work, real = np.zeros((7, count), np.int64), np.zeros((3, count))
    kernel.run(tables, rule, stream_of(seed), tally, work, real)
    return tally
