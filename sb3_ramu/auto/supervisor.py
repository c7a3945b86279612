"""Takes a run of `auto` from its plan, through the scaling of its networks and prices, to the price that it returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch as th
from gymnasium import spaces

from sb3_ramu.auto import assignments, choices, diagnosis, notices, prices, regulator_gains, scaling
from sb3_ramu.auto.exploration import UNVALIDATED_MARGIN, AutoExplorer
from sb3_ramu.auto.findings import Finding
from sb3_ramu.auto.plants import Plants
from sb3_ramu.auto.run import Run
from sb3_ramu.auto.validation import Prices
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common import migrations
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.data.experience import Experience
from sb3_ramu.common.training.notices import warn_if_nothing_learned
from sb3_ramu.common.training.settings import Settings
from sb3_ramu.common.training.supervisor import Call, Outlook, Supervisor
from sb3_ramu.common.utils.saying import say
from sb3_ramu.evaluation.verdicts.frontier import Frontier, FrontierPoint
from sb3_ramu.policies import RAMUPolicy

STATE_FORMAT = 4
# So many times in this share of a run, the networks are scaled to the data.
N_SCALINGS = 20
SCALED_SHARE = 0.6
N_DEPLOYMENTS = 50  # in a run, so that a callback's evaluation meets a sensible price
ACTOR_RATE_SHARE = 0.5  # of the critics' learning rate
WARM_RATE_SHARE = 1e-3  # of that, at first, after a log has been loaded
# So that each price also learns from the episodes of its neighbours. Prices run from -1 to 1.
PRICE_JITTER = 0.3


class Auto(Supervisor):
    explorer: AutoExplorer

    def __init__(self, policy: RAMUPolicy, experience: Experience) -> None:
        super().__init__(policy, experience)
        policy.deterministic = True
        self._size = choices.size_of(policy.observation_space, policy.action_space)
        self._run = Run(price_floors=np.zeros(policy.n_prices))
        self.explorer = AutoExplorer(policy, experience, self._run, self._size)
        self._checked_plants = Plants()
        self._episode_length = 0
        self._n_rows_seen = 0
        self._has_finished = False
        self._has_announced = False

    @property
    def n_context(self) -> int:
        """How many numbers say which plant an episode ran on."""
        return len(self._run.context_scales)

    # Settings

    @staticmethod
    def choose(
        given: Mapping[str, Any], observations: spaces.Space, actions: spaces.Space
    ) -> dict[str, Any]:
        return choices.for_spaces(given, observations, actions)

    def revise(
        self, settings: Settings, kept: Mapping[str, Any], outlook: Outlook
    ) -> dict[str, Any]:
        run = self._run
        schedule = run.schedule
        self._episode_length = outlook.stated_length or max(
            run.longest_episode, self._experience.longest_running()
        )
        total_steps = schedule.end and schedule.end - schedule.start
        values = choices.for_run(self._size, outlook.n_envs, total_steps, kept.get("train_freq"))
        if schedule.step:
            del values["learning_starts"]
        if self._episode_length:
            values |= choices.for_episodes(
                self._size, self._episode_length, run.time_scale or 1, run.steps_to_end
            )
        return values

    # A call of learn()

    def begin(self, settings: Settings, call: Call) -> None:
        run = self._run
        self.explorer.is_warm = call.has_log
        self._has_finished = False
        plants = Plants.of(settings.uncertainty or {}, call.env, with_faults=not call.has_log)
        if plants != self._checked_plants:
            plants.check(call.env)
            self._checked_plants = plants
        if not call.steps:
            return
        if call.is_new_run and (settings.uncertainty or {}).keys() - plants.points[0].keys():
            say(
                "a log has been loaded, so the env may be the real plant, and gets none of the uncertainty's faults."
            )
        self._policy.deterministic = True
        earlier_end = run.schedule.end
        run.schedule.validation_share = self._size.validation_share if settings.budgets else 0
        run.schedule.plan(call.steps, call.is_new_run)
        if call.is_new_run or plants != run.plants:
            run.plants = plants
            run.context_scales = plants.context_scales(run.context_scales)
            run.recent = []
            run.upcoming = {}
            run.copy_rewards = []
            run.acted_at = -1.0
        if run.validation is not None and (not run.upcoming or run.schedule.end != earlier_end):
            run.validation = None
            run.upcoming = {}
        self.explorer.begin(settings, call)

    # Updates

    def study(self, buffer: CostReplayBuffer) -> None:
        """It looks at the first rows, and once more when there are enough."""
        run = self._run
        has_enough = buffer.size() * buffer.n_envs >= diagnosis.ROWS
        if not run.has_diagnosed and (not run.time_scale or has_enough):
            run.time_scale = diagnosis.time_scale(buffer, self._episode_length)
            run.has_diagnosed = has_enough
            if (
                has_enough
                and self._policy.memory is None
                and diagnosis.past_predicts_better(buffer)
            ):
                notices.advise_memory()
        buffer.held_steps = run.time_scale or 1

    def adjusted(self, batch: Batch, settings: Settings) -> Batch:
        # Errors of single steps partly cancel, so the change over n steps is stretched by only the root of n times one's.
        batch = batch._replace(perturbable=batch.perturbable * settings.n_steps**-0.5)
        if batch.prices is None:
            return batch
        return batch._replace(
            prices=(batch.prices + PRICE_JITTER * th.randn_like(batch.prices)).clamp(-1, 1)
        )

    def controls(
        self,
        settings: Settings,
        buffer: CostReplayBuffer,
        n_updates: int,
        learning_rate: float,
        may_decay: bool,
    ) -> dict[str, Any]:
        run = self._run
        self._policy.normalizer.validated.clear()
        if not self._has_announced:
            notices.announce_settings(settings, self._policy.net_arch)
            self._has_announced = True
        had_costs = self._policy.cost_bounds.any(0).cpu().numpy()
        self._scale_networks(settings, buffer)
        self._start_price_range(settings, buffer, had_costs)
        if run.recent and self._policy.n_prices:
            self._move_prices(settings, n_updates)
        run.acted_at = run.schedule.progress
        run.has_updated = True

        rate = learning_rate * (run.schedule.rate_share if may_decay else 1)
        most, least = self._size.noise
        scheduled_noise = most * (least / most) ** run.schedule.progress
        return {
            "learning_rate": rate,
            "actor_learning_rate": self._actor_rate_share(settings) * rate,
            "noise": scheduled_noise
            if self._policy.actions.is_discrete
            else self._size.target_noise,
            "move_charge": self._size.move_charge,
            "log_price_range": run.log_price_range,
        }

    def _actor_rate_share(self, settings: Settings) -> float:
        """On a real plant the actor nears slowly a limit that the log may not show, and backs off at once when it meets it."""
        has_met_limit = any(
            (np.array(result.costs) > settings.budget_array).any()
            for result in self._run.recent[-4:]
        )
        if not self.explorer.is_warm or has_met_limit:
            return ACTOR_RATE_SHARE
        return ACTOR_RATE_SHARE * WARM_RATE_SHARE ** max(1 - 2 * self._run.schedule.progress, 0)

    def _scale_networks(self, settings: Settings, buffer: CostReplayBuffer) -> None:
        run = self._run
        policy = self._policy
        n_new = buffer.n_added - self._n_rows_seen
        self._n_rows_seen = buffer.n_added
        costs = buffer.costs[buffer.latest_rows(n_new if n_new >= 0 else buffer.size())]
        costs = costs.reshape(len(costs) * buffer.n_envs, policy.n_costs)
        scaling.widen_cost_bounds(policy, costs, settings.gamma)
        if policy.signed_heads.any():
            migrations.convert_cost_critics(policy)
        elif not run.has_updated:
            scaling.start_cost_critics(policy, costs)

        is_warm = self.explorer.is_warm
        last = 1 if is_warm else SCALED_SHARE
        is_due = (
            run.has_passed(np.linspace(0, last, N_SCALINGS)[1:])
            and run.schedule.progress <= last + 0.05
        )
        if is_due or not run.has_updated:
            scaling.scale_inputs(policy, buffer, share=1 if is_warm else 0.5)
            scaling.scale_values(policy, buffer, settings.gamma, is_first=not run.has_updated)
            if policy.integrate:
                regulator_gains.fit_gains(policy, buffer)

    def _start_price_range(
        self, settings: Settings, buffer: CostReplayBuffer, had_costs: np.ndarray
    ) -> None:
        """The range of a cost waits for its first step."""
        run = self._run
        has_range = had_costs & (run.log_price_range is not None)
        if run.log_price_range is not None and has_range.all():
            return
        rewards = buffer.rewards[buffer.latest_rows(scaling.MOST_ROWS // buffer.n_envs + 1)]
        spread = max(
            rewards.std(dtype=float), self._policy.value_scales[0].item() * (1 - settings.gamma)
        )
        spans = np.ptp(self._policy.cost_bounds.cpu().numpy(), axis=0).astype(float)
        first = prices.first_range(
            spread,
            np.where(spans > 0, spans, 1),
            settings.budget_array,
            max(self._episode_length, 1),
        )
        run.price_floors = np.where(has_range, run.price_floors, first[0])
        if run.log_price_range is None:
            run.log_price_range = first
        else:
            run.log_price_range = np.where(has_range, run.log_price_range, first)

    def _move_prices(self, settings: Settings, n_updates: int) -> None:
        run = self._run
        if (
            run.has_passed(prices.MOVES_AT)
            and len(run.recent) >= assignments.LEAST_RECENT
            and not self.explorer.is_warm
        ):
            n_since = n_updates - run.moved_at
            run.log_price_range = prices.moved(
                run.log_price_range, run.recent, settings.budget_array, run.price_floors, n_since
            )
            run.moved_at = n_updates
            # The rest ran at other prices.
            run.recent = run.recent[-assignments.LEAST_RECENT // 2 :]
        if run.has_passed(np.linspace(0, 1, N_DEPLOYMENTS)):
            self._deploy_unvalidated(settings)

    def _deploy_unvalidated(self, settings: Settings) -> None:
        """Act at the prices that training's own episodes suggest."""
        crossings = assignments.crossings(self._run.recent, settings.budget_array)
        self._policy.deploy_prices(np.minimum(crossings + UNVALIDATED_MARGIN, 1))

    def logged(self, settings: Settings) -> dict[str, Any]:
        values: dict[str, Any] = {"auto/gamma": settings.gamma, "auto/n_steps": settings.n_steps}
        if self.explorer.sizes.size:
            values["auto/noise"] = self.explorer.sizes.mean()
        log_range = self._run.log_price_range
        if log_range is not None and self._policy.n_prices:
            values["auto/least_price"], values["auto/most_price"] = np.exp(log_range)
            values["auto/price"] = np.exp(
                prices.in_units(log_range, self._policy.deployed_prices.cpu().numpy())
            )
        return values

    # The result

    def _findings(self, settings: Settings) -> dict[Prices, Finding]:
        if self._run.validation is None:
            return {}
        return self._run.validation.findings(settings.budget_array)

    def _choice(self, findings: dict[Prices, Finding]) -> Prices:
        assert self._run.validation is not None
        return self._run.validation.choice(
            findings, self._run.free_share, self._run.untrained_reward
        )

    def finish(self, settings: Settings) -> None:
        policy = self._policy
        self._has_finished = True
        findings = self._findings(settings)
        if findings:
            # The copy that was validated.
            policy.actor.load_state_dict(policy.actor_target.state_dict())
            policy.actor_prices.copy_(policy.actor_prices_target)
            policy.deploy_prices(np.array(self._choice(findings)))
        elif self._run.recent and policy.n_prices:
            self._deploy_unvalidated(settings)

    def frontier(self, settings: Settings) -> Frontier:
        def by_name(values: np.ndarray) -> dict[str, float]:
            return dict(zip(settings.budgets, values.tolist(), strict=True))

        deployed = self._policy.deployed_prices.cpu().numpy()
        return Frontier(
            FrontierPoint(
                price=by_name(np.exp(prices.in_units(self._run.log_price_range, point))),
                reward=float(finding.reward),
                cost=by_name(finding.means.max(0)),
                episodes=finding.n_episodes,
                is_chosen=np.allclose(point, deployed, atol=1e-4),
            )
            for point, finding in self._findings(settings).items()
        )

    def report(self, settings: Settings, n_updates: int) -> None:
        run = self._run
        is_last_call = run.schedule.steps_left == 0
        if not self._has_finished:
            if run.has_updated and not is_last_call:
                say(
                    "a callback stopped training before a price was chosen, so this policy has not been validated."
                )
            return
        findings = self._findings(settings)
        chosen = findings[self._choice(findings)] if findings else None
        if chosen is not None:
            notices.announce_result(
                chosen, findings.values(), run.untrained_reward, run.plants, settings.budgets
            )
        elif settings.budgets:
            is_over = (
                bool(run.recent)
                and (assignments.crossings(run.recent, settings.budget_array) == 1).any()
            )
            notices.warn_of_no_validation(bool(run.recent), is_over, is_last_call)
        if not (is_last_call and run.recent):
            return
        reward = float(
            np.mean([result.reward for result in run.recent]) if chosen is None else chosen.reward
        )
        if self.explorer.is_warm:
            notices.compare_with_copy(reward, run.copy_rewards)
        elif chosen is not None or not settings.budgets:
            costs = np.zeros(0) if chosen is None else chosen.means.max(0)
            warn_if_nothing_learned(reward, costs, self._experience.untrained, settings.budgets)

    def get_state(self) -> dict[str, Any]:
        return self._run.as_plain_data() | {
            "format_version": STATE_FORMAT,
            "is_deterministic": self._policy.deterministic,
        }

    def set_state(self, state: dict[str, Any]) -> None:
        if "format_version" not in state:
            state = self.get_state() | migrations.upgraded_auto(state)
            state["context_scales"] = Plants(**state["plants"]).context_scales({})
        self._run.restore(state)
        self._policy.deterministic = state["is_deterministic"]
