"""`replay` and `replay_all`: run policies, and score their schedules over recordings."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np

from tamp._errors import InputError, warn
from tamp._files.documents import suggestion
from tamp._files.names import safe_name
from tamp._progress import progress
from tamp.fitting import PenaltyModel
from tamp.perception.evaluation.box_files import read_box_files
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Compensation
from tamp.perception.runs.folder import Run
from tamp.perception.runs.merge import read_runs
from tamp.pipeline.replaying.closed_loop import ClosedLoop, run_closed_loop
from tamp.pipeline.replaying.playback import Playback, RegionPlayback, RegionScore
from tamp.pipeline.settings import ReplaySettings
from tamp.report.replays import ReplayResult, merged_warnings, policy_warnings
from tamp.scheduler import Scenario, Schedule
from tamp.scheduler.policies import PolicyChoice, PolicySpec, expand_policies, make_policy
from tamp.scheduler.region import regions_of
from tamp.scheduler.results import ci95, paired_lead, summarise
from tamp.scheduler.scenario import compression_of, under_settings
from tamp.scheduler.simulator.arrays import Tally
from tamp.scheduler.simulator.simulation import baseline_volume_mb, runs

_SAMPLES_PER_RUN, _FEWEST_SAMPLES = 5000, 200  # slots: of all regions together, and of each
_MANY_LEFT_OUT = 0.05

Played = tuple[Tally, list[RegionScore]]  # one seed
_Runs = Run | str | Path | Iterable[Run | str | Path]


def replay(
    scenario: Scenario | str | Path,
    runs: _Runs = (),
    policy: PolicyChoice = "tamp",
    *,
    detections: str | Path | None = None,
    truth: str | Path | None = None,
    settings: ReplaySettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> ReplayResult:
    """Simulate a policy, and score what its tasks deliver against the recorded truth.

    The models steer the policy, and take no part in the scoring.

    Args:
        scenario: The system, or its TOML file. Each group plays the recorded scenario of its name.
        runs: One or more run folders.
        policy: As in `simulate`, or `scene-planner`. One of your own sees each region's tracks.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of true boxes that goes with `detections`.
        settings: The options of `simulate`, and how the boxes are scored.
        show_progress: Report on standard error.
        **options: Fields of `ReplaySettings`, which win over `settings`.

    Returns:
        The streaming AP, beside the simulated result of the same schedules.

    Example:
        >>> result = replay("road.toml", "run", "scene-planner", compensate="kalman", seeds=3)
        >>> print(result.assumptions, result.streaming_ap, result.simulated.mean_ap)
    """
    settings = ReplaySettings.of(settings, options)
    system = under_settings(scenario, settings)
    replayer = Replayer(open_recordings(runs, detections, truth, settings), settings)
    result = replayer.play(system, policy, None, settings.volume_mb, show_progress=show_progress)
    for message in merged_warnings([result]):
        warn(message)
    return result


def replay_all(
    scenario: Scenario | str | Path,
    runs: _Runs = (),
    *,
    policies: Iterable[PolicyChoice] = ("all",),
    detections: str | Path | None = None,
    truth: str | Path | None = None,
    settings: ReplaySettings | None = None,
    show_progress: bool = False,
    **options: Any,
) -> tuple[ReplayResult, ...]:
    """Replay several policies on the same seeds and the same frames.

    Args:
        scenario: As in `replay`.
        runs: One or more run folders.
        policies: Each as in `replay`. `all` includes `scene-planner` if the boxes are tracked.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of true boxes that goes with `detections`.
        settings: The options of `compare`, and how the boxes are scored.
        show_progress: Report on standard error.
        **options: Fields of `ReplaySettings`, which win over `settings`.

    Returns:
        One result per policy, with its lead over the best baseline among them. Warnings are not
        issued: each result lists its own.
    """
    settings = ReplaySettings.of(settings, options)
    system = under_settings(scenario, settings)
    replayer = Replayer(open_recordings(runs, detections, truth, settings), settings)
    listed = [policies] if isinstance(policies, str) else policies
    return replayer.play_all(system, listed, show_progress=show_progress)


def open_recordings(
    runs: _Runs, detections: str | Path | None, truth: str | Path | None, settings: ReplaySettings
) -> list[RecordedScenario]:
    """Read either run folders, or two box files."""
    listed = [runs] if isinstance(runs, Run | str | Path) else list(runs)
    if listed and detections is None and truth is None:
        return read_runs(
            listed, scenario=settings.recorded_as, allow_incomplete=settings.allow_incomplete
        )
    if not listed and detections is not None and truth is not None:
        return read_box_files(Path(detections), Path(truth), settings.recorded_as)
    raise InputError("give either run folders, or both --detections and --truth")


class Replayer:
    """Recordings, ready to replay any policy on any scenario. It can be pickled.

    A scenario is played as it is given: the settings that override its keys are not applied.
    """

    def __init__(self, recorded: Sequence[RecordedScenario], settings: ReplaySettings) -> None:
        self.recorded, self.settings = recorded, settings
        self._tracked = settings.compensate is Compensation.KALMAN
        self._playbacks: dict[tuple[str, float], Playback] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Replayer, (self.recorded, self.settings)

    def playbacks(self, scenario: Scenario) -> list[Playback]:
        """What each region plays. Refuses a scenario that cannot be replayed."""
        names, slot_s = [region.name for region in regions_of(scenario)], scenario.slot_ms / 1000
        found = {}
        for name in (distinct := dict.fromkeys(names)):
            recorded = _recording_of(name, self.recorded, alone=len(distinct) == 1)
            if (key := (recorded.name, slot_s)) not in self._playbacks:
                self._playbacks[key] = Playback(recorded, slot_s, tracked=self._tracked)
            found[name] = self._playbacks[key]
        return [found[name] for name in names]

    def play_all(
        self, scenario: Scenario, policies: Iterable[PolicyChoice], *, show_progress: bool = False
    ) -> tuple[ReplayResult, ...]:
        """Play several policies: baselines at their best volume, then at that of the settings."""
        specs, warnings = expand_policies(policies, scenario, with_scene=self._tracked)
        for spec in specs:
            self.check(spec)
        jobs: list[tuple[PolicySpec, float | None]] = [(spec, None) for spec in specs]
        if (volume_mb := self.settings.volume_mb) is not None:
            fixed = [spec for spec in specs if spec.is_baseline] or specs  # which then refuse it
            jobs += [(spec, volume_mb) for spec in fixed]
        results = []
        with progress("Replaying policies", len(jobs), show=show_progress) as advance:
            for spec, volume_mb in jobs:
                result = self.play(scenario, spec, volume_mb=volume_mb)
                results.append(replace(result, warnings=(*warnings, *result.warnings)))
                advance(1)
        baselines = [result for result in results if result.simulated.baseline]
        if baselines and len(results) > 1:
            best = max(baselines, key=lambda result: result.streaming_ap)
            for place, own in enumerate(results):
                lead, ci = paired_lead(own.ap_by_seed, best.ap_by_seed)
                results[place] = replace(own, best_baseline=best.policy, lead=lead, lead_ci95=ci)
        return tuple(results)

    def play(
        self,
        scenario: Scenario,
        policy: PolicyChoice,
        seeds: range | None = None,
        volume_mb: float | None = None,
        *,
        show_progress: bool = False,
    ) -> ReplayResult:
        """Run a policy once a seed: by default on the settings' seeds, a baseline at its best."""
        self.check(spec := PolicySpec.of(policy))
        scenario, seeds = self.on_real_bytes(scenario), seeds or self.settings.seed_range
        volume_mb, played = baseline_volume_mb(scenario, spec, seeds, volume_mb), []
        with progress(f"Replaying {spec.name}", len(seeds), show=show_progress) as advance:
            for seed in seeds:
                played += self.run_seeds(scenario, spec, range(seed, seed + 1), volume_mb)
                advance(1)
        return self.summarise(scenario, spec, seeds, volume_mb, played)

    def start(self, scenario: Scenario, seed: int) -> ClosedLoop:
        """Begin a run that the caller steps through."""
        scenario = self.on_real_bytes(scenario)
        return ClosedLoop(scenario, seed, self.regions(scenario, seed))

    def regions(self, scenario: Scenario, seed: int) -> list[RegionPlayback]:
        """The regions of one run, which then serve once: to play it, or to score it."""
        share = max(_SAMPLES_PER_RUN // scenario.region_count, _FEWEST_SAMPLES)
        samples, played = self.settings.scored_slots or share, enumerate(self.playbacks(scenario))
        return [RegionPlayback(own, scenario, seed, index, samples) for index, own in played]

    def score(self, scenario: Scenario, seed: int, schedule: Schedule) -> list[RegionScore]:
        return [own.score(schedule, self.settings.iou) for own in self.regions(scenario, seed)]

    def check(self, spec: PolicySpec) -> None:
        """Refuse a policy that does not suit the boxes."""
        if getattr(spec.factory, "needs_tracker", False) and not self._tracked:
            raise InputError(
                f"{spec.name} plans for boxes that a tracker moves on, but stale ones are "
                "replayed; add --compensate kalman, or use planner"
            )

    def on_real_bytes(self, scenario: Scenario) -> Scenario:
        """A codec's bytes are not compressed again, even if a model does not know of it."""
        playbacks, groups, first = self.playbacks(scenario), [], 0
        for group in scenario.regions:
            coded = playbacks[first].scenario.provenance.get("codec")
            again = coded and compression_of(scenario, group) != 1
            groups.append(group.model_copy(update={"compression": 1.0}) if again else group)
            first += group.count
        return scenario if tuple(groups) == scenario.regions else scenario.replace(regions=groups)

    def run_seeds(
        self, scenario: Scenario, spec: PolicySpec, seeds: range, volume_mb: float | None
    ) -> list[Played]:
        """Run and score each seed, on a scenario from `on_real_bytes` and at a chosen volume."""
        played = []
        for seed in seeds:
            if spec.is_compiled:  # these never look at the tracks
                (tally,) = runs(scenario, spec, range(seed, seed + 1), volume_mb, log_tasks=True)
            else:
                policy = make_policy(spec, scenario, volume_mb=volume_mb)
                tally = run_closed_loop(scenario, seed, self.regions(scenario, seed), policy)
            played.append((tally, self.score(scenario, seed, tally.schedule)))
        return played

    def summarise(
        self,
        scenario: Scenario,
        spec: PolicySpec,
        seeds: range,
        volume_mb: float | None,
        played: Sequence[Played],
    ) -> ReplayResult:
        """From what `run_seeds` gave, in the order of the seeds, to means and warnings."""
        tallies, scores = [tally for tally, _ in played], [regions for _, regions in played]
        about: dict[str, Any] = {"policy": spec.name, "volume_mb": volume_mb, "seeds": seeds}
        several = len(seeds) > 1
        regions, playbacks = regions_of(scenario), self.playbacks(scenario)
        figures = np.array([[region[:4] for region in run] for run in scores])
        ap, low, unpooled, capped = figures.transpose(2, 0, 1)  # each (seeds, regions)
        if np.isnan(ap).all(axis=1).any():
            raise InputError(
                f"{_sources(self.recorded)}: no true box lies in any "
                f"slot that is scored, so there is no AP: the ground truth is empty after the "
                f"lead-in, or {scenario.slots} slots are too few"
            )
        by_seed, worst = np.nanmean(ap, axis=1), np.nanmin(ap, axis=1)
        pairs = dict.fromkeys(zip((region.model for region in regions), playbacks, strict=True))
        notes = [text for pair in pairs for text in _input_warnings(*pair, tracked=self._tracked)]
        if empty := int(np.isnan(ap).sum()):
            notes.append(
                f"in {empty} of {ap.size} runs of a region no scored slot holds a true box; those "
                "have no AP, and are left out"
            )
        named = {region.name: own for region, own in zip(regions, playbacks, strict=True)}
        result = ReplayResult(
            simulated=summarise(scenario, regions, tallies, baseline=spec.is_baseline, **about),
            streaming_ap=float(by_seed.mean()),
            streaming_ap_ci95=float(ci95(by_seed)) if several else None,
            streaming_ap_std=float(by_seed.std(ddof=1)) if several else None,
            streaming_ap_low=float(np.nanmean(low, axis=1).mean()),
            unpooled_ap=float(np.nanmean(unpooled, axis=1).mean()),
            worst_region_ap=float(worst.mean()),
            worst_region_ap_ci95=float(ci95(worst)) if several else None,
            capped_share=float(capped.mean()),
            unrecorded_volume_share=_unrecorded_share(tallies, playbacks),
            iou=self.settings.iou,
            compensate=str(self.settings.compensate),
            synthetic=any(playback.scenario.synthetic for playback in playbacks),
            recordings={name: playback.describe() for name, playback in named.items()},
            ap_by_seed=by_seed,
            ap_by_region=np.ma.masked_invalid(ap).mean(axis=0).filled(np.nan),
            ap_by_sequence=_by_sequence(chain(*scores)),
            capped_share_by_region=capped.mean(axis=0),
            warnings=(),
        )
        return replace(result, warnings=(*dict.fromkeys(notes), *policy_warnings([result])))


def _by_sequence(scores: Iterable[RegionScore]) -> dict[str, dict[str, float]]:
    """By scenario and sequence, the mean AP of the regions, weighted by their slots there."""
    rows = sorted(row for region in scores for row in region.sequences if np.isfinite(row[2]))
    found: dict[str, dict[str, float]] = {}
    for (scenario, sequence), own in groupby(rows, key=lambda row: row[:2]):
        ap, slots = np.array([row[2:] for row in own]).T
        found.setdefault(scenario, {})[sequence] = float(ap @ slots / slots.sum())
    return found


def _unrecorded_share(tallies: Sequence[Tally], playbacks: Sequence[Playback]) -> float:
    levels_mb = [playback.volumes_mb or [0, np.inf] for playback in playbacks]
    low_mb, high_mb = np.array([(levels[0], levels[-1]) for levels in levels_mb]).T
    tasks = [tally.schedule for tally in tallies]
    sent_mb = np.concatenate([schedule.volume_mb for schedule in tasks])
    region = np.concatenate([schedule.region for schedule in tasks])
    inside = np.isclose(sent_mb.clip(low_mb[region], high_mb[region]), sent_mb, rtol=0.01, atol=0)
    return float((~inside).sum() / max(len(inside), 1))


def _recording_of(
    name: str, recorded: Sequence[RecordedScenario], *, alone: bool
) -> RecordedScenario:
    """A model's file is named by `safe_name`. Boxes that name no scenario suit a lone group."""
    for spelling, wanted in ((str, name), (safe_name, name), (str.casefold, name.casefold())):
        for scenario in recorded:
            if spelling(scenario.name) == wanted:
                return scenario
    names = [scenario.name for scenario in recorded]
    if alone and len(recorded) == 1 and not recorded[0].named:
        return recorded[0]
    raise InputError(
        f"{_sources(recorded)}: no recorded scenario for the regions named {name!r}"
        f"{suggestion(name, names)}; there is only {', '.join(names)}. A [[regions]] group plays "
        "the scenario of its `name`, by default its model file's"
    )


def _input_warnings(model: PenaltyModel, playback: Playback, *, tracked: bool) -> Iterator[str]:
    """Sentences that name no group, so that those of several groups fall together."""
    recorded, codec = playback.scenario, playback.scenario.provenance.get("codec")
    yield from (*recorded.notes, *recorded.ageing_notes)
    left_out, played = playback.loop.left_out_frames, len(playback.loop.index)
    if left_out > _MANY_LEFT_OUT * (left_out + played):
        yield (
            f"{recorded.source}: {left_out} of {left_out + played} frames of {recorded.name!r} are "
            "not played: they have no ground truth, or their sequence is too short for a lead-in"
        )
    if not playback.volumes_mb and len(set(model.volume_range_mb)) > 1:
        yield (
            f"{recorded.source}: the boxes have no volume, so every task delivers the same ones; "
            "add a column volume_bytes"
        )
    if model.compensated and not tracked:
        yield (
            "a model was fitted to tracked boxes, but stale ones are replayed; add --compensate "
            "kalman to measure what it describes"
        )
    elif tracked and not model.compensated:
        yield (
            "a model was fitted to stale boxes, but tracked ones are replayed, so the policies "
            "plan for the wrong AP; refit on `tamp table --compensate kalman`"
        )
    if model.codec != codec:
        yield (
            f"a model's codec is {model.codec or 'none'}, but that of {recorded.source} is "
            f"{codec or 'none'}. Volumes are not compressed again; refit on these recordings"
        )


def _sources(recorded: Iterable[RecordedScenario]) -> str:
    return ", ".join(dict.fromkeys(scenario.source for scenario in recorded))
