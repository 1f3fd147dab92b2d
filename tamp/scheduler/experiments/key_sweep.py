"""Policies against the values of one key: the table, the leads, and where a target is reached."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from tamp._errors import InputError, warn
from tamp.scheduler.experiments.measuring import REPLAYED, Row, Sweeper
from tamp.scheduler.experiments.points import Entry, point_at, takes_whole_numbers
from tamp.scheduler.experiments.sweep_files import results_table
from tamp.scheduler.experiments.targets import Target, TargetSearch
from tamp.scheduler.results import header, paired_lead
from tamp.scheduler.scenario import Scenario

_LEADS = ("lead", "lead_ci95", "against")


@dataclass(frozen=True, kw_only=True, eq=False)
class KeySweep:
    """What `sweep_key` measured.

    Attributes:
        key: What was varied.
        results: A row for each value `x` and policy. `lead` is the difference from the policy in
            `against`, paired by seed; in a replay it is of `streaming_ap`.
        targets: With a `target_ap`, where each policy reaches it.
        protocol: The assumptions, the seeds and the scenario before its key was varied.
    """

    key: str
    results: pd.DataFrame
    targets: tuple[Target, ...]
    protocol: Mapping[str, Any]

    @property
    def ap_column(self) -> str:
        """The AP that leads, targets and figures use: `streaming_ap` if replayed, or `mean_ap`."""
        return "streaming_ap" if "streaming_ap" in self.results else "mean_ap"

    def to_dict(self) -> dict[str, Any]:
        """What `tamp sweep --json` prints: the protocol, the rows and the targets."""
        targets = [target._asdict() for target in self.targets]
        return {**self.protocol, "results": self.results.to_dict("records"), "targets": targets}


def run_key_sweep(
    sweeper: Sweeper,
    scenario: Scenario,
    key: str,
    values: Sequence[Any],
    entries: Sequence[Entry],
    *,
    against: str | None,
    target_ap: float | None,
    on_point: Callable[[pd.DataFrame], None],
) -> KeySweep:
    """Check every point, then measure them. `on_point` gets the table of those finished so far."""
    points = [
        *{repr(p.x): p for p in (point_at(scenario, entries, key, v) for v in values)}.values()
    ]
    if not points:
        raise InputError(f"vary: give values, like {key}=1,2,4")
    if target_ap is not None and not (len(points) > 1 and all(is_number(p.x) for p in points)):
        raise InputError(f"target_ap: needs two or more values of {key}, and all of them numbers")
    names = [entry.name for entry in entries]
    ap = "streaming_ap" if sweeper.replayer else "mean_ap"

    def table(by_point: Sequence[list[Row] | None]) -> pd.DataFrame:
        rows = [row for own in by_point if own for row in _with_leads(own, against, ap)]
        return results_table(rows, (*_LEADS, *REPLAYED) if sweeper.replayer else _LEADS)

    measured = sweeper.measure(points, on_point=lambda finished: on_point(table(finished)))
    rows = [row for own in measured for row in own]
    _warn(rows)
    targets: tuple[Target, ...] = ()
    if target_ap is not None:
        whole = takes_whole_numbers(key, entries)
        searches = {
            name: TargetSearch(
                _curve([r for r in rows if r["policy"] == name], ap), target_ap, whole=whole
            )
            for name in names
        }
        while wanted := {
            name: x for name in names if (x := searches[name].next_value()) is not None
        }:
            finer = [point_at(scenario, entries, key, x).only(name) for name, x in wanted.items()]
            for name, own in zip(wanted, sweeper.measure(finer, with_bound=False), strict=True):
                searches[name].measured |= _curve(own, ap)
        targets = tuple(search.result(name) for name, search in searches.items())
        if peaked := [name for name, search in searches.items() if search.falls_short_again]:
            warn(f"the AP of {', '.join(peaked)} falls under the target again; see the figure")
    by_topic = zip(*(row["assumptions"].split("; ") for row in rows), strict=False)
    assumptions = "; ".join(map(_in_common, by_topic))
    keys = {"key": key, "assumptions": assumptions, "against": against, "target_ap": target_ap}
    keys |= {"seeds": len(sweeper.seeds), "first_seed": sweeper.seeds.start}
    protocol = header("tamp-key-sweep", scenario, keys)
    protocol["synthetic"] = any(row["synthetic"] for row in rows)
    return KeySweep(key=key, results=table(measured), targets=targets, protocol=protocol)


def is_number(x: object) -> bool:
    """Whether a value has a place on a numeric axis."""
    return isinstance(x, int | float) and not isinstance(x, bool) and math.isfinite(x)


def _with_leads(rows: list[Row], against: str | None, ap: str) -> list[Row]:
    """Over the policy named; or the best baseline, preferably within budget; or the first."""
    named = [row for row in rows if row["policy"] == against]
    baselines = [row for row in rows if row["volume"] != "adaptive"]
    within_budget = [row for row in baselines if not row["regions_over_budget"]]
    rival = max(named or within_budget or baselines or rows[:1], key=lambda row: row[ap])
    seeds = "streaming_ap_by_seed" if ap == "streaming_ap" else "ap_by_seed"
    return [
        row | paired_lead(row[seeds], rival[seeds])._asdict() | {"against": rival["policy"]}
        for row in rows
    ]


def _in_common(variants: Sequence[str]) -> str:
    """One assumption over all points, with x for the number that is varied."""
    distinct, number = [*dict.fromkeys(variants)], r"\d[\d.]*(?:e[-+]\d+)?"
    if len({re.sub(number, "", text) for text in distinct}) > 1:
        return " or ".join(distinct).replace(" or Assumes:", " or")
    columns = zip(*(re.findall(number, text) for text in distinct), strict=False)
    shown = (column[0] if len({*column}) == 1 else "x" for column in columns)
    return re.sub(number, lambda _: next(shown), distinct[0])


def _curve(rows: list[Row], ap: str) -> dict[float, tuple[float, float]]:
    return {row["x"]: (row[ap], row[f"{ap}_ci95"] or 0.0) for row in rows}


def _warn(rows: list[Row]) -> None:
    """Each kind of fault once: its first case in full, and who else has it."""
    by_kind: dict[str, list[tuple[Row, str]]] = {}
    for row in rows:
        for text in row["warnings"]:
            words = re.findall("[a-z]+", text.removeprefix(row["policy"]))
            kind = " ".join(
                word.removesuffix("s") for word in words[: 2 if "starves" in words else 3]
            )
            by_kind.setdefault(kind, []).append((row, text))
    for (row, text), *others in by_kind.values():
        names = ", ".join(dict.fromkeys(other["policy"] for other, _ in others))
        more = f" (likewise in {len(others)} of the other rows: {names})" if others else ""
        warn(f"at {row['experiment']} = {row['x']}, {text}{more}")
