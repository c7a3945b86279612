"""Puts each episode's cost where RL Zoo shows its reward: in monitor files, in `enjoy`, and in training plots."""

import sys
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor, ResultsWriter, load_results
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn

from sb3_ramu.common.data.costs import CostReader


class EpisodeCosts:
    """Adds up each env's costs. Monitor cannot, since a wrapper above it may be what reports them.

    :param settings: Those of RAMUSafe.
    """

    def __init__(self, settings: Mapping[str, Any], n_envs: int) -> None:
        budget = settings.get("cost_budget")
        self._reader = CostReader(
            None if budget == "env" else budget,
            settings.get("cost_key", "cost"),
            settings.get("missing_cost"),
        )
        self.columns = [
            name if name == "cost" else f"cost_{name}" for name in self._reader.logged_names
        ]
        self._totals = np.zeros((n_envs, len(self.columns)))

    def add(
        self, env_index: int, info: Mapping[str, Any], done: bool, step: int
    ) -> dict[str, float] | None:
        """At an episode's end, it returns the totals by column."""
        self._totals[env_index] += self._reader.logged(info, step)
        if not done:
            return None
        totals = dict(zip(self.columns, self._totals[env_index].round(6).tolist(), strict=True))
        self._totals[env_index] = 0
        return totals


class WriteMonitorFiles(BaseCallback):
    """Writes the files that the envs' Monitors would, with a column for each cost."""

    def __init__(self, folder: str, env_id: str, monitor_kwargs: Mapping[str, Any]) -> None:
        super().__init__()
        self._folder = Path(folder)
        self._env_id = env_id
        self._keywords = (
            *monitor_kwargs.get("reset_keywords", ()),
            *monitor_kwargs.get("info_keywords", ()),
        )

    def _on_training_start(self) -> None:
        self._costs = EpisodeCosts(vars(self.model), self.training_env.num_envs)
        self._writers = [
            ResultsWriter(
                str(self._folder / f"{index}.{Monitor.EXT}"),
                header={"t_start": start, "env_id": self._env_id},
                extra_keys=(*self._keywords, *self._costs.columns),
            )
            for index, start in enumerate(self.training_env.get_attr("t_start"))
        ]

    def _on_step(self) -> bool:
        for index, info in enumerate(self.locals["infos"]):
            costs = self._costs.add(index, info, self.locals["dones"][index], self.num_timesteps)
            if costs is not None and "episode" in info:
                self._writers[index].write_row(info["episode"] | costs)
        return True

    def _on_training_end(self) -> None:
        for writer in self._writers:
            writer.close()


class PrintCosts(VecEnvWrapper):
    """Prints each episode's costs and, when it is closed, their means. For an env with no cost it prints nothing."""

    def __init__(self, env: VecEnv, settings: Mapping[str, Any]) -> None:
        super().__init__(env)
        self._costs = EpisodeCosts(settings, env.num_envs)
        self._episodes: list[dict[str, float]] = []
        self._n_steps = 0

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        self._n_steps += 1
        for index, info in enumerate(infos):
            costs = self._costs.add(index, info, dones[index], self._n_steps)
            if costs is not None and not np.isnan(list(costs.values())).any():
                self._episodes.append(costs)
                for name, cost in costs.items():
                    print(f"Episode {name}: {cost:.2f}")
        return observations, rewards, dones, infos

    def close(self) -> None:
        for name, costs in pd.DataFrame(self._episodes).items():
            print(f"Mean {name}: {costs.mean():.2f} +/- {costs.std(ddof=0):.2f}")
        self.venv.close()


def plot_train_with_costs(module: ModuleType) -> None:
    """Run the Zoo's `plot_train`, and then again for each cost, which it is handed as the reward."""
    pyplot = module.plt
    columns: dict[str, None] = {}

    def noting_costs(folder: str) -> pd.DataFrame:
        episodes = load_results(folder)
        columns.update(dict.fromkeys(episodes.filter(regex="^cost(_|$)").dropna(axis="columns")))
        return episodes

    with ExitStack() as patches:
        patches.enter_context(mock.patch.object(pyplot, "show"))
        with mock.patch.object(module, "load_results", noting_costs):
            module.plot_train()
        patches.enter_context(mock.patch.object(sys, "argv", [*sys.argv, "--y-axis", "reward"]))
        for column in columns:
            # Otherwise the Zoo would draw into it again.
            pyplot.gcf().set_label(pyplot.gca().get_title().lower())
            _plot_column(module, column)
    pyplot.show()


def _plot_column(module: ModuleType, column: str) -> None:
    def as_reward(folder: str) -> pd.DataFrame:
        return load_results(folder).drop(columns="r").rename(columns={column: "r"})

    with mock.patch.object(module, "load_results", as_reward):
        module.plot_train()
    label = f"Training Episodic {column.capitalize()}"
    module.plt.gca().set(title=label, ylabel=label)
    module.plt.gcf().set_label(label)
