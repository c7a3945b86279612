"""Shares the time among the stages. It counts steps and not seconds, so that the same plan gives the same result."""

from dataclasses import dataclass

import numpy as np

from sb3_ramu.auto.choices import ROLLOUT_UPDATES, SMALL, Size
from sb3_ramu.design.problem import Problem
from sb3_ramu.evaluation.sweeps import DEFAULT_DRAWS

# Seconds on an ordinary core: what the runner and training each add to a step, and one update of a small plant.
RUNNER_TIME, TRAINING_TIME, UPDATE_TIME = 20e-6, 40e-6, 1.6e-3
UNCOPIED_FACTOR = 6  # on the first two, where episodes run one at a time
START_TIME, COMPILE_TIME = 25.0, 18.0  # of importing and compiling; of the second alone, which a copy does not wait for
VERIFIED_EPISODES, MARGIN_EPISODES = 125, 60  # at each point, as a rule
LEAST_SHARE = 0.4  # of the time, that is left for designing however long verifying takes
LEARN_SHARE, CHOOSE_SHARE, UPDATE_SHARE = 0.55, 0.12, 0.6  # the last is of learning
LEAST_STEPS, MOST_STEPS, MOST_ENVS, EPISODES_PER_ENV = 2000, 500_000, 16, 25
MOST_COPIED_STEPS, COPY_SHARE, COPY_UPDATES = 40_000, 0.1, (4000, 12_000)  # the share is for each of running and fitting


@dataclass(frozen=True)
class Plan:
    """
    :param refined_episodes: That the search may run: after learning, and after copying.
    :param chosen_episodes: On which each candidate is scored.
    """

    steps: int
    n_envs: int
    n_updates: int
    copied_episodes: int
    copy_updates: int
    refined_episodes: tuple[int, int]
    chosen_episodes: int

    @classmethod
    def of(cls, problem: Problem, size: Size, seconds: float, step_time: float) -> "Plan":
        """Two candidates are made at once, one on each core, and then both cores verify."""
        factor = 1 if problem.width > 1 else UNCOPIED_FACTOR
        episode = problem.length * (step_time + factor * RUNNER_TIME)
        judged = np.prod([len(values) for values in problem.conditions.values]) if len(problem.uncertainty) < 3 else 0
        checked = (
            max(judged, len(problem.points)) * VERIFIED_EPISODES + DEFAULT_DRAWS + 2 * len(problem.points) * MARGIN_EPISODES
        )
        verifying = checked * episode * (1 + (problem.baseline is not None)) / 2
        left = max(seconds - START_TIME - verifying, LEAST_SHARE * seconds)

        update = UPDATE_TIME * (size.width / SMALL.width) ** 1.5
        n_updates = min(UPDATE_SHARE * LEARN_SHARE * left / update, size.n_updates)
        steps = (LEARN_SHARE * left - n_updates * update) / (step_time + factor * TRAINING_TIME)
        steps = int(round(np.clip(steps, LEAST_STEPS, MOST_STEPS), -3))
        n_envs = int(np.clip(steps / problem.length / EPISODES_PER_ENV, 1, min(MOST_ENVS, problem.width)))
        n_updates = int(max(min(n_updates, size.most_updates_per_step * (1 - size.validation_share) * steps), ROLLOUT_UPDATES))
        learning = n_updates * update + steps * (step_time + factor * TRAINING_TIME)

        copied = int(np.clip(COPY_SHARE * left / episode, 8, max(MOST_COPIED_STEPS / problem.length, 32)))
        copy_updates = int(np.clip(COPY_SHARE * left / update, *COPY_UPDATES))
        copying = copied * episode + copy_updates * update - COMPILE_TIME
        rests = ((1 - CHOOSE_SHARE) * left - spent for spent in (learning, copying))
        first, second = (int(max(rest, 0) / episode) for rest in rests)
        chosen = int(max(CHOOSE_SHARE * left / episode, 2 * len(problem.points)))
        return cls(steps, n_envs, n_updates, copied, copy_updates, (first, second), chosen)

    def learner_settings(self, size: Size) -> dict[str, int]:
        steps_per_update = (1 - size.validation_share) * self.steps / self.n_updates
        rollout = max(round(ROLLOUT_UPDATES * steps_per_update / self.n_envs), 1)
        return {"n_envs": self.n_envs, "train_freq": rollout, "gradient_steps": ROLLOUT_UPDATES, "buffer_size": self.steps}
