"""The scene planner: the planner, with each result's age weighted by what is on its road."""

from typing import Any

import numpy as np

from tamp._arrays import Floats
from tamp._errors import InputError
from tamp.scheduler.policies.base import ArrayPolicy, Decision, Observation, RegionStates
from tamp.scheduler.policies.planner import Planner
from tamp.scheduler.region import Regions
from tamp.scheduler.scenario import Scenario

# Chosen on recorded traffic; docs/replay.md names the sites, and reports on others.
_HORIZON_S = 1.0  # after the scan
# What a track adds to the risk, where a new one, whose speed is unknown, adds 1.
_ANY, _MOVING, _MISSED_FACTOR = 0.25, 0.65, 0.25
_ARRIVALS = 0.3  # the risk of a road that looks empty
_EXPONENT, _NEW_SHARE = 0.8, 1.0
_PRIOR_RESULTS = 4  # until it has had more, a region is taken to be as busy as the others
_MEAN_AGES_S = (0.25, 0.5)  # a tracker loses little below these, so the scene counts from here


class ScenePlanner(ArrayPolicy):
    """Serves the region whose picture is going wrong fastest.

    A region's risk is the number of vehicles that it may soon lose, over the number that it usually
    has. The planner then gets each age times a pace, which grows with that risk.
    """

    sees_scene = needs_tracker = True

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._planner, self._slot_s = Planner(scenario), scenario.slot_ms / 1000
        models, count = [group.penalty_model for group in scenario.regions], scenario.region_count
        self._model = np.repeat([*map(models.index, models)], [g.count for g in scenario.regions])
        self._updates, self._rounds = [0] * count, 0
        self._at_risk, self._new, self._vehicles, self._results, self._sums = np.zeros((5, count))

    def decide(self, observation: Observation, /) -> list[Decision]:
        """Fill the free places. `bids` reads the tracks from `tracks_of`."""
        if observation.tracks is None or observation.states is None:
            raise InputError("scene-planner needs each region's tracks; run it with `tamp replay`")
        self.tracks_of = observation.tracks
        return super().decide(observation)

    def bids(self, regions: Regions, states: RegionStates, slot: int, /) -> tuple[Floats, Floats]:
        """The planner's bids at the weighted ages, after a look at the results that are new."""
        ages_s, pace = states.aoi_slots * self._slot_s, np.ones(len(states.aoi_slots))
        if load := np.interp(ages_s.sum() / len(ages_s), _MEAN_AGES_S, (0, 1)):
            for index, tracks in enumerate(map(self.tracks_of, range(len(ages_s)))):
                if tracks.updates != self._updates[index]:
                    self._look(index, tracks, ages_s.item(index))
            pace = np.exp(load * self._log_paces())
        ages = np.maximum(states.aoi_slots * pace, states.scan_age_slots + 1).astype(np.int64)
        return self._planner.bids(states._replace(aoi_slots=ages), slot)

    def _look(self, index: int, tracks: Any, age_s: float) -> None:
        later = tracks.forecast(_HORIZON_S - age_s)
        new, speed_m_s = later.hits == 1, np.hypot(*later.velocity_m_s.T)
        seen = later.unseen_s < _HORIZON_S + self._slot_s / 2
        risk = _ANY + _MOVING * speed_m_s / (speed_m_s + 1)
        self._at_risk[index] = np.where(new, 1, np.where(seen, risk, _MISSED_FACTOR * risk)).sum()
        self._new[index] = np.count_nonzero(new) / (np.count_nonzero(seen) + 1)
        self._updates[index] = tracks.updates
        self._vehicles[index] += np.count_nonzero(seen)
        self._results[index] += 1

    def _log_paces(self) -> Floats:
        prior = _PRIOR_RESULTS * self._vehicles.sum() / self._results.sum()
        usual = (self._vehicles + prior + 1) / (self._results + _PRIOR_RESULTS)
        paces = _EXPONENT * np.log(self._at_risk / usual + _ARRIVALS) + _NEW_SHARE * self._new
        # What a model's regions have in common over time is in that model already.
        self._sums, self._rounds = self._sums + paces, self._rounds + 1
        totals, regions = np.bincount(self._model, self._sums), np.bincount(self._model)
        paces -= totals[self._model] / regions[self._model] / self._rounds
        return np.asarray(paces - paces.sum() / len(paces))
