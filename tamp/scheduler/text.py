"""Results as text for a terminal."""

from math import isnan

from tamp._text import text_table
from tamp.scheduler.relaxation.dual import Bound
from tamp.scheduler.results import Result, assumptions_line, is_synthetic, paired_lead
from tamp.scheduler.scenario import Scenario
from tamp.scheduler.simulator.simulation import Comparison, share_of_bound

_MOST_REGIONS_LISTED = 40
_REMARKS = {"starved_share_of_seeds": "starved", "over_budget": "over budget"}


def describe_result(result: Result, ceiling: Bound | None = None) -> str:
    """The headline figures, then the regions: all of a few, or the worst of many."""
    at = f" at {result.volume_mb:g} Mb" if result.volume_mb else ""
    facts = [
        ("mean AP", with_interval(result.mean_ap, result.mean_ap_ci95)),
        ("worst region's AP", with_interval(result.worst_region_ap, result.worst_region_ap_ci95)),
        ("mean volume", f"{result.mean_volume_mb_per_slot:.4g} Mb per slot and region"),
        ("mean age", f"{result.mean_aoi_s:.3g} s"),
    ]
    if intervals_s := [interval_s for interval_s in result.task_interval_s if interval_s]:
        ends = dict.fromkeys(f"{end:.3g}" for end in (min(intervals_s), max(intervals_s)))
        facts.append(("a region's task every", f"{' to '.join(ends)} s"))
    if result.beyond_fitted_ages is not None:
        facts.append(("beyond the fitted ages", f"{result.beyond_fitted_ages:.1%} of the time"))
    if ceiling:
        share = _share(result, ceiling)
        facts.append(("share of the bound", f"{share} of {ceiling.upper_bound_ap:.4f}"))
    regions = result.to_dict()["regions"]
    listed = regions
    if len(regions) > _MOST_REGIONS_LISTED:
        listed = sorted(regions, key=lambda region: region["ap"])[:10]
    rows = [
        (
            *(str(row["region"]), row["name"], with_interval(row["ap"], row["ap_ci95"])),
            f"{row['mean_aoi_s']:.3g}",
            f"{row['volume_mb_per_slot']:.3g} of {row['budget_mb']:.3g}",
            f"{row['task_share']:.1%}",
            ", ".join(word for key, word in _REMARKS.items() if row[key]),
        )
        for row in listed
    ]
    return "\n".join(
        [
            result.assumptions,
            f"{result.policy}{at}: {_setting(result.scenario, len(result.seeds))}",
            text_table(facts),
            "" if listed is regions else f"\nThe {len(listed)} worst regions:",
            text_table([("region", "name", "AP", "age (s)", "Mb per slot", "tasks", ""), *rows]),
        ]
    )


def describe_comparison(comparison: Comparison) -> str:
    """One line per policy, best first."""
    against, ceiling = comparison.against, comparison.bound
    rows = [("policy", "fixed Mb", "mean AP", "of bound", "worst region", "Mb per slot", "lead")]
    if ceiling:
        rows.append(("bound", "", f"{ceiling.upper_bound_ap:.4f}", "", "", "", ""))
    for result in sorted(comparison.results, key=lambda result: -result.mean_ap):
        lead = paired_lead(result.ap_by_seed, against.ap_by_seed)
        row = (
            result.policy,
            f"{result.volume_mb:g}" if result.volume_mb else "",
            with_interval(result.mean_ap, result.mean_ap_ci95),
            _share(result, ceiling),
            f"{result.worst_region_ap:.4f}",
            f"{result.mean_volume_mb_per_slot:.3g}",
            "" if result is against else with_interval(*lead, sign="+"),
        )
        rows.append(row)
    rival = "the best baseline" if against.baseline else "the first policy named"
    lines = [
        against.assumptions,
        _setting(comparison.scenario, len(against.seeds)),
        text_table(rows if ceiling else [(*row[:3], *row[4:]) for row in rows]),
        f"The lead is over {against.policy}, {rival}, paired by seed.",
        comparison.no_bound,
    ]
    return "\n".join(filter(None, lines))


def describe_bound(ceiling: Bound) -> str:
    """The bound, what it covers, and the relaxed system that attains it."""
    scenario = ceiling.scenario
    volumes = "any volume" if ceiling.any_volume else f"the {scenario.volumes} candidate volumes"
    floor = f", with a floor of {scenario.floor_ap:g}" if scenario.floor_ap else ""
    rows = [
        (
            *(alike.name, str(alike.count), f"{alike.ap:.3f}", f"{alike.busy_share:.0%}"),
            *(f"{alike.volume_mb_per_slot:.3g}", f"{alike.mb_price:.3g}"),
        )
        for alike in ceiling.kinds
    ]
    return "\n".join(
        [
            assumptions_line(scenario, scans="scans at any moment"),
            f"upper bound on the long-run mean AP: {ceiling.upper_bound_ap:.4f}{_origin(scenario)}",
            f"for policies that send {volumes} and keep the capacity and the budgets{floor}",
            f"price of a busy slot: {ceiling.busy_slot_price:.3g}",
            "",
            text_table([("name", "regions", "AP", "busy", "Mb per slot", "price of a Mb"), *rows]),
        ]
    )


def _setting(scenario: Scenario, seeds: int) -> str:
    runs = f"{seeds} seeds (± is a 95% interval)" if seeds > 1 else "1 seed"
    size = f"{scenario.region_count} regions, capacity {scenario.capacity}, {scenario.slots} slots"
    return f"{size}, {runs}{_origin(scenario)}"


def _origin(scenario: Scenario) -> str:
    return " (models fitted on synthetic data)" if is_synthetic(scenario) else ""


def _share(result: Result, ceiling: Bound | None) -> str:
    share = share_of_bound(result, ceiling)
    return "-" if share is None else f"{share:.1%}"


def with_interval(mean: float, half_width: float | None, sign: str = "", digits: int = 4) -> str:
    """A mean ± its half width, which is left out if it is None or NaN."""
    text = f"{mean:{sign}.{digits}f}"
    return text if half_width is None or isnan(half_width) else f"{text} ± {half_width:.{digits}f}"
