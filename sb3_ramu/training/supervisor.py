"""Runs a `learn()` of `preset="auto"`: its schedules, the faults in its episodes, and the trial that ends it."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch as th

from sb3_ramu.core.faults import with_fault
from sb3_ramu.core.primitives import standardize
from sb3_ramu.data.experience import Episode
from sb3_ramu.policies import Actor, RAMUPolicy
from sb3_ramu.training.presets import SMALL_PLANT
from sb3_ramu.training.selection import Snapshot, final_choice, next_to_try
from sb3_ramu.training.settings import Settings
from sb3_ramu.training.steering import Steering

N_SNAPSHOTS = 25
# The trial takes the first share of a run, or up to the second to hold this many episodes per env.
TRIAL_SHARES, TRIAL_EPISODES = (0.1, 0.25), 4
LOG_NOISE = (-1.0, -3.0)  # of the actions' standard deviation, at the start and the end
LEAST_NOISE = 0.01  # with less, the critics lose track of what actions do
# A large plant has poor habits to settle into, such as walking on its knees. If no mistake ends an episode, it roams first:
# with more noise, and with a looser budget.
ROAMING_SHARE, ROAMING_LOG_NOISE = 0.65, (-0.5, -1.2)
ROAMING_BUDGET, LOOSE_SHARE = 6.0, 0.55  # the budget is so many times larger for that share of the roaming, then shrinks
TIGHTENING_STEPS = 25_000  # that budget is the true one for at least so long, since the price of cost rises slowly
# Faults hardly move such a plant's cost, though a wrong parameter does. So after roaming it keeps a margin that grows with ε.
MARGIN_PER_SCALE = 10.0
FINAL_RATE_SHARE = 0.05  # of the learning rate, which falls over the second half
FAULT_STEPS = 250  # a fault lasts this long, or until its episode ends
# After a warm start: how much it dares at first, and the share of the budget that it aims at.
WARM_BOLDNESS, WARM_AIM = 0.2, 0.1
# The actor then creeps toward a limit that the log may not show. Its share of the learning rate grows from the first figure to
# 1 over that share of the run, and is multiplied by the last once a cost has been seen, so that it can back off.
CREEP_RATE, CREEP_SHARE, RETREAT_BOOST = 1e-3, 0.6, 10


class Supervisor:
    def __init__(self, policy: RAMUPolicy) -> None:
        self._policy, self.steering = policy, Steering(policy.n_costs)
        self._actors: dict[int, Actor] = {}
        self.start = self.end = self.step = self.steered_to = 0
        self.trial_start: int | None = None
        self.longest_episode, self.fault_size = 0, 0.0
        self.is_warm = self.creeps = self.has_terminated = False
        self.snapshots: list[Snapshot] = []
        self.since_snapshot: list[np.ndarray] = []
        self.step_costs: list[np.ndarray] = []
        # For each env: its fault, that fault's age, and which snapshot its episode tries.
        self.faults, self.ages = np.zeros((0, 0), np.float32), np.zeros(0, int)
        self.trying: dict[int, int] = {}
        self._chosen: Snapshot | None = None

    def begin(self, step: int, end: int, n_envs: int, new_episodes: bool) -> None:
        """Plan a run up to `end`. If that is the plan of a run that was cut short at this step, go on with it."""
        self._chosen = None
        if (step, end) != (self.step, self.end) or not step:
            self.start, self.end, self.step, self.steered_to, self.trial_start = step, end, step, step, None
            self.snapshots, self.since_snapshot, self._actors = [], [], {}
            self.creeps = self.is_warm and not self.steering.window
        if new_episodes or len(self.faults) != n_envs:
            self.faults = np.zeros((n_envs, 1 + self._policy.actor.function.n_actions), np.float32)
            self.ages, self.trying = np.zeros(n_envs, int), {}

    def start_warm(self) -> None:
        self.is_warm, self.steering.boldness, self.steering.lowest_aim = True, WARM_BOLDNESS, WARM_AIM

    @property
    def is_running(self) -> bool:
        return self.step < self.end

    @property
    def is_training(self) -> bool:
        return self.is_running and self.trial_start is None

    @property
    def chosen(self) -> Snapshot | None:
        """What the last run returned, if it ran to its end."""
        return self._chosen

    @property
    def training_end(self) -> float:
        steps, wanted = self.end - self.start, TRIAL_EPISODES * self.longest_episode * len(self.faults)
        trial = min(max(TRIAL_SHARES[0] * steps, wanted), TRIAL_SHARES[1] * steps)
        return self.end - trial * (trial >= self.longest_episode * len(self.faults) > 0)  # one that holds no episode is no use

    def act(self, features: np.ndarray) -> np.ndarray:
        """From the actor's slow copy, which jitters less, with each env's fault; in the trial, from the snapshots."""
        policy = self._policy
        actions = policy.sample_actions(policy.actor_target, features)
        if not policy.actions.is_discrete:
            actions = with_fault(actions, self.faults, self.fault_size)
        for row, index in self.trying.items():
            snapshot = self.snapshots[index]
            if index not in self._actors:
                self._actors[index] = Actor(policy.actor.function, th.from_numpy(snapshot.weights.copy()))
            states = standardize(features[row : row + 1], snapshot.observation_mean, snapshot.observation_std)
            actions[row] = self._actors[index].sample(states)[0]
        return actions

    def observe(self, settings: Settings, signals: np.ndarray, finished: dict[int, Episode], step: int) -> None:
        """Account for one step of every env, and for the episodes that it finished, by env."""
        self.step, self.ages = step, self.ages + 1
        if self.trial_start is None:
            self.step_costs.append(signals[:, 1 : 1 + self._policy.n_costs])
        for row, episode in finished.items():
            self.longest_episode = max(self.longest_episode, episode.length)
            self.has_terminated |= episode.terminated
            if row in self.trying:
                self.snapshots[self.trying.pop(row)].trial.append(episode.totals)
            elif self.trial_start is None:
                self.steering.add_episode(episode.length, episode.totals[1 : 1 + self._policy.n_costs])
                self.since_snapshot.append(episode.totals)
        if finished:
            self._after_episodes(settings, list(finished))
        for row in {*finished, *np.flatnonzero(self.ages >= FAULT_STEPS).tolist()}:
            self.faults[row], self.ages[row] = np.random.uniform(-1, 1, self.faults.shape[1]), 0

    def _after_episodes(self, settings: Settings, rows: list[int]) -> None:
        if self.trial_start is None:
            last = self.snapshots[-1].step if self.snapshots else self.start
            if self.training_end <= self.step < self.end:
                self.trial_start = self.step
                self._take_snapshot()
            elif self.step - last >= (self.end - self.start) / N_SNAPSHOTS and len(self.since_snapshot) > 1:
                self._take_snapshot()
        if self.trial_start is not None:
            chosen = next_to_try(self.snapshots, _budgets(settings))
            self.trying |= dict.fromkeys(rows, [snapshot is chosen for snapshot in self.snapshots].index(True))

    def _take_snapshot(self) -> None:
        policy, episodes = self._policy, self.since_snapshot
        if len(episodes) < 2 and self.snapshots:
            episodes = self.snapshots[-1].training[-2:] + episodes
        tensors = (policy.actor_target.weights, policy.observation_mean, policy.observation_std)
        weights, mean, std = (tensor.detach().cpu().numpy().copy() for tensor in tensors)
        self.snapshots.append(Snapshot(self.step, weights, mean, std, episodes))
        self.since_snapshot = []

    def controls(self, settings: Settings, learning_rate: float, decays: bool) -> dict[str, Any]:
        """Steer by what has been measured since the last call, and return the entries of the update's state that follow."""
        steering = self.steering
        progress = min((self.step - self.start) / max(self.training_end - self.start, 1), 1)
        log_noise, allowance = self._exploration(progress)
        if allowance > 1 and not steering.step_totals[0].any():
            steering.start_cheap(allowance * _budgets(settings))
        if self.step_costs:
            steering.add_steps(np.concatenate(self.step_costs))
        is_settling = allowance == 1 and self._is_large_and_unfailing
        steering.margin = MARGIN_PER_SCALE * float(np.max(settings.perturbation_scale)) * is_settling
        steering.advance(self.step - self.steered_to, allowance * _budgets(settings), is_wary=self.is_warm)
        self.step_costs, self.steered_to = [], self.step
        if decays:
            learning_rate *= min(1, FINAL_RATE_SHARE + 2 * (1 - FINAL_RATE_SHARE) * (1 - progress))
        # After a warm start the env may be the real plant, so only the networks meet faults.
        full_size = 2 * float(np.max(settings.perturbation_scale))
        self.fault_size = 0.0 if self.is_warm else full_size * steering.fault_share
        creep = CREEP_RATE ** (1 - progress / CREEP_SHARE) * (RETREAT_BOOST if steering.step_totals[2].any() else 1)
        controls = {
            "learning_rate": learning_rate,
            "actor_learning_rate": learning_rate * (min(creep, 1) if self.creeps else 1),
            "noise": max(math.exp(log_noise) * steering.boldness, LEAST_NOISE),
            "fault_size": full_size if self.is_warm else self.fault_size,
            "stillness": float(steering.keeps_still),
        }
        return controls | ({"rule_memory": steering.multipliers[None]} if settings.constraint_rule == "measured" else {})

    @property
    def _is_large_and_unfailing(self) -> bool:
        size = len(self._policy.observation_mean) + self._policy.actor.function.n_actions
        return size > SMALL_PLANT and not self.has_terminated

    def _exploration(self, progress: float) -> tuple[float, float]:
        """The log of the actions' noise, and the multiple of the budget to steer by."""
        policy, steps = self._policy, self.training_end - self.start
        until = min(ROAMING_SHARE, 1 - TIGHTENING_STEPS / max(steps, 1))
        if not self._is_large_and_unfailing or until <= 0 or self.is_warm or policy.actions.is_discrete:
            return float(np.interp(progress, (0, 1), LOG_NOISE)), 1.0
        log_noise = np.interp(progress, (0, until, 1), (*ROAMING_LOG_NOISE, LOG_NOISE[1]))
        return float(log_noise), ROAMING_BUDGET ** float(np.interp(progress / until, (LOOSE_SHARE, 1), (1, 0)))

    def finish(self, settings: Settings) -> None:
        """Give the policy the snapshot that has earned it."""
        if self.trial_start is None:
            self._take_snapshot()
        policy, chosen = self._policy, final_choice(self.snapshots, _budgets(settings))
        for tensor, array in (
            *((policy.actor.weights, chosen.weights), (policy.actor_target.weights, chosen.weights)),
            *((policy.observation_mean, chosen.observation_mean), (policy.observation_std, chosen.observation_std)),
        ):
            tensor.copy_(th.from_numpy(array.copy()))
        self.snapshots, self.trying, self._actors, self.trial_start, self.end = [], {}, {}, None, self.step
        self._chosen = chosen

    def get_state(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return state | {"steering": self.steering.get_state(), "snapshots": [asdict(snapshot) for snapshot in self.snapshots]}

    def set_state(self, state: dict[str, Any]) -> None:
        self.steering.set_state(state["steering"])
        vars(self).update(state, steering=self.steering, snapshots=[Snapshot(**snapshot) for snapshot in state["snapshots"]])


def _budgets(settings: Settings) -> np.ndarray:
    return np.array(list(settings.budgets.values()))
