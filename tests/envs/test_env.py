"""The Gymnasium environment, and agents as policies."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest

from tamp import InputError
from tamp.pipeline import replay
from tamp.pipeline.sweeping import sweep_key
from tamp.scheduler import make_policy, simulate
from tests.replay.inputs import DRIVING, PARKED, write_boxes, write_scenario
from tests.scheduler.systems import fixed_mb, town

gymnasium = pytest.importorskip("gymnasium")
check_env = pytest.importorskip("gymnasium.utils.env_checker").check_env
AgentPolicy = pytest.importorskip("tamp.envs").AgentPolicy
pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

TOWN = town(slots=150, volumes=3)


def make(scenario=TOWN, **options):
    return gymnasium.make("tamp.envs:Scheduling-v0", scenario=scenario, **options)


def episode(env, seed, act):
    """The mean reward, and the last info."""
    (features, info), rewards, ended = env.reset(seed=seed), [], False
    while not ended:
        features, reward, _, ended, info = env.step(act(features, info["action_mask"]))
        assert features in env.observation_space
        rewards.append(reward)
    return np.mean(rewards), info


def driven(env, name, seed, volume_mb):
    inner = env.unwrapped
    policy = make_policy(name, inner.scenario, volume_mb=volume_mb)
    return episode(env, seed, lambda *_: inner.action_of(policy.decide(inner.observation)))


@pytest.fixture
def recorded(tmp_path):
    system = write_scenario(tmp_path, count=3, slots=200, task_ms=[20, 20], more="volumes = 2")
    return {"scenario": system, "compensate": "kalman", **write_boxes(tmp_path, [PARKED, DRIVING])}


def test_it_passes_gymnasiums_checks_on_models_and_on_recordings(recorded):
    for env in (make(), make(**recorded)):
        with warnings.catch_warnings(action="error"):
            check_env(env.unwrapped)


@pytest.mark.parametrize("scan_rate_hz", [None, 10])
@pytest.mark.parametrize("name", ["planner", "tamp", "gea", "max-weight"])
def test_a_policys_decisions_give_its_ap(name, scan_rate_hz):
    volume_mb, options = fixed_mb(name), {"scan_rate_hz": scan_rate_hz}
    env = make(volumes_mb=volume_mb and [1.0, volume_mb], **options)
    reward, info = driven(env, name, 7, volume_mb)
    result = simulate(TOWN, name, volume_mb=volume_mb, seeds=1, first_seed=7, **options)
    assert (reward, info["mean_ap"]) == pytest.approx((result.mean_ap,) * 2, abs=1e-12)


def test_on_recordings_they_give_its_streaming_ap(recorded):
    reward, info = driven(make(**recorded), "tamp", 3, None)
    result = replay(policy="tamp", seeds=1, first_seed=3, **recorded)
    assert (reward, info["streaming_ap"]) == pytest.approx((result.streaming_ap,) * 2, abs=1e-12)
    assert info["mean_ap"] == pytest.approx(result.simulated.mean_ap)


def test_busy_regions_are_shown_and_masked_and_places_are_not_exceeded():
    env, count = make(TOWN.replace(extraction_ms=50), volumes_mb=[2, 8]), TOWN.region_count
    assert env.reset(seed=0)[1]["action_mask"].all()
    features, *_, info = env.step(np.array([0] * (count - 1) + [2]))
    assert features[:, 1].tolist() == [0] * (count - 1) + [1] and features[-1, 9] == 0.5
    assert info["action_mask"].reshape(count, 3).sum(axis=1).tolist() == [3] * (count - 1) + [1]
    features, *_ = env.step(np.ones(count, int))
    assert features[:, 1].sum() == TOWN.capacity < count
    assert env.unwrapped.action_masks().sum() == count
    with pytest.raises(InputError, match="is not in MultiDiscrete"):
        env.step(np.full(count, 3))


def greedy(features, mask):
    return np.where(features[:, 6] > 0.45, 2, 1)


def test_an_agent_gets_in_a_sweep_what_it_got_in_the_environment(recorded):
    for given, column in (({"scenario": TOWN}, "mean_ap"), (recorded, "streaming_ap")):
        options = {"volumes_mb": [2, 8], "keep_budget": True}
        reward, _ = episode(make(**given, **options), 0, greedy)

        def agent(scenario, scene=given is recorded, options=options):
            return AgentPolicy(scenario, greedy, sees_scene=scene, **options)

        found = sweep_key(key="v", values=[0], policies=[agent], seeds=1, jobs=1, **given)
        assert found.results[column][0] == pytest.approx(reward)
        assert found.results["regions_over_budget"][0] == 0


def test_an_agent_of_another_environment_is_refused():
    trained = make(volumes_mb=[2, 8]).unwrapped  # has the two spaces, as a model does
    with pytest.raises(InputError, match="the agent's action_space"):
        AgentPolicy(TOWN, trained)
    with pytest.raises(InputError, match="looks at the scene"):
        sweep_key(TOWN, "v", [0], [lambda scenario: AgentPolicy(scenario, greedy, sees_scene=True)])


@pytest.mark.exhaustive
def test_the_example_trains_an_agent_that_the_command_can_sweep(cli, tmp_path, monkeypatch, capsys):
    pytest.importorskip("stable_baselines3")
    example, road = (
        Path(__file__).parents[2] / "examples" / "train_agent.py",
        tmp_path / "road.toml",
    )
    TOWN.write(road)
    monkeypatch.setattr("sys.argv", ["", str(road), str(tmp_path), "--steps", "1", "--seeds", "2"])
    runpy.run_path(str(example), run_name="__main__")
    printed_ap = capsys.readouterr().out.splitlines()[-1].split()[1]
    policy = f"{example}:trained:file={tmp_path / 'agent.zip'}"
    options = ("--policy", policy, "--seeds", 2, "--jobs", 1, "--out", tmp_path)
    assert printed_ap in cli("sweep", road, "--vary", f"capacity={TOWN.capacity}", *options).out
