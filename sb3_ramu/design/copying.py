"""Makes a network that acts as the baseline does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch as th
from stable_baselines3.common.vec_env import VecEnv
from torch.nn import functional as F

from sb3_ramu.data.normalizer import Moments
from sb3_ramu.design.plan import Plan
from sb3_ramu.design.problem import Problem
from sb3_ramu.evaluation.running.bench import Bench
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.running.controllers import controller_for
from sb3_ramu.training.scaling import standardize_by

ROUNDS, BATCH_SIZE, LEARNING_RATE = 4, 256, 3e-3
MOST_NOISE, KICK_CHANCE = 0.1, 0.05  # actions run from -1 to 1
EXACT = 0.002  # errors beyond this count by their size and not their square
HELD, LEAST_HELD_SHARE = 5 * EXACT, 0.005  # a move this far short of the linear law's; of the steps, for overrides
# A copy that reads a PID's integral off noisy readings is rough. So its moves must match too, the more as they are small.
USUAL_MOVE, MOST_MOVE_WEIGHT = 0.015, 8
CLEARANCE = 0.1  # between a move that the linear law explains and the overrides


def copy_baseline(model: RAMUSafe, problem: Problem, bench: Bench, plan: Plan, random: np.random.Generator) -> None:
    """DAgger (Ross et al., 2011): first the baseline drives, with noise; then the copy does, and the baseline says what it
    would do. With integral action the baseline always drives, since the two integrators would drift apart."""
    policy, lessons, n_episodes = model.policy, [], max(plan.copied_episodes // ROUNDS, 1)
    move_weight = USUAL_MOVE / max(problem.baseline_move, USUAL_MOVE / MOST_MOVE_WEIGHT)
    for turn in range(ROUNDS):
        teaching = _Teaching(problem.baseline, model, random, student_drives=turn > 0 and not policy.integrate)
        points = [problem.points[index] for index in random.integers(len(problem.points), size=n_episodes)]
        bench.run(teaching, points, random.integers(2**28, size=len(points)), min(problem.width, problem.baseline_width))
        lessons += teaching.lessons()
        inputs, labels = (np.concatenate(rows).astype(np.float32) for rows in zip(*lessons, strict=True))
        if turn == 0:
            (moments := Moments(inputs.shape[1])).add(inputs)
            standardize_by(policy, moments)
        if not policy.integrate:
            _fit(policy, th.from_numpy(inputs), th.from_numpy(labels), plan.copy_updates // ROUNDS, move_weight)
    if policy.integrate:
        _fit_regulator(model, th.from_numpy(inputs), th.from_numpy(labels), plan.copy_updates)
    policy.normalizer.observations.add(inputs)
    policy.normalizer.extent.add(inputs)


class _Teaching:
    """A controller that asks the baseline at every step, and keeps its answers."""

    def __init__(self, baseline: Any, model: RAMUSafe, random: np.random.Generator, student_drives: bool) -> None:
        self._baseline, self._model, self._random, self._student_drives = baseline, model, random, student_drives
        self._episodes: list[list[tuple[np.ndarray, np.ndarray, np.ndarray, bool]]] = []

    def controller_on(self, env: VecEnv) -> "_Teaching":
        self._teacher, self._student = (controller_for(one, env, True, None) for one in (self._baseline, self._model))
        self._episodes += (running := [[] for _ in range(env.num_envs)])  # type: ignore[var-annotated]
        self._running, self._noise = running, self._random.uniform(0, MOST_NOISE, (env.num_envs, 1))
        return self

    def act(self, observations: Any, state: Any, starts: np.ndarray, rows: Sequence[int]) -> tuple[np.ndarray, Any]:
        policy, (of_teacher, of_student) = self._model.policy, state or (None, None)
        actions, of_teacher = self._teacher.act(observations, of_teacher, starts, rows)
        labels = remembered = self._rows(actions)
        is_kicked = np.zeros(len(labels), bool)
        if self._student_drives:
            actions, of_student = self._student.act(observations, of_student, starts, rows)
            remembered = self._rows(actions)
        elif not policy.actions.is_discrete:
            # Rare kicks show the linear law how the baseline answers them, and leave its other steps exact.
            is_kicked = self._random.random(len(labels)) < KICK_CHANCE if policy.integrate else is_kicked
            sizes = self._noise * (2 * is_kicked[:, None] if policy.integrate else 1)
            applied = (labels + sizes * self._random.standard_normal(labels.shape)).clip(-1, 1)
            actions, remembered = (
                policy.actions.nearest(applied).astype(actions.dtype),
                labels if policy.integrate else applied,
            )
        features = policy.features_of(observations)[0]
        for row in rows:
            self._running[row].append((features[row], remembered[row], labels[row], is_kicked[row]))
        return actions, (of_teacher, of_student)

    def _rows(self, actions: np.ndarray) -> np.ndarray:
        kind = self._model.policy.actions
        return kind.to_rows(kind.from_env(np.asarray(actions)))

    def lessons(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The policy's inputs, and the baseline's actions. A step after a kick is left out: a PID that reads back its last
        output goes on from the kick, and any other does not."""
        found, memory = [], self._model.policy.memory
        for episode in self._episodes:
            seen, remembered, labels, is_kicked = map(np.array, zip(*episode, strict=True))
            if memory is not None:
                seen = np.hstack([seen, memory.along(seen, remembered, np.vstack([seen[1:], seen[-1:]]))[0]])
            is_kept = ~np.append(False, is_kicked[:-1])
            found.append((seen[is_kept], labels[is_kept]))
        return found


