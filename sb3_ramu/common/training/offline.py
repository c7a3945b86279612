"""Trains on what a buffer holds, with no environment: to improve on a log, or to copy its controller for a warm start."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from sb3_ramu.budget import BudgetWarning
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.data.pieces import Pieces, budget_shares, cut_pieces
from sb3_ramu.common.training.hooks import ExtraLoss
from sb3_ramu.common.training.learner import Learner, Means
from sb3_ramu.common.training.offline_update import update_offline
from sb3_ramu.common.training.settings import Settings

ROUND = 50  # updates between changes of the learning rate
SPARE_SHARE = 0.1  # of the budget that the safe episodes leave unused, which the policy may spend
WARM_START_UPDATES = 2000
LOG_INTERVAL = 500


class Plan(NamedTuple):
    kl_from_log: float
    noise: float  # the standard deviation that the policy is given


# With a KL of 0.1 the policy drifts to where safe episodes were only lucky, and breaks the budget.
IMPROVE = Plan(kl_from_log=0.01, noise=0.02)
COPY = Plan(kl_from_log=1e-6, noise=0.07)


class SafeSteps(NamedTuple):
    rows: np.ndarray  # as `CostReplayBuffer.batch_at` counts them
    spare_cost: np.ndarray  # per step


def safe_steps(
    buffer: CostReplayBuffer, named_budgets: Mapping[str, float], full_length: int | None
) -> SafeSteps:
    """The steps of the episodes within budget; if they are only scraps, of the cheapest quarter."""
    oldest_first = np.roll(np.arange(buffer.size()), -buffer.pos)
    budgets = np.array(list(named_budgets.values()))
    pieces = _pieces(buffer, oldest_first, full_length)
    lengths = pieces.lengths
    whole_length = full_length or lengths.max()
    shares = budget_shares(pieces, budgets, full_length)
    is_safe = shares <= 1
    are_scraps = lengths[is_safe].sum() < min(whole_length / 2, lengths.sum() / 10)
    if are_scraps and not pieces.terminated[is_safe].any():
        is_safe = shares <= np.quantile(shares, 0.25)
        warnings.warn(
            "No episode of the log is within budget, so a policy that stays near it may not be either. It learns from the "
            "cheapest quarter. Log a safer controller, or check cost_budget.",
            BudgetWarning,
            stacklevel=4,
        )
    rows = oldest_first * buffer.n_envs + np.arange(buffer.n_envs)[:, None]
    allowed = budgets * np.where(pieces.terminated, 1, lengths / whole_length)[is_safe].sum()
    unused = (allowed - pieces.costs[is_safe].sum(0)).clip(0)
    return SafeSteps(
        rows.ravel()[np.repeat(is_safe, lengths)],
        spare_cost=SPARE_SHARE * unused / lengths[is_safe].sum(),
    )


def _pieces(buffer: CostReplayBuffer, rows: np.ndarray, full_length: int | None) -> Pieces:
    """Those of one env after another."""
    by_env = []
    for index in range(buffer.n_envs):
        dones = buffer.dones[rows, index]
        is_terminated = dones * (1 - buffer.timeouts[rows, index])
        by_env.append(cut_pieces(buffer.costs[rows, index], dones, is_terminated, full_length))
    return Pieces(*map(np.concatenate, zip(*by_env, strict=True)))


class OfflineRun:
    """Updates in rounds. The learning rate falls to nothing over the second half.

    :param batch_at: Gives the transitions that start at some rows of the buffer.
    """

    def __init__(
        self,
        learner: Learner,
        settings: Settings,
        plan: Plan,
        safe: SafeSteps,
        n_rows: int,
        batch_at: Callable[[np.ndarray], Batch],
    ) -> None:
        self._learner = learner
        self._size = settings.batch_size
        self._safe_rows = safe.rows
        self._n_rows = n_rows
        self._batch_at = batch_at
        self._state = learner.prepare(settings, {"learning_rate": 0.0, "noise": plan.noise})
        entries = {
            "kl_from_log": [plan.kl_from_log],
            "spare_cost": safe.spare_cost,
            "log_multipliers": 0 * safe.spare_cost,
        }
        self._state |= {
            name: self._state["tau"].new_tensor(np.asarray(value))
            for name, value in entries.items()
        }

    def rounds(
        self, n_updates: int, rate: float, extra_losses: dict[str, ExtraLoss]
    ) -> Iterator[tuple[int, Means]]:
        """The size and the mean metrics of each."""
        state = self._state
        for n_done in range(0, n_updates, ROUND):
            for name in ("learning_rate", "actor_learning_rate"):
                state[name].fill_(rate * min(1, 2 * (1 - n_done / n_updates)))
            numbers = range(n_done, min(n_done + ROUND, n_updates))
            batches = (self._draw() for _ in numbers)
            with self._learner.policy.training_extractors():
                means = self._learner.run(
                    update_offline,
                    state,
                    batches,
                    numbers,
                    n_updates,
                    extra_losses,
                    trains_adversary=False,
                )
            yield len(numbers), means
        for name in self._learner.policy.agent.weight_names("actor"):
            state[f"{name}_target"].copy_(state[name])

    def _draw(self) -> Batch:
        """A batch from all of the log. One from its safe steps goes into the state."""
        rows = np.append(
            np.random.randint(self._n_rows, size=self._size),
            np.random.choice(self._safe_rows, self._size),
        )
        logged, safe = self._batch_at(rows).split(self._size)
        self._state["safe_observations"] = safe.observations
        self._state["safe_actions"] = safe.actions
        return logged
