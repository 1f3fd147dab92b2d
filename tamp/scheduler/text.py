"""Results as text for a terminal."""

from tamp._text import text_table
from tamp.scheduler.experiments.comparison import Comparison, share_of_bound
from tamp.scheduler.relaxation.upper_bound import Bound
from tamp.scheduler.results import Result, is_synthetic
from tamp.scheduler.scenario import Scenario

_MOST_REGIONS_LISTED = 40


def describe_result(result: Result, ceiling: Bound | None = None) -> str:
    """The headline figures, then the regions: all of a few, or the worst of many."""
    at = f" at {result.volume_mb:g} Mb" if result.volume_mb else ""
    volume = f"{result.mean_volume_mb_per_slot:.4g} Mb per slot and region"
    facts = [
        ("mean AP", _with_interval(result.mean_ap, result.mean_ap_ci95)),
        ("worst region's AP", _with_interval(result.worst_region_ap, result.worst_region_ap_ci95)),
        ("mean volume", volume),
        ("mean age", f"{result.mean_aoi_s:.3g} s"),
    ]
    if result.beyond_fitted_ages is not None:
        facts.append(("beyond the fitted ages", f"{result.beyond_fitted_ages:.1%} of the time"))
    if ceiling:
        facts.append(
            ("share of the bound", f"{_share(result, ceiling)} of {ceiling.upper_bound_ap:.4f}")
        )
    regions = result.to_dict()["regions"]
    listed = regions
    if len(regions) > _MOST_REGIONS_LISTED:
        listed = sorted(regions, key=lambda region: region["ap"])[:10]
    rows = [
        (
            *(str(one["region"]), one["name"], _with_interval(one["ap"], one["ap_ci95"])),
            f"{one['mean_aoi_s']:.3g}",
            f"{one['volume_mb_per_slot']:.3g} of {one['budget_mb']:.3g}",
            f"{one['task_share']:.1%}",
            ", ".join(
                ["starved"] * (one["starved_share_of_seeds"] > 0)
                + ["over budget"] * one["over_budget"]
            ),
        )
        for one in listed
    ]
    return "\n".join(
        [
            f"{result.policy}{at}: {_setting(result.scenario, len(result.seeds))}",
            text_table(facts),
            "" if listed is regions else f"\nThe {len(listed)} worst regions:",
            text_table([("region", "name", "AP", "age (s)", "Mb per slot", "tasks", ""), *rows]),
        ]
    )


def describe_comparison(comparison: Comparison) -> str:
    """One line per policy, best first."""
    rows = [
        (
            result.policy,
            f"{result.volume_mb:g}" if result.volume_mb else "",
            _with_interval(result.mean_ap, result.mean_ap_ci95),
            _share(result, comparison.bound),
            f"{result.worst_region_ap:.4f}",
            f"{result.mean_volume_mb_per_slot:.3g}",
        )
        for result in sorted(comparison.results, key=lambda result: -result.mean_ap)
    ]
    head = ("policy", "fixed Mb", "mean AP", "of bound", "worst region", "Mb per slot")
    setting = _setting(comparison.scenario, len(comparison.results[0].seeds))
    if comparison.bound:
        ceiling = ("bound", "", f"{comparison.bound.upper_bound_ap:.4f}", "", "", "")
        return f"{setting}\n{text_table([head, ceiling, *rows])}"
    table = text_table([(*row[:3], *row[4:]) for row in (head, *rows)])
    return "\n".join(filter(None, [setting, table, comparison.no_bound]))


def describe_bound(ceiling: Bound) -> str:
    """The bound, what it covers, and the relaxed system that attains it."""
    scenario = ceiling.scenario
    volumes = "any volume" if ceiling.any_volume else f"the {scenario.volumes} candidate volumes"
    floor = f" and a floor of {scenario.floor_ap:g}" if scenario.floor_ap else ""
    rows = [
        (
            *(alike.name, str(alike.count), f"{alike.ap:.3f}", f"{alike.busy_share:.0%}"),
            *(f"{alike.volume_mb_per_slot:.3g}", f"{alike.mb_price:.3g}"),
        )
        for alike in ceiling.kinds
    ]
    return "\n".join(
        [
            f"upper bound on the long-run mean AP: {ceiling.upper_bound_ap:.4f}{_origin(scenario)}",
            f"for policies that send {volumes} and keep the capacity, the budgets{floor}",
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
    notes = ["models fitted on synthetic data"] * is_synthetic(scenario)
    if (used := scenario.compensation_used).endswith("tracked"):
        which = "models" if used == "tracked" else "some models"
        notes.append(f"{which} of tracked boxes, for which no compensation is assumed")
    return f" ({'; '.join(notes)})" if notes else ""


def _share(result: Result, ceiling: Bound | None) -> str:
    share = share_of_bound(result, ceiling)
    return "-" if share is None else f"{share:.1%}"


def _with_interval(mean: float, half_width: float | None) -> str:
    return f"{mean:.4f}" if half_width is None else f"{mean:.4f} ± {half_width:.4f}"
