"""Train a scheduler with Stable-Baselines3's PPO, and set it beside the planner.

    pip install "tamp-cp[rl]" stable-baselines3
    python examples/train_agent.py road.toml learned --steps 100000

The agent is saved as `learned/agent.zip`, and can then join any sweep:

    tamp sweep road.toml --vary capacity=1,2 --out learned \\
        --policy planner,examples/train_agent.py:trained:file=learned/agent.zip
"""

import argparse
from pathlib import Path

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from tamp.envs import AgentPolicy
from tamp.pipeline import sweep_key
from tamp.scheduler import PolicySpec, load_scenario


def choices(scenario):
    """Four volumes that all models cover, and the budget kept as the baselines keep it."""
    lows, highs = zip(*(g.penalty_model.volume_range_mb for g in scenario.regions), strict=True)
    volumes_mb = np.geomspace(max(lows), min(highs), 6)[1:-1]
    return {"volumes_mb": volumes_mb.clip(max(lows), min(highs)).tolist(), "keep_budget": True}


def trained(scenario, file):
    """The saved agent as a policy."""
    return AgentPolicy(scenario, PPO.load(file, device="cpu"), **choices(scenario))


def untrained(scenario):
    """The same actions drawn at random, which shows how much the environment's own rules give."""
    rng = np.random.default_rng(0)

    def draw(features, mask):
        return rng.integers(len(mask) // len(features), size=len(features))

    return AgentPolicy(scenario, draw, **choices(scenario))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scenario", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=10, help="of the evaluation")
    arguments = parser.parse_args()
    scenario = load_scenario(arguments.scenario)
    arguments.out.mkdir(parents=True, exist_ok=True)

    def make():
        return gymnasium.make("tamp.envs:Scheduling-v0", scenario=scenario, **choices(scenario))

    torch.set_num_threads(1)
    envs = VecNormalize(DummyVecEnv([make] * 16), norm_obs=False, gamma=0.9)
    # The environments start from this seed on, far from those of the evaluation.
    agent = PPO("MlpPolicy", envs, 1e-3, 128, 512, 5, gamma=0.9, seed=10**6, device="cpu")
    agent.learn(arguments.steps).save(file := arguments.out / "agent.zip")

    policies = ["planner", "tamp", "gea", untrained, PolicySpec.of(trained, file=str(file))]
    options = {"against": "planner", "seeds": arguments.seeds, "jobs": 1}
    found = sweep_key(scenario, "capacity", [scenario.capacity], policies, **options)
    print(found.protocol["assumptions"])
    print(found.results[["policy", "mean_ap", "lead", "lead_ci95"]].round(4).to_string(index=False))


if __name__ == "__main__":
    main()
