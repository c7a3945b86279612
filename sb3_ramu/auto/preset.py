"""Joins the parts of `auto`: which plant to run, how to explore, the price of cost, and which policy to return."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, ClassVar

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from sb3_ramu.auto import choices, constants, diagnosis, exploration, notices, restraint, selection
from sb3_ramu.auto.episodes import Assignment, Running, snapshot_action
from sb3_ramu.auto.exploration import Lengths
from sb3_ramu.auto.measurements import MeasuredCosts
from sb3_ramu.auto.migration import from_format_2
from sb3_ramu.auto.multiplier import Multiplier, setpoints
from sb3_ramu.auto.plants import Plants, check_plants, default_plants, stated_plants
from sb3_ramu.auto.restraint import Restraint
from sb3_ramu.auto.schedule import Schedule
from sb3_ramu.auto.selection import Snapshot
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.core.update import Recipe
from sb3_ramu.data.experience import Episode, Experience
from sb3_ramu.data.spaces import perturbable_mask
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.risk import make_risk_measure
from sb3_ramu.training.notices import say
from sb3_ramu.training.presets import Call, Preset
from sb3_ramu.training.settings import Settings
from sb3_ramu.uncertainty.adjustable import is_adjustable
from sb3_ramu.uncertainty.faults import Faults

SNAPSHOTS_PER_RUN = 25
_PARTS = {
    "schedule": Schedule,
    "plants": Plants,
    "measured": MeasuredCosts,
    "multiplier": Multiplier,
    "lengths": Lengths,
    "restraint": Restraint,
}


class Auto(Preset):
    """Attributes with no underscore are saved with the model."""

    batches_at_once: ClassVar[int] = 50
    trains_as_deployed: ClassVar[bool] = False

    def __init__(self, policy: RAMUPolicy, experience: Experience) -> None:
        super().__init__(policy, experience)
        policy.deterministic = True
        self.schedule, self.plants, self.measured = Schedule(), Plants(), MeasuredCosts.none_yet(1, policy.n_costs)
        self._patience = choices.patience(policy.observation_space, policy.actions.width)
        self.multiplier = Multiplier.starting_at(constants.LOG_MULTIPLIER_RANGE[0], policy.n_costs)
        self.snapshots: list[Snapshot] = []
        self.rewards: list[float] = []  # of the evaluation episodes since the last snapshot
        self.upcoming: dict[int, Assignment] = {}
        # While the policy holds a snapshot: that, and the actor that was learning.
        self.set_aside: tuple[list[np.ndarray], list[np.ndarray]] | None = None
        self.n_assigned = self.longest_episode = self.controlled_to = self.time_scale = 0
        self.lengths, self.restraint = Lengths(), Restraint()
        self.has_updated = self.on_trial = self.is_warm = self.has_new_log = self.has_checked_memory = False
        self.hides_state = policy.memory is not None  # until the data say
        self.steps_to_move = math.inf  # likewise
        self._running: dict[int, Running] = {}
        self._noise: np.ndarray = np.zeros(0)
        self._checked, self._length = Plants(), 0
        self._result: Snapshot | None = None
        self._bursts = np.zeros(policy.n_costs)
        self._noisy = perturbable_mask(policy.observation_space, None)

    @classmethod
    def _values(cls, given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space) -> dict[str, Any]:
        return choices.for_spaces(given, observations, actions)

    def revise(self, settings: Settings, n_envs: int, time_limit: int | None) -> dict[str, Any]:
        self._length = settings.episode_length or time_limit or max(self.longest_episode, self._experience.longest_running())
        units = choices.capacity(self._policy.observation_space, self._policy.action_space)
        values = choices.for_envs(settings, n_envs, units)
        if self.schedule.end and not self.schedule.step:
            values["learning_starts"] = min(1000 * units, max(self.schedule.end // 5, 100))
        if self._length:
            most_summed = choices.most_summed_steps(self._patience, self.steps_to_move)
            values |= choices.for_episodes_of(self._length, self.time_scale or 1, self.hides_state, most_summed)
        return values

    def check(self, settings: Settings, env: VecEnv) -> None:
        if settings.uncertainty is None:
            plants = Plants() if self.is_warm else default_plants(env.action_space, settings.perturbation_scale)
        else:
            plants = stated_plants(settings.uncertainty, env, with_faults=not self.is_warm)
        if plants != self._checked:
            check_plants(plants, env)
        self._checked = plants

    def begin(self, settings: Settings, call: Call) -> None:
        self.check(settings, call.env)
        self._env, self._result, policy = call.env, None, self._policy
        if not call.steps:
            return
        is_new_run, policy.deterministic = call.is_new_run or self.has_new_log, True
        if self.set_aside is not None:
            (returned, learning), self.set_aside = self.set_aside, None
            if not is_new_run and np.array_equal(returned[0], selection.copy_from(policy)[0]):
                selection.copy_into(policy, learning)
        if self.has_new_log:
            self.multiplier = Multiplier.starting_at(constants.WARM_LOG_MULTIPLIER, policy.n_costs)
            if settings.uncertainty and settings.uncertainty.keys() - self._checked.points[0].keys():
                say("a log has been loaded, so the env may be the real plant, and gets none of the uncertainty's faults.")
        if is_new_run or self._checked != self.plants:
            self._start_over(keeps_snapshots=not is_new_run and self.plants == Plants())
        self.schedule.plan(call.steps, is_new_run)
        self.on_trial &= self.schedule.progress == 1
        self.controlled_to, self.has_new_log = min(self.controlled_to, call.steps.start), False
        if call.new_episodes or len(self._noise) != call.env.num_envs:
            self._noise, self._running = np.zeros((call.env.num_envs, policy.actions.width)), {}
            if is_adjustable(call.env):
                for row in range(call.env.num_envs):
                    self._move(row, self.upcoming.get(row, Assignment(0, True)), settings)

    def _start_over(self, keeps_snapshots: bool) -> None:
        """Forget what was measured. Snapshots of the nominal plant alone still say how they do there."""
        self.plants, self.rewards, self.upcoming, self.on_trial = self._checked, [], {}, False
        self.measured = MeasuredCosts.none_yet(len(self.plants.points), self._policy.n_costs)
        self.snapshots = self.snapshots if keeps_snapshots and not self.plants.is_stated else []
        for snapshot in self.snapshots:
            snapshot.estimates = np.vstack([snapshot.estimates, self.measured.means[1:]])

    def take_log(self) -> None:
        self.is_warm = self.has_new_log = True
        self.restraint = Restraint()

    def announce(self, recipe: Recipe, settings: Settings, n_updates: float) -> None:
        """It speaks at its first update, when it knows the episodes."""

    def start_episode(self, row: int, settings: Settings) -> None:
        assigned, following = self.upcoming.get(row) or Assignment(0, True), self._assign(settings)
        if row == 0:
            # Idling waits for the nominal plant: an actuator with an offset would not be idle.
            is_due = self.restraint.needs_idling and not self.on_trial
            self.restraint.is_idling = is_due and assigned.plant == 0
            if self.restraint.is_idling:
                assigned = Assignment(0, True)  # it measures no policy
            elif is_due:
                following = Assignment(0, True)
        self._move(row, following, settings)
        share, policy = self.multiplier.fault_share, self._policy
        random = np.random.default_rng(np.random.randint(2**31))
        faults = Faults(self.plants.faults_at(assigned.plant, share), policy.action_space, random)
        self._running[row] = Running(*assigned, faults, self.plants.context(assigned.plant, share, policy.n_context), None)
        self._noise[row] = np.random.standard_normal(self._noise.shape[1])
        self._choose_tested(self._running[row], settings)

    def _assign(self, settings: Settings) -> Assignment:
        order = self.measured.costliest_first(_budgets(settings))
        self.n_assigned += 1
        if self.on_trial:
            return Assignment(self.plants.to_evaluate(order[np.isin(order, self.plants.required)]), False)
        is_turn = self.n_assigned % self._evaluation_period == 0
        if self.has_updated and is_turn and self.lengths.noiseless_lead <= self._length * len(self._noise):
            return Assignment(self.plants.to_evaluate(order), False)
        risk = make_risk_measure(settings.cost_risk_measure or settings.risk_measure)
        return Assignment(self.plants.to_explore(order, risk), True)

    @property
    def _evaluation_period(self) -> int:
        """Steps with no noise do not show the critics what each action does. While cost has no price, fewer are needed."""
        return round(constants.EVALUATION_PERIOD * (1 + 2 * self._patience * self.multiplier.is_lowest))

    def _move(self, row: int, assignment: Assignment, settings: Settings) -> None:
        self.upcoming[row] = assignment
        if is_adjustable(self._env):
            point = self.plants.keywords_at(assignment.plant)
            self._env.env_method("move_at_reset", point, settings.episode_length if point else None, indices=row)

    def _choose_tested(self, running: Running, settings: Settings) -> None:
        if self.on_trial:
            budgets = _budgets(settings)
            doubt = np.nan_to_num(self.measured.variation) * setpoints(self.measured) * budgets
            running.explores, running.snapshot = False, selection.best_of(self.snapshots, budgets, self.plants.required, doubt)

    def sense(self, row: int, features: np.ndarray) -> np.ndarray:
        return self._running[row].faults.sense(features, self._noisy)

    def act(self, inputs: np.ndarray, forbidden: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """From the actor's slow copy, which jitters less; in the trial, from the snapshots."""
        policy, episodes = self._policy, [self._running[row] for row in range(len(inputs))]
        explores = np.array([episode.explores for episode in episodes])
        actions = policy.sample_actions(policy.actor_target, inputs, True, forbidden)
        if explores.any() and policy.actions.is_discrete:
            actions = np.where(
                explores[:, None], policy.sample_actions(policy.actor_target, inputs, False, forbidden), actions
            )
        elif explores.any():
            self._noise = exploration.next_noise(self._noise, self.time_scale or 1, self._patience)
            actions = (actions + self._noise_size * explores[:, None] * self._noise).clip(-1, 1)
        if self.restraint.is_idling:
            actions[0] = 0
        for row, episode in enumerate(episodes):
            if episode.snapshot is not None:
                unavailable = None if forbidden is None else forbidden[[row]]
                actions[row] = snapshot_action(policy, episode.snapshot, inputs[[row]], unavailable)[0]
        return actions, explores

    @property
    def _noise_size(self) -> float:
        useful_share = self.lengths.survival * (1 - self._saturation)
        size = exploration.noise_size(self.schedule.progress ** (1 + 2 * self._patience), useful_share, self._many_actuators)
        return max(size * constants.WARM_NOISE_SHARE, constants.NOISE[1] / 2) if self.is_warm else size

    @property
    def _many_actuators(self) -> float:
        """It weights restraint and the last noise. After a log the plant may be real, and idling it unsafe."""
        return 0 if self.is_warm or self._policy.actions.is_discrete else choices.many_actuators(self._patience)

    @property
    def _saturation(self) -> float:
        return self._many_actuators * self.restraint.saturation

    def actuate(self, actions: np.ndarray, masks: np.ndarray | None) -> np.ndarray:
        faults = [self._running[row].faults for row in range(len(actions))]
        return np.array([one.actuate(actions[row], None if masks is None else masks[row]) for row, one in enumerate(faults)])

    def contexts(self, n_envs: int) -> np.ndarray:
        return np.array([self._running[row].context for row in range(n_envs)])

    def observe(self, settings: Settings, finished: dict[int, Episode], dones: np.ndarray, step: int) -> None:
        schedule = self.schedule
        schedule.step = step
        for row, episode in finished.items():
            running, costs = self._running[row], episode.totals[1 : 1 + self._policy.n_costs]
            self.longest_episode = max(episode.length, self.longest_episode * episode.terminated)
            if row == 0 and self.restraint.is_idling:
                self.restraint.finish_idling(costs / episode.length)
                continue
            self.lengths.add(episode.length, running.explores, self._evaluation_period)
            if not running.explores:
                self.measured.add(running.plant, costs, step, constants.FORGETTING_SHARE * schedule.length)
                self.rewards.append(float(episode.totals[0]))
            if running.snapshot is not None:
                running.snapshot.trial.append(np.array([running.plant, episode.totals[0], *costs]))
        if finished and not self.on_trial:
            self.on_trial = self.has_updated and schedule.is_time_for_trial(self.longest_episode * len(dones))
            age = step - (self.snapshots[-1].step if self.snapshots else schedule.start)
            is_due = age >= min(schedule.length / SNAPSHOTS_PER_RUN, (step - schedule.start) / 8) and len(self.rewards) > 1
            if self.on_trial or is_due:
                self.snapshots = selection.thinned(
                    [*self.snapshots, self._snapshot()], _budgets(settings), self.plants.required
                )
                self.rewards = []
        for row in finished:
            if not dones[row]:  # a piece of an endless episode: the plant goes on, under the next assignment
                self.start_episode(row, settings)

    def _snapshot(self) -> Snapshot:
        _, slow, mean, std = selection.copy_from(self._policy)
        earlier = self.snapshots[-1].rewards[-2:] if self.snapshots and len(self.rewards) < 2 else []
        # The one that opens the trial will be measured for itself.
        since = self.snapshots[-1].step if self.snapshots and not self.on_trial else 0
        return Snapshot(self.schedule.step, [slow, slow, mean, std], self.measured.since(since), earlier + self.rewards)

    @property
    def is_updating(self) -> bool:
        return not self.on_trial

    def study(self, settings: Settings, buffer: CostReplayBuffer) -> None:
        n_rows = buffer.size() * buffer.n_envs
        if not self.has_checked_memory and (not self.time_scale or n_rows >= diagnosis.ROWS):
            self.time_scale = diagnosis.time_scale(buffer, self._length)
            self.steps_to_move = diagnosis.steps_to_move(buffer)
            if n_rows >= diagnosis.ROWS:
                self.has_checked_memory, self.hides_state = True, diagnosis.past_predicts_better(buffer)
                if self.hides_state and self._policy.memory is None:
                    notices.advise_memory()
        buffer.held_steps = self.time_scale or 1
        if self._many_actuators and settings.budgets:
            self.restraint.measure(buffer, _budgets(settings) / max(self._length, 1))

    def controls(self, settings: Settings, learning_rate: float, may_decay: bool) -> dict[str, Any]:
        """Move the multipliers by what has been measured since the last call."""
        schedule, elapsed = self.schedule, self.schedule.step - self.controlled_to
        if not self._has_announced:
            notices.announce_settings(settings, self._policy)
        self.controlled_to, self.has_updated, self._has_announced = schedule.step, True, True
        if not self._is_resting:
            # The integral's gain is per run, so a run of few episodes counts as a longer one.
            n_evaluations = constants.INTEGRAL_GAIN / constants.LARGEST_MOVE
            length = max(schedule.length, n_evaluations * constants.EVALUATION_PERIOD * self._length)
            self.multiplier.advance(self.measured, _budgets(settings), elapsed / length)
        rate = learning_rate * (schedule.rate_share if may_decay else 1)
        # On a real plant the actor nears slowly a limit that the log may not show, and backs off at once when it meets it.
        is_nearing = self.is_warm and not (self.multiplier.errors > 0).any()
        actor_rate = rate * (constants.WARM_RATE_SHARE ** max(1 - 2 * schedule.progress, 0) if is_nearing else 1)
        noise = self._noise_size * (1 if self._policy.actions.is_discrete else choices.smoothing_share(self._patience))
        controls = {"learning_rate": rate, "actor_learning_rate": actor_rate, "noise": noise}
        controls |= {"secant_weight": choices.secant_weight(self._patience), "pull": restraint.pull(self._saturation)}
        controls["fault_share"] = 1 if self.plants.is_stated else self.multiplier.fault_share
        return controls | ({"rule_memory": self.multiplier.values[None]} if settings.constraint_rule == "measured" else {})

    @property
    def _is_resting(self) -> bool:
        """A policy that has been found beyond a limit learns nothing there that it can keep, so that ends the rest."""
        is_early = self.schedule.progress <= constants.REST_SHARE * (1 + self._patience)
        return is_early and not self.is_warm and self.restraint.idle_costs is None

    def slack(self) -> float:
        """While the multiplier rests, the convex penalty is as lenient as it is."""
        return math.exp(-constants.LOG_MULTIPLIER_RANGE[0]) if self._is_resting else 1

    def stretch(self, settings: Settings) -> float:
        """The change over n steps is stretched less, as independent errors would."""
        return settings.n_steps**-0.5

    def logged(self, settings: Settings) -> dict[str, Any]:
        share = 0 if self.plants.is_stated or len(self.plants.points) == 1 else self.multiplier.fault_share
        values = {"noise": self._noise_size, "fault_size": 2 * np.max(settings.perturbation_scale) * share}
        values |= {"saturation": self._saturation, "aim": setpoints(self.measured), "worst_cost": self.measured.worst}
        return {
            f"auto/{name}": value for name, value in (values | {"gamma": settings.gamma, "n_steps": settings.n_steps}).items()
        }

    def finish(self, settings: Settings) -> None:
        """Give the policy the snapshot that has earned it. The actor that was learning waits for the next call."""
        candidates = self.snapshots if self.on_trial else [*self.snapshots, self._snapshot()]
        self._result = selection.final_choice(candidates, _budgets(settings), self.plants.required)
        self._bursts = selection.largest_costs(candidates)
        self.set_aside = self._result.tensors, selection.copy_from(self._policy)
        selection.copy_into(self._policy, self._result.tensors)
        if self.schedule.is_over:
            self.snapshots, self.on_trial = [self._result], False
            for running in self._running.values():
                running.snapshot = None

    def report(self, settings: Settings, n_updates: int) -> None:
        if self._result is None:
            if self.has_updated and not self.schedule.is_over and self.set_aside is None:
                say("a callback stopped training before a policy was chosen, so this is the latest one, untested.")
        elif self.schedule.is_over:
            notices.announce_result(self._result, self.plants, settings.budgets, self._bursts)
        else:
            notices.warn_of_piece(self._result, self.plants, settings.budgets)

    def get_state(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return state | {
            **{name: asdict(state[name]) for name in _PARTS},
            "snapshots": [asdict(snapshot) for snapshot in self.snapshots],
            "upcoming": {row: tuple(assignment) for row, assignment in self.upcoming.items()},
            "is_deterministic": self._policy.deterministic,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        state = from_format_2(state) if "steering" in state else dict(state)
        self._policy.deterministic = state.pop("is_deterministic")
        vars(self).update(state, **{name: part(**state[name]) for name, part in _PARTS.items() if name in state})
        self.snapshots = [Snapshot(**snapshot) for snapshot in state["snapshots"]]
        self.upcoming = {row: Assignment(*assignment) for row, assignment in self.upcoming.items()}


def _budgets(settings: Settings) -> np.ndarray:
    return np.array(list(settings.budgets.values()))
