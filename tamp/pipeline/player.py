"""A scenario's regions set before their recordings, and the replay of its policies."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp._files.documents import suggestion
from tamp._files.names import safe_name
from tamp._progress import progress
from tamp.perception.evaluation.ap import IOU_THRESHOLDS
from tamp.perception.evaluation.recordings import RecordedScenario
from tamp.perception.evaluation.settings import Compensation
from tamp.pipeline.playback import Playback, Tasks
from tamp.pipeline.settings import ReplaySettings
from tamp.report.replays import ReplayResult
from tamp.scheduler import Result, Scenario, Schedule, compare
from tamp.scheduler.region import regions_of
from tamp.scheduler.results import ci95
from tamp.scheduler.simulator.simulation import PolicyChoice, schedules

_SAMPLES_PER_RUN, _FEWEST_SAMPLES = 5000, 200  # slots: of all regions together, and of each
_MUCH_CAPPED = 0.05
_VOLUME_TOLERANCE = 1.01


class Player:
    """Replays any policy of one scenario. Making one refuses what cannot be replayed."""

    def __init__(
        self, scenario: Scenario, recorded: Sequence[RecordedScenario], settings: ReplaySettings
    ) -> None:
        self.scenario = scenario.with_floor(settings.floor_ap).with_channel(settings)
        self._settings = settings
        self._tracked = settings.compensate is Compensation.KALMAN
        self._regions = regions_of(self.scenario)
        names = list(dict.fromkeys(region.name for region in self._regions))
        found = {name: _recording_of(name, recorded, alone=len(names) == 1) for name in names}
        self._playbacks = {
            name: Playback(one, scenario.slot_ms / 1000, tracked=self._tracked)
            for name, one in found.items()
        }
        share = max(_SAMPLES_PER_RUN // len(self._regions), _FEWEST_SAMPLES)
        self._samples = settings.scored_slots or share

    def play_all(self, show_progress: bool) -> tuple[ReplayResult, ...]:
        """Simulate and replay every built-in policy."""
        results = compare(
            self.scenario, settings=self._settings, with_bound=False, show_progress=show_progress
        ).results
        runs = len(results) * self._settings.seeds
        with progress("Replaying policies", runs, show=show_progress) as advance:
            return tuple(self.play(result, result.policy, advance) for result in results)

    def play(
        self, simulated: Result, policy: PolicyChoice, advance: Callable[[int], None]
    ) -> ReplayResult:
        """Play the schedules of a simulated result over the recordings."""
        seeds, column = simulated.seeds, IOU_THRESHOLDS.index(self._settings.iou)
        ap, unpooled, capped, outside = np.zeros((4, len(seeds), len(self._regions)))
        made = schedules(self.scenario, policy, seeds, simulated.volume_mb)
        for run, (seed, schedule) in enumerate(zip(seeds, made, strict=True)):
            for index, tasks in enumerate(self._tasks_by_region(schedule)):
                playback = self._playbacks[self._regions[index].name]
                random = np.random.default_rng([seed, index])
                score = playback.score(tasks, self.scenario.slots, self._samples, random)
                ap[run, index], capped[run, index] = score.ap[column], score.capped_share
                unpooled[run, index] = score.unpooled_ap[column]
                outside[run, index] = _share_outside(tasks.volume_mb, playback.levels.volumes_mb)
            advance(1)
        if np.isnan(ap).all(axis=1).any():
            raise InputError(
                f"{self._sources}: no true box lies in any slot that is scored, so there is no "
                f"AP: the truth is empty, or {self.scenario.slots} slots are too few"
            )
        by_seed, worst = np.nanmean(ap, axis=1), np.nanmin(ap, axis=1)
        several = len(seeds) > 1
        return ReplayResult(
            simulated=simulated,
            streaming_ap=float(by_seed.mean()),
            streaming_ap_ci95=float(ci95(by_seed)) if several else None,
            streaming_ap_std=float(by_seed.std(ddof=1)) if several else None,
            unpooled_ap=float(np.nanmean(unpooled, axis=1).mean()),
            worst_region_ap=float(worst.mean()),
            worst_region_ap_ci95=float(ci95(worst)) if several else None,
            capped_share=float(capped.mean()),
            iou=self._settings.iou,
            compensate=str(self._settings.compensate),
            synthetic=any(one.scenario.synthetic for one in self._playbacks.values()),
            recordings={name: one.describe() for name, one in self._playbacks.items()},
            ap_by_seed=by_seed,
            ap_by_region=np.ma.masked_invalid(ap).mean(axis=0).filled(np.nan),
            capped_share_by_region=capped.mean(axis=0),
            warnings=(
                *dict.fromkeys(self._about_the_inputs()),
                *self._about_the_replay(simulated.policy, ap, capped, outside),
            ),
        )

    @property
    def _sources(self) -> str:
        return ", ".join(dict.fromkeys(one.scenario.source for one in self._playbacks.values()))

    def _tasks_by_region(self, schedule: Schedule) -> Iterator[Tasks]:
        finished = np.flatnonzero(schedule.end_slot < self.scenario.slots)
        order = finished[np.argsort(schedule.region[finished], kind="stable")]
        firsts = np.searchsorted(schedule.region[order], np.arange(1, len(self._regions)))
        for region, rows in zip(self._regions, np.split(order, firsts), strict=True):
            # As in the simulator, a region starts with its smallest volume on show, one slot old.
            yield Tasks(
                np.r_[-1, schedule.start_slot[rows]],
                np.r_[0, schedule.end_slot[rows]],
                np.r_[region.volumes_mb[0], schedule.volume_mb[rows]],
            )

    def _about_the_inputs(self) -> Iterator[str]:
        for name, playback in self._playbacks.items():
            yield from (*playback.scenario.notes, *playback.scenario.ageing_notes)
            if not playback.levels.volumes_mb:
                yield f"{name}: the boxes have no volume, so every task delivers the same ones"
        for region in self._regions:
            if region.model.compensated and not self._tracked:
                yield (
                    f"the model of {region.name!r} was fitted to tracked boxes, but stale ones "
                    "are replayed; add --compensate kalman to measure what it describes"
                )
            elif not region.model.compensated and self.scenario.compensation:
                yield (
                    "the policy and the simulated AP assume the paper's compensation of the first "
                    "0.1 s, which the replay does not add"
                    + " to the tracker's, or age would be compensated twice" * self._tracked
                    + "; `compensation = false` in the scenario plans without it"
                )

    def _about_the_replay(
        self, policy: str, ap: Floats, capped: Floats, outside: Floats
    ) -> Iterator[str]:
        if capped.mean() > _MUCH_CAPPED or capped.mean(axis=0).max() > 5 * _MUCH_CAPPED:
            oldest_s = sorted({f"{one.oldest_s:.3g}" for one in self._playbacks.values()})
            yield (
                f"{policy} spends {capped.mean():.0%} of the time at ages that the recordings are "
                f"too short for. They are scored as {' or '.join(oldest_s)} s, which may flatter "
                "them"
            )
        if outside.mean() > 0.01:
            yield (
                f"{outside.mean():.0%} of {policy}'s tasks send a volume outside the recorded "
                f"levels of {self._sources}, and get the boxes of the nearest level. Are the "
                "models fitted to these recordings?"
            )
        if empty := int(np.isnan(ap).sum()):
            yield (
                f"{policy}: in {empty} of {ap.size} runs of a region no scored slot holds a true "
                "box; those have no AP, and are left out"
            )


def _recording_of(
    name: str, recorded: Sequence[RecordedScenario], *, alone: bool
) -> RecordedScenario:
    """A model's file is named by `safe_name`. Boxes that name no scenario suit a lone group."""
    for spelling in (str, safe_name, str.casefold):
        for one in recorded:
            if spelling(one.name) == (name.casefold() if spelling is str.casefold else name):
                return one
    names = [one.name for one in recorded]
    if alone and len(recorded) == 1 and not recorded[0].named:
        return recorded[0]
    raise InputError(
        f"{', '.join(dict.fromkeys(one.source for one in recorded))}: no recorded scenario for "
        f"the regions named {name!r}{suggestion(name, names)}; there is only {', '.join(names)}. "
        "A [[regions]] group plays the scenario of its `name`, by default its model file's"
    )


def _share_outside(volume_mb: Floats, levels_mb: Sequence[float]) -> float:
    if not levels_mb:
        return 0.0
    low_mb, high_mb = levels_mb[0] / _VOLUME_TOLERANCE, levels_mb[-1] * _VOLUME_TOLERANCE
    return float(((volume_mb < low_mb) | (volume_mb > high_mb)).mean())
