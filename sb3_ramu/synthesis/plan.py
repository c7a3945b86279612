"""Shares `seconds` among the stages.

It prices work as on a reference machine, and measures no time. So the same arguments give the same plan.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from gymnasium import spaces

from sb3_ramu.auto.choices import ROLLOUT_UPDATES, SMALL, size_of
from sb3_ramu.common.training.compilation import COMPILE_SECONDS
from sb3_ramu.evaluation.sweeps import DEFAULT_DRAWS
from sb3_ramu.evaluation.verdicts.evidence import DEFAULT_MAX_EPISODES
from sb3_ramu.plant.conditions import VALUES_PER_RANGE, stated_values
from sb3_ramu.synthesis.problem import Problem

# Seconds on the reference machine.
STARTING_TIME = 4.0  # probing, exporting and compiling the C
RUNNER_TIME = 10e-6  # that the runner adds to a step of an episode
EPISODE_TIME = 250e-6  # that it adds to an episode
BATCH_TIME = 200e-6  # that it adds to a step of all the episodes that run side by side
IMITATION_COMPILE_TIME = 1.5
IMITATION_TIME = 1.2e-3  # an update
MODEL_COMPILE_TIME = 15.0
FIT_TIME = 5e-3
IMAGINED_STEP_TIME = 60e-6  # of a whole batch
IMAGINED_ROW_TIME = 2.7e-6
AUTO_STEP_TIME = 40e-6
EAGER_UPDATE_TIME = 8e-3  # of `auto`
COMPILED_UPDATE_TIME = 1e-3

VERIFIED_EPISODES = 165  # at a plant, as a rule
SEARCHED_EPISODES = 120  # for each of three parameters or more
MARGIN_RUNS = 22  # on each plant, for each seed
VERIFYING_SPEEDUP = 1.3  # between one core and two
MOST_VERIFYING_SHARE = 0.3  # of the time. Beyond it, fewer plants are judged
PROVING_SHARE = 0.12  # of the time, for a plant whose verdict is slow to come
MOST_OVERTIME = 0.18  # of the time, to find a safe law
# A run may need neither of those two, or both. So half of them is kept back.
RESERVED_SHARE = (PROVING_SHARE + MOST_OVERTIME) / 2
MOST_EPISODES = (DEFAULT_MAX_EPISODES, 5000)  # at one plant, however little or much time there is
LEAST_DESIGN_SHARE = 0.5  # of the time, however long verifying takes

N_ROUNDS = 8  # of fitting, descending and collecting
LEAST_ROUNDS = 4
MOST_ROUNDS = 20
LEAST_ROUND_TIME = 0.5
# The time that the start and the last step to the budget take, in rounds.
STARTING_ROUNDS = 1.5
FINISHING_ROUNDS = 2.5
LINEAR_ROUNDS = 3  # after a network's, on the model that those have fitted
OTHER_ROUNDS = STARTING_ROUNDS + FINISHING_ROUNDS
SURVEY_SHARE = 0.13  # of a round's time
SURVEYED_EPISODES = (3, 30)  # the least and the most in each group of plants
FINISHING_SURVEYS = 10  # as a rule
REAL_SHARE = 0.35  # of a round, at most, for the plant
FIT_SHARE = 0.42  # of the rest
MOST_BATCH_STEPS = 12_000
MOST_BATCH_EPISODES = 200
AUTO_SHARES = (0.3, 0.6)  # of the time for designing, where descent follows: as a rule, and at most
# To compile its update. With the few that it can make uncompiled, its policy is no start.
ENOUGH_AUTO_TIME = 40.0
DISCRETE_AUTO_SHARE = 0.8
AUTO_UPDATE_SHARE = 0.8
LEAST_AUTO_STEPS = 2000
MOST_AUTO_STEPS = 500_000


@dataclass(frozen=True)
class Verification:
    """
    :param values_per_range: With one parameter, and with more.
    :param baseline_episodes: The most that the baseline gets at a plant. No claim rests on its verdict.
    :param most_episodes: The most that the new controller gets at a plant. A rare, large cost needs many.
    """

    values_per_range: tuple[int, int]
    draws: int
    baseline_episodes: int
    margin_seeds: int
    most_episodes: int = DEFAULT_MAX_EPISODES

    def n_values(self, problem: Problem) -> int:
        return self.values_per_range[len(problem.uncertainty) > 1]

    def n_episodes(self, problem: Problem) -> float:
        n_parameters = len(problem.uncertainty)
        n_corners = len(problem.corners) + 1
        if n_parameters > 2:
            n_plants = min(problem.box.n_corners, 128) + 3
        else:
            n_plants = math.prod(
                map(
                    len,
                    stated_values(
                        problem.system, problem.uncertainty, self.n_values(problem)
                    ).values(),
                )
            )
        searched = SEARCHED_EPISODES * n_parameters * (n_parameters > 2)
        shared = self.draws + searched + n_corners * self.margin_seeds * MARGIN_RUNS
        ours = shared + n_plants * VERIFIED_EPISODES
        theirs = shared + n_plants * min(self.baseline_episodes, VERIFIED_EPISODES)
        return ours + theirs * (problem.baseline is not None)


THOROUGH = Verification(
    values_per_range=VALUES_PER_RANGE, draws=DEFAULT_DRAWS, baseline_episodes=160, margin_seeds=3
)
LEAN = Verification(values_per_range=(3, 2), draws=100, baseline_episodes=5, margin_seeds=1)


@dataclass(frozen=True)
class Plan:
    """
    :param design_time: The seconds for all but verifying.
    :param step_time: Of a real step, with the runner's part.
    :param linear_time: For a linear law, where that is tried after a network.
    :param n_rounds: On the reference machine.
    :param n_episodes: In a batch of real ones. A round runs three batches.
    :param n_surveyed: The episodes in a batch of those that screen a candidate.
    :param n_fits: Updates of the model in a round.
    :param n_descents: Steps of descent in a round.
    """

    asked_seconds: float
    plant_time: float
    verification: Verification
    verifying_time: float
    design_time: float
    step_time: float
    descent_time: float
    round_time: float
    finishing_time: float
    linear_time: float
    n_rounds: int
    n_episodes: int
    n_surveyed: int
    n_imitations: int
    n_fits: int
    n_descents: int
    auto_time: float
    auto_steps: int
    auto_settings: dict[str, int]

    @classmethod
    def of(cls, problem: Problem, seconds: float, plant_time: float) -> "Plan":
        width = (problem.baseline_driving or problem.driving).width
        step_time = plant_time + RUNNER_TIME + BATCH_TIME / width + EPISODE_TIME / problem.length
        episode_time = step_time * problem.length
        verification = THOROUGH
        if (
            THOROUGH.n_episodes(problem) * episode_time / VERIFYING_SPEEDUP
            > MOST_VERIFYING_SHARE * seconds
        ):
            verification = LEAN
        most_episodes = np.clip(PROVING_SHARE * seconds / episode_time, *MOST_EPISODES)
        verification = replace(verification, most_episodes=int(most_episodes))
        verifying_time = verification.n_episodes(problem) * episode_time / VERIFYING_SPEEDUP
        design_time = max(seconds - STARTING_TIME - verifying_time, LEAST_DESIGN_SHARE * seconds)

        auto_time = _auto_time(problem, design_time, step_time)
        compile_time = MODEL_COMPILE_TIME * problem.is_continuous + IMITATION_COMPILE_TIME
        all_rounds = N_ROUNDS + OTHER_ROUNDS
        round_time = max((design_time - auto_time - compile_time) / all_rounds, LEAST_ROUND_TIME)
        batch_steps = min(
            REAL_SHARE * round_time / 3 / step_time,
            MOST_BATCH_STEPS,
            MOST_BATCH_EPISODES * problem.length,
        )
        n_episodes = (
            max(round(batch_steps / problem.length / problem.n_groups), 1) * problem.n_groups
        )
        real_time = 3 * n_episodes * episode_time
        # Where even the fewest episodes take more than their share, the model must still have the time to learn from them.
        computing_time = max(round_time - real_time, real_time * (1 - REAL_SHARE) / REAL_SHARE)
        round_time = real_time + computing_time
        n_each = np.clip(
            SURVEY_SHARE * round_time / episode_time / problem.n_groups, *SURVEYED_EPISODES
        )
        n_surveyed = round(n_each) * problem.n_groups
        finishing_time = round_time + FINISHING_SURVEYS * n_surveyed * episode_time
        starting_time = auto_time + compile_time + STARTING_ROUNDS * round_time
        linear_time = LINEAR_ROUNDS * round_time * problem.tries_both_structures
        other_time = starting_time + finishing_time + linear_time
        design_time = max(
            design_time, other_time + LEAST_ROUNDS * round_time * problem.is_continuous
        )
        descent_time = _descent_time(problem)
        auto_steps, auto_settings = _auto_run(problem, auto_time, plant_time)
        return cls(
            asked_seconds=seconds,
            plant_time=plant_time,
            verification=verification,
            verifying_time=verifying_time,
            design_time=design_time,
            step_time=step_time,
            descent_time=descent_time,
            round_time=round_time,
            finishing_time=finishing_time,
            linear_time=linear_time,
            n_rounds=round((design_time - other_time) / round_time),
            n_episodes=n_episodes,
            n_surveyed=n_surveyed,
            n_imitations=int(np.clip(0.2 * round_time / IMITATION_TIME, 700, 2000)),
            n_fits=max(int(FIT_SHARE * computing_time / FIT_TIME), 30),
            n_descents=max(int((1 - FIT_SHARE) * computing_time / descent_time), 10),
            auto_time=auto_time,
            auto_steps=auto_steps,
            auto_settings=auto_settings,
        )

    @property
    def seconds(self) -> float:
        return STARTING_TIME + self.design_time + self.verifying_time


def _descent_time(problem: Problem) -> float:
    size = (
        1
        + spaces.flatdim(problem.observation_space) / 40
        + spaces.flatdim(problem.action_space) / 12
    )
    return problem.piece_length * (
        IMAGINED_STEP_TIME + IMAGINED_ROW_TIME * size * problem.n_imagined
    )


def _auto_time(problem: Problem, design_time: float, step_time: float) -> float:
    if not problem.needs_auto:
        return 0.0
    seconds = DISCRETE_AUTO_SHARE * design_time
    if problem.is_continuous:
        usual_share, most_share = AUTO_SHARES
        seconds = min(max(ENOUGH_AUTO_TIME, usual_share * design_time), most_share * design_time)
    return max(seconds, LEAST_AUTO_STEPS * step_time)


def _auto_run(problem: Problem, seconds: float, plant_time: float) -> tuple[int, dict[str, int]]:
    """The steps that `auto` has time for, and the settings that fit its updates into them."""
    size = size_of(problem.observation_space, problem.action_space)
    slowness = (size.width / SMALL.width) ** 1.5
    step_time = plant_time + AUTO_STEP_TIME * (1 if problem.driving.width > 1 else 6)
    # Most of it is overhead, which does not grow with the width.
    eager_time = EAGER_UPDATE_TIME * slowness**0.5
    compiled_time = COMPILED_UPDATE_TIME * slowness
    most_time = AUTO_UPDATE_SHARE * seconds
    n_affordable = max(most_time / eager_time, (most_time - COMPILE_SECONDS) / compiled_time)
    n_updates = np.clip(n_affordable, ROLLOUT_UPDATES, size.n_updates)
    updating_time = min(n_updates * eager_time, COMPILE_SECONDS + n_updates * compiled_time)
    steps = int(
        round(np.clip((seconds - updating_time) / step_time, LEAST_AUTO_STEPS, MOST_AUTO_STEPS), -3)
    )
    n_envs = int(np.clip(steps / problem.length / 25, 1, min(16, problem.driving.width)))
    steps_per_update = max(
        (1 - size.validation_share) * steps / n_updates, 1 / size.most_updates_per_step
    )
    train_freq = max(round(ROLLOUT_UPDATES * steps_per_update / n_envs), 1)
    return steps, {
        "n_envs": n_envs,
        "train_freq": train_freq,
        "gradient_steps": ROLLOUT_UPDATES,
        "buffer_size": steps,
    }