def _fit_regulator(model: RAMUSafe, inputs: th.Tensor, labels: th.Tensor, n_updates: int) -> None:
    """It gets overrides only if the baseline holds its action back, and has another reading on whose account to do so."""
    policy, structure = model.policy, model.policy.structure
    assert structure is not None
    gains, mlp = _linear_law(policy, inputs, labels), policy.actor.function.mlp
    for actor in (policy.actor, policy.actor_target):
        mlp.unpack(actor.weights.detach())[-1].copy_(gains)
        mlp.transform_outputs(actor.weights.detach(), 0.0, 0.0)
    linear = structure.regulate(mlp, policy.actor.layers(inputs), inputs, policy.observation_mean, policy.observation_std)
    is_free = (labels.abs() < 1) & (structure.memory.last_actions(inputs).abs() < 1) & (inputs[:, -1:] > 0)
    is_held = is_free & ((linear - labels).abs() > HELD)
    if structure.memory.n_observed > len(structure.errors) and is_held.float().mean() > LEAST_HELD_SHARE:
        policy.structure = replace(structure, overrides=True)
        model.policy_kwargs = model.policy_kwargs | {"overrides": True}
        _fit(policy, inputs, labels, n_updates)


def _fit(policy: RAMUPolicy, inputs: th.Tensor, labels: th.Tensor, n_updates: int, move_weight: float = 0) -> None:
    actor, weights = policy.actor.function, policy.actor.weights.detach().clone()
    adam = th.optim.Adam([weights.requires_grad_()], fused=True)
    for update in range(n_updates):
        adam.param_groups[0]["lr"], rows = LEARNING_RATE * (1.01 - update / n_updates), th.randint(len(inputs), (BATCH_SIZE,))
        adam.zero_grad()
        if move_weight:
            rows = th.cat([rows[::2], (rows[::2] - 1).clamp(min=0)])  # each step, and the one before it
        _misfit(policy, actor.mlp.unpack(weights), inputs[rows], labels[rows], move_weight).backward()
        adam.step()
    for own in (policy.actor, policy.actor_target):
        own.weights.copy_(weights.detach())


def _misfit(policy: RAMUPolicy, parts: list[th.Tensor], inputs: th.Tensor, labels: th.Tensor, move_weight: float) -> th.Tensor:
    actor: Any = policy.actor.function
    if policy.actions.is_discrete:
        return -(labels * actor(parts, policy.normalize(inputs))).sum(1).mean()
    if not (policy.structure and policy.integrate):
        own = actor(parts, policy.normalize(inputs))[0]
        errors = th.where(own * labels.trunc() > 1, 0, own - labels)  # past a bound is on it
        now, before = errors.chunk(2)
        remembered = inputs[: len(now), policy.memory.actions_at if policy.memory else 0 :]
        changes = move_weight * (now - before) * remembered.any(1, keepdim=True)  # an episode's first step has no move
        first, second = (F.smooth_l1_loss(part, th.zeros_like(part), beta=10 * EXACT) for part in (errors, changes))
        return first + second
    moves = policy.structure.moves(actor.mlp, parts, inputs, policy.observation_mean, policy.observation_std)
    last, total = policy.structure.memory.last_actions(inputs), th.zeros(())
    linear, wanted = (last + moves.linear.detach()).clamp(-1, 1) - last, labels - last
    # An override stands at a move that fell well short of the linear law's, and clear of any other.
    for sign, override in ((1, moves.highest), (-1, moves.lowest)):
        shortfall, gap = sign * (linear - wanted), sign * (override - wanted)
        is_held = shortfall > HELD
        total = total + th.where(is_held, gap.abs(), (-gap).relu() + 0.05 * (CLEARANCE - gap).relu()).mean()
    return total


def _linear_law(policy: RAMUPolicy, inputs: th.Tensor, labels: th.Tensor) -> th.Tensor:
    """The gains that explain most steps closely. Steps at a bound or under an override are outliers, and lose their weight."""
    assert policy.structure is not None
    terms = policy.structure.terms(inputs, policy.observation_mean, policy.observation_std).double()
    last, gains = policy.structure.memory.last_actions(inputs), []
    is_first = inputs[:, -1] == 0
    for wanted, is_free in zip(
        (labels - last).double().T, (labels.abs() < 1).T & ((last.abs() < 1).T | is_first), strict=True
    ):
        weights = is_free.double()
        for spread in np.geomspace(0.1, EXACT / 2, 20):
            normal = terms.T @ (weights[:, None] * terms)
            own = th.linalg.solve(normal + th.diag(1e-5 * normal.diag() + 1e-9), terms.T @ (weights * wanted))
            weights = is_free / (1 + ((terms @ own - wanted) / spread).square() * th.where(is_first, 0.01, 1))
        gains.append(own)
    return th.stack(gains, 1).float()
