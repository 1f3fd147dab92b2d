"""Scheduling as a Gymnasium environment, and a trained agent as a policy. Needs `tamp-cp[rl]`."""

import inspect
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike, NDArray
from typing_extensions import override

from tamp._arrays import Bools, Ints
from tamp._errors import InputError
from tamp.pipeline.replaying.replayer import Replayer, open_recordings
from tamp.pipeline.settings import ReplaySettings
from tamp.scheduler import Decision, Observation, Policy, Scenario, Simulation
from tamp.scheduler.region import regions_of
from tamp.scheduler.scenario import under_settings

__all__ = ["AgentPolicy", "SchedulingEnv"]

_Features = NDArray[np.float32]
_HALF_S = 0.2  # a time t is shown as t / (t + 0.2 s)
_OWN_SEEDS = (2**32, 2**40)  # so that training never meets the seeds of an evaluation


class _Spaces:
    """Observations as features and actions as decisions, for the environment and its agents."""

    def __init__(
        self, scenario: Scenario, volumes_mb: Sequence[float] | None, keep_budget: bool, scene: bool
    ) -> None:
        self._scenario, self._keep_budget, self._scene = scenario, keep_budget, scene
        regions = regions_of(scenario)
        if volumes_mb is not None and not len(volumes_mb):
            raise InputError("volumes_mb: give one or more, or None for the scenario's candidates")
        choices = [
            region.volumes_mb if volumes_mb is None else [*map(region.fixed_volume_mb, volumes_mb)]
            for region in regions
        ]
        for region, volumes in zip(regions, choices, strict=True):
            for volume_mb in volumes:
                region.check_volume(volume_mb)
        self.volumes_mb = np.array(choices, np.float64)
        self._budget_mb = np.array([region.budget_mb for region in regions])
        rates_mbps = [region.channel.typical_rate_mbps(region) for region in regions]
        self._typical_mbps = np.array(rates_mbps)
        self.actions = gymnasium.spaces.MultiDiscrete([len(choices[0]) + 1] * len(regions))
        self.features = gymnasium.spaces.Box(0, 1, (len(regions), 14 if scene else 11), np.float32)

    def ready(self, seen: Observation) -> Bools:
        """(regions,) which may start a task, given a place."""
        states: Any = seen.states
        ready = (states.sending_mb == 0) & (states.scan_age_slots < states.aoi_slots)
        within = states.sent_mb <= self._budget_mb * seen.slot
        return np.asarray(ready & within if self._keep_budget else ready)

    def encode(self, seen: Observation) -> _Features:
        """(regions, features) in 0..1; see docs/learning.md."""
        states: Any = seen.states
        busy, largest_mb = states.sending_mb > 0, self.volumes_mb.max(axis=1)
        half_slots = 1000 * _HALF_S / self._scenario.slot_ms
        free = np.full(len(busy), seen.free_places / self._scenario.capacity)
        slots = (states.aoi_slots, states.scan_age_slots, busy * (seen.slot - states.start_slot))
        rates_mbps = (states.rate_mbps, states.previous_rate_mbps)
        volumes_mb = (states.shown_mb, states.sending_mb, states.queue_mb)
        columns = [self.ready(seen), busy, free, *_bounded(np.array(slots) / half_slots)]
        columns += [*_bounded(rates_mbps / self._typical_mbps), *_bounded(volumes_mb / largest_mb)]
        if self._scene:
            if seen.tracks is None:
                raise InputError("the agent looks at the scene; give recordings to replay")
            columns += [*np.array([_of_tracks(seen.tracks(index)) for index in range(len(busy))]).T]
        return np.stack(columns, axis=1).astype(np.float32)

    def mask(self, seen: Observation) -> Bools:
        """(regions × choices,) as sb3-contrib's MaskablePPO takes it. Waiting is always allowed."""
        allowed = np.ones((len(self.volumes_mb), self.volumes_mb.shape[1] + 1), bool)
        allowed[:, 1:] = (self.ready(seen) & (seen.free_places > 0))[:, None]
        return allowed.ravel()

    def decode(self, action: ArrayLike, seen: Observation) -> list[Decision]:
        """Masked choices wait. If more regions ask than there are places, the oldest get them."""
        assert seen.states is not None
        choices = np.asarray(action)
        if not self.actions.contains(choices):
            raise InputError(f"the action {choices.tolist()} is not in {self.actions}")
        asking = np.flatnonzero(self.ready(seen) & (choices > 0))
        served = asking[np.argsort(-seen.states.aoi_slots[asking], kind="stable")]
        served, share = served[: seen.free_places], 1 / self._scenario.capacity
        volumes_mb = self.volumes_mb[served, choices[served] - 1]
        return [
            Decision(region=index, volume_mb=volume_mb, bandwidth_share=share)
            for index, volume_mb in zip(served.tolist(), volumes_mb.tolist(), strict=True)
        ]


def _bounded(ratio: Any) -> Any:
    return ratio / (1 + ratio)


def _of_tracks(tracks: Any) -> tuple[float, float, float]:
    """How many there are, their mean speed, and the share that has probably slipped off."""
    if not (count := len(tracks.scores)):
        return 0.0, 0.0, 0.0
    speed_m_s = np.hypot(*tracks.velocity_m_s.T).mean()
    return _bounded(count / 10), _bounded(speed_m_s / 10), 1 - tracks.overlap_chance.mean()


