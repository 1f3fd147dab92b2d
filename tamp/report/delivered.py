"""What the schedules deliver, in words and table cells, for the report and the terminal."""

from collections.abc import Collection, Iterator

from tamp.fitting import Fit
from tamp.fitting.formulas import FORMULAS
from tamp.report.outcome import STALE, TRACKED, Delivery, PipelineResult
from tamp.report.replays import ReplayResult
from tamp.scheduler.policies import BASELINES

POLICY_HEADS = ("replayed", "simulated", "worst region", "time capped")
_LEVEL_AP = 0.005  # a smaller difference is no lead
_AGREEMENT_AP = 0.03


def replayed(result: PipelineResult) -> dict[str, Delivery]:
    """Pick the deliveries that got as far as a replay.

    Args:
        result: What the pipeline found.

    Returns:
        None, one or both of "stale" and "tracked".
    """
    return {boxes: one for boxes, one in result.deliveries.items() if one.replays}


def ranked_policies(result: PipelineResult) -> list[str]:
    """Order the replayed policies."""
    totals: dict[str, float] = {}
    for delivery in replayed(result).values():
        for name, one in delivery.policies.items():
            totals[name] = totals.get(name, 0) - one.streaming_ap
    return sorted(totals, key=totals.__getitem__)


def policy_rows(result: PipelineResult) -> list[list[str]]:
    """Lay out the answer."""
    rows = []
    for name in ranked_policies(result):
        cells = [
            cell for one in replayed(result).values() for cell in _cells(one.policies.get(name))
        ]
        released = result.policies.get(name)
        rows.append([name, *cells, f"{released.mean_ap:.3f}" if released else ""])
    return rows


def _cells(one: ReplayResult | None) -> tuple[str, ...]:
    if one is None:
        return ("",) * len(POLICY_HEADS)
    spread = "" if one.streaming_ap_ci95 is None else f" ± {one.streaming_ap_ci95:.3f}"
    return (
        f"{one.streaming_ap:.3f}{spread}",
        f"{one.simulated.mean_ap:.3f}",
        f"{one.worst_region_ap:.3f}",
        f"{one.capped_share:.0%}",
    )


def delivery_sentences(delivery: Delivery) -> str:
    """Say which policy delivers most, and how TAMP stands against the best baseline."""
    best, tamp = delivery.best, delivery.policies["tamp"]
    text = (
        f"The best policy, {best.policy}, delivers {best.streaming_ap:.3f}, where its simulation "
        f"says {best.simulated.mean_ap:.3f}. TAMP delivers {tamp.streaming_ap:.3f}"
    )
    if baselines := [one for one in delivery.replays if one.policy in BASELINES]:
        rival = max(baselines, key=lambda one: one.streaming_ap)
        lead = tamp.streaming_ap - rival.streaming_ap
        unclear = max(_LEVEL_AP, tamp.streaming_ap_ci95 or 0, rival.streaming_ap_ci95 or 0)
        stands = "level with" if abs(lead) <= unclear else "ahead of" if lead > 0 else "behind"
        text += f", {stands} the best baseline ({rival.policy}, {rival.streaming_ap:.3f}),"
    starved = tamp.simulated.starved_regions
    return f"{text} and starves " + (f"up to {starved} region(s)." if starved else "no region.")


def gap_sentence(result: PipelineResult) -> str | None:
    """Explain the largest gap between a simulated and a replayed AP.

    Args:
        result: What the pipeline found.

    Returns:
        None if there is no replay, or all agree.
    """
    gaps = [
        (abs(one.streaming_ap - one.simulated.mean_ap), boxes, one)
        for boxes, delivery in replayed(result).items()
        for one in delivery.replays
    ]
    gap, boxes, one = max(gaps, key=lambda entry: entry[0], default=(0, "", None))
    if one is None or gap <= _AGREEMENT_AP:
        return None
    text = (
        f"Simulated and replayed AP differ most for {one.policy} with {boxes} boxes, by {gap:.3f}."
    )
    if abs(one.unpooled_ap - one.simulated.mean_ap) < gap / 2:
        return (
            f"{text} A replay pools all slots, so old false boxes also outrank young correct "
            "ones; averaged over ages, as in a simulation, the same slots give "
            f"{one.unpooled_ap:.3f}."
        )
    beyond = one.simulated.beyond_fitted_ages or 0
    return (
        f"{text} It spends {beyond:.0%} of the time at ages older than its models were fitted on"
        + ", and the table's tracker sees every frame" * (boxes == TRACKED)
        + ". Trust the replayed figure."
    )


def formula_rows(result: PipelineResult) -> tuple[list[str], list[list[str]]]:
    """Lay out how closely each formula follows each measured table."""
    errors = {label: _errors(fit) for label, fit in _surfaces(result)}
    rows = [
        [name, *(f"{one[name]:.3f}" if name in one else "" for one in errors.values())]
        for name in FORMULAS
        if any(name in one for one in errors.values())
    ]
    return ["formula", *errors], rows


def formula_sentence(result: PipelineResult) -> str | None:
    """Say which formula fits the measured tables, and how the paper's compare.

    Args:
        result: What the pipeline found.

    Returns:
        None if no table determines a surface.
    """
    errors = [_errors(fit) for _, fit in _surfaces(result)]
    if not errors:
        return None
    best = min(errors[0], key=lambda name: max(one.get(name, 1) for one in errors))
    worst_rmse = max(one[best] for one in errors)
    text = f"Of the formulas, {best} fits best: it is off by at most {worst_rmse:.3f} AP (RMSE)."
    papers = [name for name, one in FORMULAS.items() if one.default_for and name != best]
    if len(papers) > 1:
        closest = max(min(one.get(name, 1) for name in papers) for one in errors)
        text += f" The closer of the paper's two is off by up to {closest:.3f}."
    return text


def _surfaces(result: PipelineResult) -> Iterator[tuple[str, Fit]]:
    for boxes in (STALE, TRACKED):
        for name, fit in result.deliveries.get(boxes, Delivery()).fits.items():
            if fit.kind == "surface" and _errors(fit):
                yield f"{name}, {boxes}", fit


def _errors(fit: Fit) -> dict[str, float]:
    return {one.name: one.quality.rmse for one in fit.candidates if one.name in FORMULAS}


def caveats(result: PipelineResult) -> list[str]:
    """Choose the warnings that bear on the headline.

    With a replay, that does not rest on the models of scenario.toml, and their warnings stand
    beside them instead.
    """
    found = list(result.warnings)
    failures: dict[str, list[str]] = {}
    for boxes, delivery in result.deliveries.items():
        notes = _merged([note for note in delivery.notes if note not in found], result.summaries)
        found += [f"{boxes} boxes: {note}" for note in notes]
        if delivery.failure:
            failures.setdefault(delivery.failure, []).append(boxes)
    found += [f"no replay of {' or '.join(both)} boxes: {why}" for why, both in failures.items()]
    if not replayed(result):
        found += [
            f"{fit.scenario}: {text}" for fit in result.fits.values() for text in fit.warnings
        ]
        for policy in ("tamp", "planner"):
            found += result.policies[policy].warnings if policy in result.policies else ()
    return list(dict.fromkeys(found))


def _merged(notes: list[str], scenarios: Collection[str]) -> list[str]:
    """A note that several scenarios share stands once, after all their names."""
    names: dict[str, list[str]] = {}
    for note in notes:
        name, _, text = note.partition(": ")
        names.setdefault(text if name in scenarios else note, []).extend(
            [name] * (name in scenarios)
        )
    return [f"{' and '.join(each)}: {text}" if each else text for text, each in names.items()]
