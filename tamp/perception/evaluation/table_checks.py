"""What a reader should know before trusting an AP table."""

from collections.abc import Iterator

import numpy as np

from tamp.data.geometry import footprints
from tamp.perception.evaluation.ageing import AgedScenario
from tamp.perception.evaluation.bootstrap import FEWEST_SEQUENCES
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.rows import Row

_CHANCE_AP = 0.001
_SLOW_SPACING_S = 1.0


def count_truth(scenario: RecordedScenario) -> dict[str, int | None]:
    """Count the true boxes, and those that the detector cannot output; None where unknown."""
    counts: dict[str, int | None] = dict.fromkeys(
        ["boxes", "beyond_reach", "out_of_range", "too_large"]
    )
    boxes = np.concatenate(
        [frame.boxes for recording in scenario.recordings for frame in recording.truth]
    )
    counts["boxes"] = len(boxes)
    if scenario.range_m is None and scenario.max_extent_m is None:
        return counts
    low, high = np.reshape(scenario.range_m or (-np.inf,) * 3 + (np.inf,) * 3, (2, 3))
    half_size = np.column_stack([np.zeros((len(boxes), 2)), boxes[:, 5] / 2])
    # In height, a vehicle is seen as long as any part of it is in range.
    outside = ((boxes[:, :3] + half_size < low) | (boxes[:, :3] - half_size > high)).any(axis=1)
    large = 2 * footprints(boxes)[:, 6:].max(axis=1) > (scenario.max_extent_m or np.inf)
    counts["out_of_range"] = int(outside.sum()) if scenario.range_m else None
    counts["too_large"], counts["beyond_reach"] = int(large.sum()), int((outside | large).sum())
    return counts


def table_warnings(aged: AgedScenario, rows: list[Row], resamples: int) -> Iterator[str]:
    """Look for reasons not to trust a scenario's rows."""
    scenario, truth = aged.scenario, count_truth(aged.scenario)
    if not any(row.detections for row in rows):
        yield "nothing was detected in any frame; does the checkpoint belong to this data?"
    elif (best := max(row.ap[0, 0] for row in rows)) < _CHANCE_AP:
        yield (
            f"there are detections, but {'hardly any' if best else 'none'} of them matches a true "
            "box. That points to a frame mismatch (boxes in another coordinate frame, other "
            "units or another clock) or to a checkpoint that does not belong to this data"
        )
    if truth["beyond_reach"] and truth["boxes"]:
        causes = [f"{truth['out_of_range']} outside its range"] if scenario.range_m else []
        if limit_m := scenario.max_extent_m:
            causes.append(f"{truth['too_large']} larger than the {limit_m:g} m it may output")
        yield (
            f"{truth['beyond_reach']} of {truth['boxes']} true boxes "
            f"({truth['beyond_reach'] / truth['boxes']:.1%}) are beyond the detector's reach: "
            f"{', and '.join(causes)}. They still count as truth"
        )
    if aged.usual_spacing_s >= _SLOW_SPACING_S and any(row.aoi_s % 1 for row in rows):
        yield (
            f"labelled frames are {aged.usual_spacing_s:g} s apart, too far to interpolate well; "
            "is time_s in seconds, not frame numbers or milliseconds?"
        )
    if bands := rows[0].by_distance:
        farthest_m, _ = max(bands)
        if all(np.isnan(ap[0]) for (_, far_m), ap in bands.items() if far_m <= farthest_m):
            yield (
                f"no true box lies within {farthest_m:g} m of the origin, from which distances "
                "are measured; are the boxes in the receiver's frame?"
            )
    sequences = len(scenario.recordings)
    ages_s = sorted({row.aoi_s for row in rows if np.isnan(row.low[0])})
    if resamples and sequences < FEWEST_SEQUENCES:
        yield (
            f"no intervals: {sequences} sequence(s) are too few to resample; "
            f"it takes at least {FEWEST_SEQUENCES}"
        )
    elif resamples and ages_s:
        yield (
            f"no intervals at age {', '.join(f'{age:g}' for age in ages_s)} s: fewer than "
            f"{FEWEST_SEQUENCES} sequences have truth there"
        )
