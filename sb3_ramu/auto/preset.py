"""Joins the parts of `auto`: which plant, price and noise each episode gets, and which price to return."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.auto import choices, episodes, migration, notices, prices
from sb3_ramu.auto.episodes import Assignment, Result
from sb3_ramu.auto.schedule import Schedule
from sb3_ramu.auto.validation import LEAST_SURVEYED, Validation
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.data.experience import Episode, Experience
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.risk import make_risk_measure
from sb3_ramu.training import diagnosis, regulator, scaling
from sb3_ramu.training.notices import advise_memory, announce_settings, compare_with_copy, say
from sb3_ramu.training.presets import Call, EpisodePlan, Preset
from sb3_ramu.training.settings import Settings
from sb3_ramu.uncertainty.adjustable import is_adjustable
from sb3_ramu.uncertainty.plants import Plants
from sb3_ramu.verdicts.frontier import Frontier

STATE_FORMAT = 4
SCALINGS, SCALED_SHARE = 20, 0.6  # so many times in this share of a run, the networks are scaled to the data
FREE_SHARES = (0.05, 0.01)  # of the reward, that may go for margin: with no stated range, and with one
UNVALIDATED_MARGIN = 0.25  # above the crossing of training's episodes
# After a log has been loaded, the env may be the real plant.
WARM_NOISE_SHARE, WARM_RATE_SHARE = 0.2, 1e-3  # the second is of the actor's first learning rate
COPY_SHARE = 0.1  # of a warm start, in which the actor has hardly moved

# Each is saved under its name here, without the underscore.
_SAVED = ["context_scales", "log_price_range", "untrained_rewards", "longest_episode", "steps_to_end", "price_floors"]
_SAVED += ["time_scale", "has_updated", "has_diagnosed", "acted_at", "moved_at", "copy_rewards"]


class Auto(Preset):
    batches_at_once: ClassVar[int] = 50
    trains_as_deployed: ClassVar[bool] = False
    stretch_power: ClassVar[float] = -0.5

    def __init__(self, policy: RAMUPolicy, experience: Experience) -> None:
        super().__init__(policy, experience)
        policy.deterministic = True
        self._size = choices.size_of(policy.observation_space, policy.action_space)
        self._schedule, self._plants, self._checked = Schedule(), Plants(), Plants()
        self._context_scales: dict[str, Any] = {}
        self._log_price_range: Any = None  # until the first update
        self._recent: list[Result] = []
        self._untrained_rewards: list[float] = []
        self._copy_rewards: list[float] = []
        self._validation: Validation | None = None
        self._upcoming: dict[int, Assignment] = {}
        self._running: dict[int, Assignment] = {}
        self._longest_episode = self._time_scale = self._length = self._n_rows_seen = self._moved_at = 0
        self._has_updated = self._has_diagnosed = self._is_warm = self._has_finished = self._has_announced = False
        self._steps_to_end, self._price_floors = 0.0, np.zeros(policy.n_prices)
        self._acted_at = -1.0  # the progress at the last update
        self._noise = self._sizes = self._prices = np.zeros(0)

    @classmethod
    def _values(cls, given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space) -> dict[str, Any]:
        return choices.for_spaces(given, observations, actions)

    def revise(self, settings: Settings, kept: Mapping[str, Any], n_envs: int, time_limit: int | None) -> dict[str, Any]:
        self._length = settings.episode_length or time_limit or max(self._longest_episode, self._experience.longest_running())
        schedule = self._schedule
        values = choices.for_run(self._size, n_envs, schedule.end and schedule.end - schedule.start, kept.get("train_freq"))
        if schedule.step:
            del values["learning_starts"]
        if self._length:
            values |= choices.for_episodes(self._size, self._length, self._time_scale or 1, self._steps_to_end)
        return values

    def check(self, settings: Settings, env: VecEnv) -> None:
        plants = Plants.of(settings.uncertainty or {}, env, with_faults=not self._is_warm)
        if plants != self._checked:
            plants.check(env)
        self._checked = plants

    def begin(self, settings: Settings, call: Call) -> None:
        self._is_warm, self._has_finished, schedule = call.has_log, False, self._schedule
        self.check(settings, call.env)
        if not call.steps:
            return
        if call.is_new_run and (settings.uncertainty or {}).keys() - self._checked.points[0].keys():
            say("a log has been loaded, so the env may be the real plant, and gets none of the uncertainty's faults.")
        self._policy.deterministic, planned_end = True, schedule.end
        schedule.validation_share = self._size.validation_share * bool(settings.budgets)
        schedule.plan(call.steps, call.is_new_run)
        if call.is_new_run or self._checked != self._plants:
            self._plants, self._recent, self._upcoming, self._acted_at = self._checked, [], {}, -1.0
            self._copy_rewards, self._context_scales = [], self._plants.context_scales(self._context_scales)
        if self._validation is not None and (not self._upcoming or schedule.end != planned_end):
            self._validation, self._upcoming = None, {}
        if call.new_episodes or len(self._noise) != call.env.num_envs:
            self._noise, self._running = np.zeros((call.env.num_envs, self._policy.actions.width)), {}
            self._sizes = np.zeros((call.env.num_envs, 1))
            self._prices = np.zeros((call.env.num_envs, self._policy.n_prices), np.float32)
        self._upcoming = {row: self._upcoming.get(row) or self._assign(settings) for row in range(call.env.num_envs)}
        self.prepare_resets(settings, call.env)
        if not self._recent:  # an episode that is under way belongs to the last run
            self._running = {}

    @property
    def n_context(self) -> int:
        return len(self._context_scales)

    def prepare_resets(self, settings: Settings, env: VecEnv) -> None:
        self._env, self._is_adjustable = env, is_adjustable(env)
        for row, assignment in self._upcoming.items():
            if row < env.num_envs:
                self._move(row, assignment, settings)

    def start_episode(self, row: int, settings: Settings) -> EpisodePlan:
        assigned = self._running[row] = self._upcoming[row]
        self._move(row, self._assign(settings), settings)
        self._noise[row] = np.random.standard_normal(self._policy.actions.width)
        self._sizes[row], self._prices[row] = assigned.noise, assigned.prices
        plants, index = self._plants, assigned.plant
        context = plants.context(index, self._context_scales)
        return EpisodePlan(plants.points[index], plants.faults_at(index), context, assigned.prices)

    def _assign(self, settings: Settings) -> Assignment:
        if self._validation is not None:
            return self._validation.assign(_budgets(settings), *self._margin())
        # The risk measure weights the plants, as it weights RAMU's models.
        order = episodes.costliest_first(self._recent, len(self._plants.points), _budgets(settings))
        weights = make_risk_measure(settings.cost_risk_measure or settings.risk_measure).weights(len(order)).clip(0)
        lowest, (most, least) = self._lowest_prices(settings), self._size.noise
        shares = np.random.random(len(lowest)) if np.random.random() < 0.5 else np.random.random()
        noise = most * (least / most) ** np.random.uniform(self._schedule.progress / 2, 1)
        return Assignment(
            int(np.random.choice(order, p=weights / weights.sum())),
            tuple((lowest + (1 - lowest) * shares).tolist()),
            max(noise * WARM_NOISE_SHARE, least / 2) if self._is_warm else noise,
            np.random.randint(2**31),
        )

    def _lowest_prices(self, settings: Settings) -> np.ndarray:
        """On a real plant, prices come down from the cautious end for as long as episodes keep the budget."""
        if not self._is_warm or not self._policy.n_prices:
            return np.full(self._policy.n_prices, -1.0 if settings.constraint_rule == "measured" else 1.0)
        budgets, reached = _budgets(settings), np.ones(self._policy.n_prices)
        if self._recent:
            is_over = (np.array([result.costs for result in self._recent]) > budgets).any(0)
            reached = np.where(is_over, episodes.crossings(self._recent, budgets), -1)
        return np.maximum(reached - UNVALIDATED_MARGIN / 2, max(1 - 3 * self._schedule.progress, -1))

    def _move(self, row: int, assignment: Assignment, settings: Settings) -> None:
        self._upcoming[row] = assignment
        if self._is_adjustable:
            point = self._plants.keywords_at(assignment.plant)
            length = settings.episode_length if point else None
            self._env.env_method("move_at_reset", point, length, assignment.seed, indices=row)

    def act(self, inputs: np.ndarray, forbidden: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """From the actor's slow copy, which jitters less."""
        policy, most = self._policy, self._size.noise[0]
        sizes = self._sizes if self._has_updated or self._is_warm else np.full_like(self._sizes, most)
        actions = policy.sample_actions(policy.actor_target, inputs, True, forbidden, self._prices)
        if policy.actions.is_discrete:
            sampled = policy.sample_actions(policy.actor_target, inputs, False, forbidden, self._prices)
            return np.where(np.random.random(sizes.shape) < (sizes / most) ** 0.5, sampled, actions), sizes[:, 0] > 0
        correlation = self._size.noise_correlation ** (1 / (self._time_scale or 1))
        # An integrator holds on to the noise so far, and so gets only its change.
        held = self._noise * inputs[:, -1:] if policy.integrate else 0
        self._noise = correlation * self._noise + (1 - correlation**2) ** 0.5 * np.random.standard_normal(self._noise.shape)
        return np.minimum(np.maximum(actions + sizes * (self._noise - held), -1), 1), sizes[:, 0] > 0

    def observe(self, settings: Settings, finished: dict[int, Episode], step: int) -> None:
        schedule, schedule.step = self._schedule, step
        for row, episode in finished.items():
            self._longest_episode = max(episode.length, self._longest_episode * episode.terminated)
            if episode.terminated and not self._has_updated:
                self._steps_to_end = float(np.mean([one.length for one in self._experience.recent]))
            if (assigned := self._running.pop(row, None)) is None:
                continue
            reward, *costs = episode.totals[: 1 + self._policy.n_costs].tolist()
            result = Result(*assigned, step, episode.length, reward, tuple(costs))
            if not self._has_updated or not self._untrained_rewards:
                self._untrained_rewards = [*self._untrained_rewards[-99:], reward]
            if self._is_warm and (schedule.progress < COPY_SHARE or not self._copy_rewards):
                self._copy_rewards.append(reward)
            if self._validation is not None and not assigned.noise:
                self._validation.results.append(result)
            elif self._has_updated and assigned.noise:
                self._recent = episodes.recent([*self._recent, result], step, schedule.length)
        if self._validation is None and schedule.progress == 1 and schedule.validation_share and self._recent:
            self._start_validation(settings)

    def _start_validation(self, settings: Settings) -> None:
        """Unless the steps that are left could not hold an episode at each of a few prices."""
        length, n_envs = np.mean([result.length for result in self._recent]), len(self._noise)
        if (n_episodes := int(self._schedule.steps_left / length) - n_envs) >= LEAST_SURVEYED:
            order = episodes.costliest_first(self._recent, len(self._plants.points), _budgets(settings)).tolist()
            lowest = tuple(self._lowest_prices(settings).tolist())
            self._validation = Validation(order, n_episodes, lowest, np.random.randint(2**30))
            for row in self._running:  # the others have just been reset
                self._move(row, self._assign(settings), settings)

    def _margin(self) -> tuple[float, float]:
        return FREE_SHARES[len(self._plants.points) > 1], float(np.mean(self._untrained_rewards or [0]))

    @property
    def is_updating(self) -> bool:
        return self._validation is None

    def study(self, settings: Settings, buffer: CostReplayBuffer) -> None:
        n_rows = buffer.size() * buffer.n_envs
        if not self._has_diagnosed and (not self._time_scale or n_rows >= diagnosis.ROWS):
            self._time_scale, self._has_diagnosed = diagnosis.time_scale(buffer, self._length), n_rows >= diagnosis.ROWS
            if self._has_diagnosed and self._policy.memory is None and diagnosis.past_predicts_better(buffer):
                advise_memory()
        buffer.held_steps = self._time_scale or 1

    def controls(
        self, settings: Settings, buffer: CostReplayBuffer, n_updates: int, learning_rate: float, may_decay: bool
    ) -> dict[str, Any]:
        progress, budgets = self._schedule.progress, _budgets(settings)
        self._policy.normalizer.validated.clear()
        if not self._has_announced:
            announce_settings(settings, self._policy.net_arch)
        self._rescale(settings, buffer)
        if self._recent and self._policy.n_prices:
            if self._has_passed(prices.MOVES_AT) and len(self._recent) >= episodes.LEAST_RECENT and not self._is_warm:
                self._log_price_range = prices.moved(
                    self._log_price_range, self._recent, budgets, self._price_floors, n_updates - self._moved_at
                )
                self._moved_at = n_updates
                self._recent = self._recent[-episodes.LEAST_RECENT // 2 :]  # the rest ran at other prices
            if self._has_passed(np.linspace(0, 1, 50)):
                self._deploy_unvalidated(settings)
        self._acted_at, self._has_updated, self._has_announced = progress, True, True
        rate = learning_rate * (self._schedule.rate_share if may_decay else 1)
        # On a real plant the actor nears slowly a limit that the log may not show, and backs off at once when it meets it.
        is_nearing = self._is_warm and not any((np.array(result.costs) > budgets).any() for result in self._recent[-4:])
        actor_share = 0.5 * (WARM_RATE_SHARE ** max(1 - 2 * progress, 0) if is_nearing else 1)
        most, least = self._size.noise
        noise = most * (least / most) ** progress if self._policy.actions.is_discrete else self._size.target_noise
        controls = {"learning_rate": rate, "actor_learning_rate": actor_share * rate, "noise": noise}
        return controls | {"move_charge": self._size.move_charge, "log_price_range": self._log_price_range}

    def _has_passed(self, shares: np.ndarray) -> bool:
        """Whether the run has passed one of these shares of it since the last update."""
        return bool(((self._acted_at < shares) & (shares <= self._schedule.progress)).any())

    def _rescale(self, settings: Settings, buffer: CostReplayBuffer) -> None:
        policy, had_costs = self._policy, self._policy.cost_bounds.any(0).cpu().numpy()
        n_new, self._n_rows_seen = buffer.n_added - self._n_rows_seen, buffer.n_added
        costs = buffer.costs[buffer.latest_rows(n_new if n_new >= 0 else buffer.size())]
        costs = costs.reshape(len(costs) * buffer.n_envs, policy.n_costs)
        scaling.widen_cost_bounds(policy, costs, settings.gamma)
        if not self._has_updated and not policy.signed_heads.any():
            scaling.start_cost_critics(policy, costs)
        if policy.signed_heads.any():
            migration.convert_cost_critics(policy)
        last = 1 if self._is_warm else SCALED_SHARE
        if not self._has_updated or (
            self._has_passed(np.linspace(0, last, SCALINGS)[1:]) and self._schedule.progress <= last + 0.05
        ):
            scaling.scale_inputs(policy, buffer, 1 if self._is_warm else 0.5)
            scaling.scale_values(policy, buffer, settings.gamma, not self._has_updated)
            if policy.integrate:
                regulator.fit_gains(policy, buffer)
        spans = np.ptp(policy.cost_bounds.cpu().numpy(), axis=0).astype(float)
        had_costs &= self._log_price_range is not None
        if self._log_price_range is None or not had_costs.all():  # the range of a cost waits for its first step
            rewards, budgets = buffer.rewards[buffer.latest_rows(scaling.MOST_ROWS // buffer.n_envs + 1)], _budgets(settings)
            spread = max(rewards.std(dtype=float), policy.value_scales[0].item() * (1 - settings.gamma))
            first = prices.first_range(spread, np.where(spans > 0, spans, 1), budgets, max(self._length, 1))
            self._price_floors = np.where(had_costs, self._price_floors, first[0])
            self._log_price_range = (
                first if self._log_price_range is None else np.where(had_costs, self._log_price_range, first)
            )

    def _deploy_unvalidated(self, settings: Settings) -> None:
        """Act at the prices that training's own episodes suggest."""
        self._policy.deploy_prices(np.minimum(episodes.crossings(self._recent, _budgets(settings)) + UNVALIDATED_MARGIN, 1))

    def logged(self, settings: Settings) -> dict[str, Any]:
        values = {"gamma": settings.gamma, "n_steps": settings.n_steps}
        values |= {"noise": self._sizes.mean()} if self._sizes.size else {}
        if self._log_price_range is not None and self._policy.n_prices:
            values |= dict(zip(("least_price", "most_price"), np.exp(self._log_price_range), strict=True))
            values["price"] = np.exp(prices.in_units(self._log_price_range, self._policy.deployed_prices.cpu().numpy()))
        return {f"auto/{name}": value for name, value in values.items()}

    def finish(self, settings: Settings) -> None:
        policy, self._has_finished = self._policy, True
        if self._validation is not None and (found := self._validation.findings(_budgets(settings))):
            policy.actor.weights.copy_(policy.actor_target.weights)  # the copy that was validated
            policy.actor_prices.copy_(policy.actor_prices_target)
            policy.deploy_prices(np.array(self._validation.choice(found, *self._margin())))
        elif self._recent and policy.n_prices:
            self._deploy_unvalidated(settings)

    def frontier(self, settings: Settings) -> Frontier:
        found = {} if self._validation is None else self._validation.findings(_budgets(settings))
        deployed = self._policy.deployed_prices.cpu().numpy()

        def named(values: np.ndarray) -> dict[str, float]:
            return dict(zip(settings.budgets, values.tolist(), strict=True))

        return Frontier.of(
            (
                *(named(np.exp(prices.in_units(self._log_price_range, point))), float(one.reward), named(one.means.max(0))),
                *(one.n_episodes, np.allclose(point, deployed, atol=1e-4)),
            )
            for point, one in found.items()
        )

    def report(self, settings: Settings, n_updates: int) -> None:
        is_last_call, validation = self._schedule.steps_left == 0, self._validation
        if not self._has_finished:
            if self._has_updated and not is_last_call:
                say("a callback stopped training before a price was chosen, so this policy has not been validated.")
        elif validation is not None and (found := validation.findings(_budgets(settings))):
            chosen = found[validation.choice(found, *self._margin())]
            notices.announce_result(chosen, found.values(), self._margin()[1], self._plants, settings.budgets)
        elif settings.budgets:
            is_over = bool(self._recent) and (episodes.crossings(self._recent, _budgets(settings)) == 1).any()
            notices.warn_of_no_validation(bool(self._recent), is_over, is_last_call)
        if self._has_finished and is_last_call and self._is_warm and self._recent:
            rewards = [point.reward for point in self.frontier(settings) if point.is_chosen]
            compare_with_copy(float(np.mean(rewards or [one.reward for one in self._recent])), self._copy_rewards)

    def get_state(self) -> dict[str, Any]:
        validation = self._validation and asdict(self._validation)
        if validation:
            validation |= {name: list(map(tuple, validation[name])) for name in ("planned", "results")}
        return {name: getattr(self, f"_{name}") for name in _SAVED} | {
            "format_version": STATE_FORMAT,
            "schedule": asdict(self._schedule),
            "plants": asdict(self._plants),
            "recent": list(map(tuple, self._recent)),
            "upcoming": {row: tuple(assignment) for row, assignment in self._upcoming.items()},
            "validation": validation,
            "is_deterministic": self._policy.deterministic,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if "format_version" not in state:
            state = self.get_state() | migration.from_earlier_format(state)
        for name in _SAVED:
            setattr(self, f"_{name}", state[name])
        self._schedule, self._plants = Schedule(**state["schedule"]), Plants(**state["plants"])
        self._recent, self._policy.deterministic = [Result(*row) for row in state["recent"]], state["is_deterministic"]
        self._upcoming = {row: Assignment(*assignment) for row, assignment in state["upcoming"].items()}
        if saved := state["validation"]:
            planned, results = [Assignment(*row) for row in saved["planned"]], [Result(*row) for row in saved["results"]]
            self._validation = Validation(**saved | {"planned": planned, "results": results})


def _budgets(settings: Settings) -> np.ndarray:
    return np.array(list(settings.budgets.values()))
