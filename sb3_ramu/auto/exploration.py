"""Gives each episode of `auto` its plant, its prices and its noise, and keeps what it showed."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.auto import assignments
from sb3_ramu.auto.assignments import Assignment, Result
from sb3_ramu.auto.choices import Size
from sb3_ramu.auto.run import Run
from sb3_ramu.auto.validation import LEAST_SURVEYED, Validation
from sb3_ramu.common.data.experience import Episode, Experience
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.training.supervisor import Call, EpisodePlan, Explorer
from sb3_ramu.common.utils.randomness import next_noise
from sb3_ramu.plant.uncertainty.adjustable import is_adjustable
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.risk import make_risk_measure

UNVALIDATED_MARGIN = 0.25  # on the prices, above the crossing of training's episodes
MOST_UNTRAINED = 100  # episodes that are kept
# After a log has been loaded, the env may be the real plant.
WARM_NOISE_SHARE = 0.2
COPY_SHARE = 0.1  # of a warm start, in which the actor has hardly moved


class AutoExplorer(Explorer):
    """`is_warm` says that a log has been loaded. `sizes` has the size of each row's noise."""

    def __init__(self, policy: RAMUPolicy, experience: Experience, run: Run, size: Size) -> None:
        super().__init__(policy)
        self._experience = experience
        self._run = run
        self._size = size
        self._running: dict[int, Assignment] = {}
        self._noise = np.zeros(0)
        self._prices = np.zeros(0)
        self.sizes = np.zeros(0)
        self.is_warm = False

    @property
    def is_frozen(self) -> bool:
        return self._run.validation is not None

    def begin(self, settings: Settings, call: Call) -> None:
        run = self._run
        n_envs = call.env.num_envs
        if call.new_episodes or len(self._noise) != n_envs:
            self._running = {}
            self._noise = np.zeros((n_envs, self._policy.actions.width))
            self._prices = np.zeros((n_envs, self._policy.n_prices), np.float32)
            self.sizes = np.zeros((n_envs, 1))
        run.upcoming = {
            row: run.upcoming.get(row) or self._assign(settings) for row in range(n_envs)
        }
        self.prepare_resets(settings, call.env)
        if not run.recent:  # an episode that is under way belongs to the last run
            self._running = {}

    def prepare_resets(self, settings: Settings, env: VecEnv) -> None:
        self._env = env
        self._is_adjustable = is_adjustable(env)
        for row, assignment in self._run.upcoming.items():
            if row < env.num_envs:
                self._schedule_next(row, assignment, settings)

    def start_episode(self, row: int, settings: Settings) -> EpisodePlan:
        run = self._run
        assigned = self._running[row] = run.upcoming[row]
        self._schedule_next(row, self._assign(settings), settings)
        self._noise[row] = np.random.standard_normal(self._policy.actions.width)
        self._prices[row] = assigned.prices
        self.sizes[row] = assigned.noise
        return EpisodePlan(
            point=run.plants.points[assigned.plant],
            faults=run.plants.faults_at(assigned.plant),
            context=run.plants.context(assigned.plant, run.context_scales),
            prices=assigned.prices,
        )

    def _schedule_next(self, row: int, assignment: Assignment, settings: Settings) -> None:
        self._run.upcoming[row] = assignment
        if self._is_adjustable:
            point = self._run.plants.keywords_at(assignment.plant)
            length = settings.episode_length if point else None
            self._env.env_method("move_at_reset", point, length, assignment.seed, indices=row)

    def _assign(self, settings: Settings) -> Assignment:
        run = self._run
        if run.validation is not None:
            return run.validation.assign(
                settings.budget_array, run.free_share, run.untrained_reward
            )
        # The risk measure weights the plants, as it weights RAMU's models.
        order = assignments.costliest_first(
            run.recent, len(run.plants.points), settings.budget_array
        )
        weights = (
            make_risk_measure(settings.cost_risk_measure or settings.risk_measure)
            .weights(len(order))
            .clip(0)
        )
        lowest = self._lowest_prices(settings)
        # In half of the episodes, all prices rise and fall together.
        shares = np.random.random(len(lowest)) if np.random.random() < 0.5 else np.random.random()
        most, least = self._size.noise
        noise = most * (least / most) ** np.random.uniform(run.schedule.progress / 2, 1)
        return Assignment(
            plant=int(np.random.choice(order, p=weights / weights.sum())),
            prices=tuple((lowest + (1 - lowest) * shares).tolist()),
            noise=max(noise * WARM_NOISE_SHARE, least / 2) if self.is_warm else noise,
            seed=np.random.randint(2**31),
        )

    def _lowest_prices(self, settings: Settings) -> np.ndarray:
        """On a real plant, prices come down from the cautious end for as long as episodes keep the budget."""
        run = self._run
        n_prices = self._policy.n_prices
        if not self.is_warm or not n_prices:
            return np.full(n_prices, -1.0 if settings.constraint_rule == "measured" else 1.0)
        reached = np.ones(n_prices)
        if run.recent:
            is_over = (
                np.array([result.costs for result in run.recent]) > settings.budget_array
            ).any(0)
            reached = np.where(
                is_over, assignments.crossings(run.recent, settings.budget_array), -1
            )
        scheduled = max(1 - 3 * run.schedule.progress, -1)
        return np.maximum(reached - UNVALIDATED_MARGIN / 2, scheduled)

    def act(
        self, inputs: np.ndarray, forbidden: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """From the actor's slow copy, which jitters less."""
        policy = self._policy
        most = self._size.noise[0]
        if self._run.has_updated or self.is_warm:
            sizes = self.sizes
        else:
            sizes = np.full_like(self.sizes, most)
        explores = sizes[:, 0] > 0
        actions = policy.sample_actions(policy.actor_target, inputs, True, forbidden, self._prices)
        if policy.actions.is_discrete:
            sampled = policy.sample_actions(
                policy.actor_target, inputs, False, forbidden, self._prices
            )
            is_sampled = np.random.random(sizes.shape) < (sizes / most) ** 0.5
            return np.where(is_sampled, sampled, actions), explores
        correlation = self._size.noise_correlation ** (1 / (self._run.time_scale or 1))
        # An integrator holds on to the noise so far, and so gets only its change.
        held = self._noise * inputs[:, -1:] if policy.integrate else 0
        shock = np.random.standard_normal(self._noise.shape)
        self._noise = next_noise(self._noise, shock, correlation)
        return np.minimum(np.maximum(actions + sizes * (self._noise - held), -1), 1), explores

    def observe(self, settings: Settings, finished: dict[int, Episode], step: int) -> None:
        run = self._run
        run.schedule.step = step
        for row, episode in finished.items():
            run.longest_episode = max(episode.length, run.longest_episode * episode.terminated)
            if episode.terminated and not run.has_updated:
                run.steps_to_end = float(
                    np.mean([recent.length for recent in self._experience.recent])
                )
            if row in self._running:
                reward, *costs = episode.totals[: 1 + self._policy.n_costs].tolist()
                self._keep(
                    Result(*self._running.pop(row), step, episode.length, reward, tuple(costs))
                )
        is_trained = run.schedule.progress == 1 and run.recent
        if is_trained and run.validation is None and run.schedule.validation_share:
            self._start_validation(settings)

    def _keep(self, result: Result) -> None:
        run = self._run
        if not run.has_updated or not run.untrained_rewards:
            run.untrained_rewards = [*run.untrained_rewards, result.reward][-MOST_UNTRAINED:]
        if self.is_warm and (run.schedule.progress < COPY_SHARE or not run.copy_rewards):
            run.copy_rewards.append(result.reward)
        if run.validation is not None and not result.noise:
            run.validation.results.append(result)
        elif run.has_updated and result.noise:
            run.recent = assignments.recent([*run.recent, result], result.step, run.schedule.length)

    def _start_validation(self, settings: Settings) -> None:
        """Unless the steps that are left could not hold an episode at each of a few prices."""
        run = self._run
        length = np.mean([result.length for result in run.recent])
        # Each env's present episode is no part of it.
        n_episodes = int(run.schedule.steps_left / length) - len(self._noise)
        if n_episodes < LEAST_SURVEYED:
            return
        run.validation = Validation(
            plants=assignments.costliest_first(
                run.recent, len(run.plants.points), settings.budget_array
            ).tolist(),
            n_episodes=n_episodes,
            lowest=tuple(self._lowest_prices(settings).tolist()),
            first_seed=np.random.randint(2**30),
        )
        for row in self._running:  # the others have just been reset
            self._schedule_next(row, self._assign(settings), settings)
