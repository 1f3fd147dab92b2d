"""The scene planner: the planner, with a result's age measured by what happens on its road."""

from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.scheduler.policies.base import ArrayPolicy, Decision, Observation, RegionStates
from tamp.scheduler.policies.planner import Planner
from tamp.scheduler.region import Regions
from tamp.scheduler.scenario import Scenario

_NEW, _SPEED, _TURN, _COUNT, _MISSED, _ARRIVALS, _EXPONENT = 1.0, 0.0, 0.0, 0.0, 0.0, 0.1, 0.6


class ScenePlanner(ArrayPolicy):
    """Serves the region whose picture is going wrong fastest."""

    sees_scene = needs_tracker = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._planner, self._slot_s = Planner(scenario), scenario.slot_ms / 1000
        models = [group.penalty_model for group in scenario.regions]
        counts = [group.count for group in scenario.regions]
        self._model = np.repeat([models.index(model) for model in models], counts)
        self._updates = [0] * scenario.region_count
        self._at_risk, self._tracked, self._looks = np.zeros((3, scenario.region_count))
        self._pace = np.ones(scenario.region_count)

    def decide(self, observation: Observation, /) -> list[Decision]:
        if observation.tracks is None or observation.states is None:
            raise InputError("scene-planner needs each region's tracks; run it with `tamp replay`")
        if observation.free_places > 0:
            tracks = map(observation.tracks, range(len(self._updates)))
            changed = [(i, own) for i, own in enumerate(tracks) if own.updates != self._updates[i]]
            if changed:
                ages_s = observation.states.aoi_slots * self._slot_s
                interval_s = 2 * ages_s.mean()
                for index, own in changed:
                    self._look(index, own, interval_s - ages_s[index])
                self._pace = self._paces()
        return super().decide(observation)

    def bids(self, regions: Regions, states: RegionStates, slot: int, /) -> tuple[Floats, Floats]:
        ages = np.maximum(
            (states.aoi_slots * self._pace).round().astype(np.int64), states.scan_age_slots + 1
        )
        return self._planner.bids(states._replace(aoi_slots=ages), slot)

    def _look(self, index: int, tracks: Any, ahead_s: float) -> None:
        later = tracks.forecast(ahead_s)
        self._at_risk[index] = (1 - later.overlap_chance).sum() + _NEW * (later.hits == 1).sum()
        self._tracked[index] += len(later.hits)
        self._looks[index] += 1
        self._updates[index] = tracks.updates

    def _paces(self) -> Floats:
        usual = (self._tracked + 1) / self._looks
        risk = self._at_risk / usual + _ARRIVALS
        mean = np.bincount(self._model, risk)[self._model] / np.bincount(self._model)[self._model]
        return np.asarray((risk / mean) ** _EXPONENT)
