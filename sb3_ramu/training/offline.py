"""Trains on what a buffer holds, with no environment: to improve on a log, or to copy its controller for a warm start."""

import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch as th

from sb3_ramu.budget import BudgetWarning
from sb3_ramu.buffers import CostReplayBuffer
from sb3_ramu.core.acceleration import Stepper
from sb3_ramu.core.offline_step import update_offline
from sb3_ramu.data.pieces import Pieces, budget_shares, cut_pieces
from sb3_ramu.training.learner import Learner
from sb3_ramu.training.settings import Settings

ROUND = 50  # updates between changes of the learning rate
SPARE_SHARE = 0.1  # of the budget that the safe episodes leave unused, which the policy may spend
WARM_START_UPDATES, LOG_INTERVAL = 2000, 500


class Plan(NamedTuple):
    kl_from_log: float
    noise: float  # the standard deviation that the policy is given


# With a KL of 0.1 the policy drifts to where safe episodes were only lucky, and breaks the budget.
IMPROVE, COPY = Plan(0.01, 0.02), Plan(1e-6, 0.07)


class SafeSteps(NamedTuple):
    rows: np.ndarray  # as `CostReplayBuffer.batch_at` counts them
    spare_cost: np.ndarray  # per step


def safe_steps(buffer: CostReplayBuffer, named_budgets: Mapping[str, float], full_length: int | None) -> SafeSteps:
    """The steps of the episodes within budget; if they are only scraps, of the cheapest quarter."""
    order, budgets = np.roll(np.arange(buffer.size()), -buffer.pos), np.array(list(named_budgets.values()))
    costs, dones, timeouts = (array[order].swapaxes(0, 1) for array in (buffer.costs, buffer.dones, buffer.timeouts))
    by_env = [cut_pieces(*run, full_length) for run in zip(costs, dones, dones * (1 - timeouts), strict=True)]
    pieces = Pieces(*map(np.concatenate, zip(*by_env, strict=True)))
    length, shares = pieces.lengths, budget_shares(pieces, budgets, full_length)
    is_safe, whole = shares <= 1, full_length or length.max()
    if length[is_safe].sum() < min(whole / 2, length.sum() / 10) and not pieces.terminated[is_safe].any():
        is_safe = shares <= np.quantile(shares, 0.25)
        warnings.warn(
            "No episode of the log is within budget, so a policy that stays near it may not be either. It learns from the "
            "cheapest quarter. Log a safer controller, or check cost_budget.",
            BudgetWarning,
            stacklevel=4,
        )
    rows = order * buffer.n_envs + np.arange(buffer.n_envs)[:, None]
    allowed = budgets * np.where(pieces.terminated, 1, length / whole)[is_safe].sum()
    spare = SPARE_SHARE * (allowed - pieces.costs[is_safe].sum(0)).clip(0) / length[is_safe].sum()
    return SafeSteps(rows.ravel()[np.repeat(is_safe, length)], spare)


def train_offline(
    learner: Learner,
    buffer: CostReplayBuffer,
    safe: SafeSteps,
    settings: Settings,
    perturbable: th.Tensor,
    n_updates: int,
    rate: float,
    plan: Plan,
) -> Iterator[tuple[int, dict[str, np.ndarray]]]:
    """Update in rounds, and yield the size and mean metrics of each. The rate falls to nothing over the second half."""
    size = settings.batch_size
    state = learner.prepared_state(settings, {"learning_rate": rate, "noise": plan.noise})
    extras = {"kl_from_log": [plan.kl_from_log], "spare_cost": safe.spare_cost, "log_multipliers": 0 * safe.spare_cost}
    state |= {name: perturbable.new_tensor(np.asarray(value)) for name, value in extras.items()}
    stepper = Stepper(update_offline, learner.recipe)
    for done in range(0, n_updates, ROUND):
        for name in ("learning_rate", "actor_learning_rate"):
            state[name].fill_(rate * min(1, 2 * (1 - done / n_updates)))
        total, count = th.zeros((), device=perturbable.device), min(ROUND, n_updates - done)
        for index in range(count):
            rows = np.append(np.random.randint(buffer.size() * buffer.n_envs, size=size), np.random.choice(safe.rows, size))
            batch = buffer.batch_at(rows, settings.gamma, perturbable, settings.n_steps)
            if done == index == 0:
                stepper.speed_up(state, batch, settings.compile, n_updates)
            total = total + stepper(state, batch)
        yield count, {name: mean.numpy() for name, mean in stepper.name_metrics((total / count).cpu()).items()}
    state["actor_target"].copy_(state["actor"])