class SchedulingEnv(gymnasium.Env[_Features, Ints]):
    """One step is one slot, and its reward is the regions' mean AP by their models.

    An action has a number for each region: 0 to wait, or k to send the k-th of its `volumes_mb`.
    The last step's info has the episode's `mean_ap`. On recordings it also has `streaming_ap`, and
    the last reward makes up the difference, so that the mean reward is the AP that was delivered.

    Args:
        scenario: The system, or its TOML file.
        volumes_mb: What a region can send; by default the scenario's candidates.
        keep_budget: Mask a region that has sent more than its budget so far, as baselines do.
        runs: One or more run folders, to play on the closed-loop replay.
        detections: In place of runs, a CSV file of any detector's boxes.
        truth: The CSV file of ground truth that goes with `detections`.
        render_mode: There is none; Gymnasium's tools pass it.
        **options: Fields of `ReplaySettings`, like `scan_rate_hz` and `compensate`.

    Example:
        >>> env = gymnasium.make("tamp.envs:Scheduling-v0", scenario="road.toml")
        >>> features, info = env.reset(seed=0)
        >>> features, reward, _, ended, info = env.step(env.action_space.sample())
    """

    def __init__(
        self,
        scenario: Scenario | str | Path,
        *,
        volumes_mb: Sequence[float] | None = None,
        keep_budget: bool = False,
        runs: Any = (),
        detections: str | Path | None = None,
        truth: str | Path | None = None,
        render_mode: None = None,
        **options: Any,
    ) -> None:
        settings, self._replayer = ReplaySettings(**options), None
        self.scenario = under_settings(scenario, settings)
        if runs or detections or truth:
            recorded = open_recordings(runs, detections, truth, settings)
            self._replayer = Replayer(recorded, settings)
            self.scenario = self._replayer.on_real_bytes(self.scenario)
        elif settings.compensate != "none":
            raise InputError("compensate: is for a replay; give runs, or detections and truth")
        self._spaces = _Spaces(self.scenario, volumes_mb, keep_budget, bool(self._replayer))
        self.action_space, self.observation_space = self._spaces.actions, self._spaces.features

    @override
    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[_Features, dict[str, Any]]:
        """Begin a run. A seed gives the same luck as it does in `simulate` and `replay`."""
        super().reset(seed=seed)
        seed = int(self.np_random.integers(*_OWN_SEEDS)) if seed is None else seed
        start = self._replayer.start if self._replayer else Simulation
        self._run: Any = start(self.scenario, seed)
        return self._observe()

    @override
    def step(self, action: Ints) -> tuple[_Features, float, bool, bool, dict[str, Any]]:
        """Play one slot. The run is truncated after the scenario's `slots`."""
        reward = float(self._run.ap.mean())
        self._run.step(self._spaces.decode(action, self.observation))
        features, info = self._observe()
        if self._run.done:
            tally = self._run.tally()
            info["mean_ap"] = float((tally.earned_ap / self.scenario.slots).mean())
            if self._replayer:
                scores = self._replayer.score(self.scenario, self._run.seed, tally.schedule)
                info["streaming_ap"] = float(np.nanmean([region.ap for region in scores]))
                reward += self.scenario.slots * (info["streaming_ap"] - info["mean_ap"])
        return features, reward, False, self._run.done, info

    def action_masks(self) -> Bools:
        """(regions × choices,) which choices have an effect now; also `info["action_mask"]`."""
        return self._spaces.mask(self.observation)

    def action_of(self, decisions: Iterable[Decision]) -> Ints:
        """The action that takes a policy's decisions.

        Args:
            decisions: From `policy.decide(env.observation)`.

        Returns:
            (regions,).
        """
        action = np.zeros(self.scenario.region_count, np.int64)
        for decision in decisions:
            same = np.flatnonzero(self._spaces.volumes_mb[decision.region] == decision.volume_mb)
            if not len(same):
                raise InputError(f"no action sends {decision.volume_mb:g} Mb; add it to volumes_mb")
            action[decision.region] = same[0] + 1
        return action

    def _observe(self) -> tuple[_Features, dict[str, Any]]:
        self.observation: Observation = self._run.observe()
        return self._spaces.encode(self.observation), {"action_mask": self.action_masks()}


class AgentPolicy(Policy):
    """An agent of `SchedulingEnv` as a policy for `simulate`, `replay` and `sweep_key`.

    Args:
        scenario: The system.
        agent: A model with Stable-Baselines3's `predict`, or a function of features and mask.
        volumes_mb: As in the environment that trained it.
        keep_budget: Likewise.
        sees_scene: True if that environment had recordings.

    Example:
        >>> def trained(scenario):
        ...     return AgentPolicy(scenario, PPO.load("agent.zip"), volumes_mb=[2, 8])
    """

    def __init__(
        self,
        scenario: Scenario,
        agent: Any,
        *,
        volumes_mb: Sequence[float] | None = None,
        keep_budget: bool = False,
        sees_scene: bool = False,
    ) -> None:
        self.sees_scene, self._agent = sees_scene, agent
        self._spaces = _Spaces(scenario, volumes_mb, keep_budget, sees_scene)
        spaces = {"action_space": self._spaces.actions, "observation_space": self._spaces.features}
        for name, space in spaces.items():
            if getattr(agent, name, space) != space:
                raise InputError(
                    f"the agent's {name} is {getattr(agent, name)}, not {space}; give the regions, "
                    "volumes_mb and sees_scene that it was trained with"
                )
        self._predict = predict = getattr(agent, "predict", None)
        self._masked = predict and "action_masks" in inspect.signature(predict).parameters

    @override
    def decide(self, observation: Observation, /) -> list[Decision]:
        """The agent's most likely action."""
        features, mask = self._spaces.encode(observation), self._spaces.mask(observation)
        if not self._predict:
            return self._spaces.decode(self._agent(features, mask), observation)
        masks = {"action_masks": mask} if self._masked else {}
        action, _ = self._predict(features, deterministic=True, **masks)
        return self._spaces.decode(action, observation)


gymnasium.register("Scheduling-v0", entry_point="tamp.envs:SchedulingEnv")
