"""Wall time to a given reward within budget, beside SAC with a fixed cost penalty. Prints a line of JSON.

Usage, on one core: python -m benchmarks.time_to_reward pendulum|Swimmer auto|sb3|sbx|rltools SEED [PENALTY]
The last two need: pip install sbx-rl rltools mkl mkl-include. Without MKL, RLtools is ten times slower.

SAC is tested as it learns, and stops at the first test that it passes. "auto" plans its run, so it starts anew with twice the
steps until the policy that it returns passes. Testing is not timed. Compiling is, with torch's cache as you leave it,
except for RLtools, which compiles once for a size of plant.
"""

import importlib
import json
import os
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch as th

from benchmarks import plants
from sb3_ramu import RAMUSafe, evaluate_safety


class Task(NamedTuple):
    make: Callable[[], gym.Env]
    budget: float
    reward: float
    first_steps: int  # of "auto". SAC is tested four times in as many
    most_steps: int
    episodes: int


TASKS = {
    "pendulum": Task(plants.pendulum, 2, -200, 4000, 16_000, 20),
    "Swimmer": Task(lambda: gym.make("velocity/Swimmer-v0"), 25, 20, 8000, 16_000, 3),
}


class Penalty(gym.Wrapper):
    def __init__(self, env: gym.Env, price: float) -> None:
        super().__init__(env)
        self.price = price

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return observation, reward - self.price * info["cost"], terminated, truncated, info


class RLtoolsSAC:
    """With its own defaults, behind as much of SB3's interface as is used here."""

    def __init__(self, task: Task, price: float, seed: int) -> None:
        os.environ["RL_TOOLS_IGNORE_TORCH_WARNING"] = "1"
        self._space, self.num_timesteps = task.make().action_space, 0

        def make() -> gym.Env:
            (env := gym.wrappers.RescaleAction(Penalty(task.make(), price), -1, 1)).reset(seed=seed)
            return env

        self._sac = importlib.import_module("rltools").SAC(
            make, STEP_LIMIT=task.most_steps, enable_evaluation=False
        )
        self._state = self._sac.State(seed)

    def learn(self, steps: int, reset_num_timesteps: bool) -> "RLtoolsSAC":
        for _ in range(steps):
            self._state.step()
        self.num_timesteps += steps
        return self

    def __deepcopy__(self, _: Any) -> "RLtoolsSAC":
        return self  # it keeps nothing through an episode

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        return (
            self._space.low
            + (self._space.high - self._space.low) * (self._state.action(observation) + 1) / 2
        )


def passes(model: Any, task: Task) -> bool:
    """With mean actions, on the same episodes for every method."""
    result = evaluate_safety(
        model, task.make(), task.episodes, deterministic=True, seed=1000, cost_budget=task.budget
    )
    return result.mean_reward >= task.reward and result.within_budget


def sac_of(method: str, task: Task, price: float, seed: int) -> Any:
    if method == "rltools":
        return RLtoolsSAC(task, price, seed)
    library = importlib.import_module({"sb3": "stable_baselines3", "sbx": "sbx"}[method])
    return library.SAC("MlpPolicy", Penalty(task.make(), price), learning_rate=1e-3, seed=seed)


def run(task: Task, method: str, seed: int, price: float) -> dict[str, Any]:
    """For "auto", `seconds` includes the runs that failed."""
    steps, seconds, model, passed = 0, 0.0, None, False
    if method != "auto":
        sac_of(method, task, price, seed)  # imports the library, and compiles RLtools
    while not passed and steps < task.most_steps:
        start = time.perf_counter()
        if method == "auto":
            steps = 2 * steps or task.first_steps
            model = RAMUSafe(
                "MlpPolicy", task.make(), cost_budget=task.budget, preset="auto", seed=seed
            ).learn(steps)
        else:
            model = model or sac_of(method, task, price, seed)
            steps = model.learn(task.first_steps // 4, reset_num_timesteps=False).num_timesteps
        seconds += time.perf_counter() - start
        passed = passes(model, task)
    return {"passed": passed, "steps": steps, "seconds": round(seconds, 1)}


if __name__ == "__main__":
    th.set_num_threads(1)
    name, method, seed, price = (
        *sys.argv[1:3],
        int(sys.argv[3]),
        float(sys.argv[4]) if len(sys.argv) > 4 else 0.0,
    )
    print(
        json.dumps(
            {"task": name, "method": method, "seed": seed, "penalty": price}
            | run(TASKS[name], method, seed, price)
        )
    )
