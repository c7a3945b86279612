"""One update of RAMU (the paper's Algorithm 1) as pure functions of a state and a batch.

The eager path runs these functions and the fast path compiles them. Each returns the entries of the
state that it changes, and metrics.
"""

from dataclasses import dataclass

import torch as th

from sb3_ramu.core import mpo
from sb3_ramu.core.interfaces import Batch, ConstraintRule, LearnedTarget, Situation, Target, Targets
from sb3_ramu.core.networks import Critics, GaussianActor, pessimistic_values
from sb3_ramu.core.optimization import State, adam, gradients, train_network
from sb3_ramu.core.primitives import standardize
from sb3_ramu.utils.validation import InputError

Metrics = dict[str, th.Tensor]


@dataclass(frozen=True)
class Recipe:
    """All that is fixed while training. Whatever may change (learning rate, tau, thresholds) is in the state."""

    actor: GaussianActor
    critics: Critics
    target: Target | LearnedTarget
    rule: ConstraintRule
    kl_bounds: mpo.KLBounds
    n_action_samples: int
    n_cost_samples: int | None
    dual_learning_rate: float
    max_grad_norm: float
    adversary_prob: float
    bfloat16: bool


def update_agent(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    """Algorithm 1: robust targets, a critic step, the choice of objective, and an MPO step on the actor."""
    targets, target_changes = compute_targets(recipe, state, batch)
    critic_gradient, critic_metrics = critic_gradients(recipe, state, batch, targets)

    proposals = Proposals(recipe, state, batch, "actor")
    objective, rule_changes, rule_metrics = choose_objective(recipe, state, proposals)
    actor_changes, actor_metrics = improve_actor(recipe, state, proposals, objective)

    changes = target_changes | train_network(state, "critics", critic_gradient) | rule_changes | actor_changes
    return changes, critic_metrics | rule_metrics | actor_metrics


def update_adversary(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    """An MPO step on the adversary, toward more cost. Several costs count in units of their scales."""
    proposals = Proposals(recipe, state, batch, "adversary")
    costs = proposals.values(_heads(state)[1:]) / state["value_scales"][1:, None, None]
    changes, metrics = improve_actor(recipe, state, proposals, costs.sum(0))
    return changes, {"adversary_loss": metrics["actor_loss"]}


class TargetValue:
    """The `NextValue` that a target hook receives."""

    def __init__(self, recipe: Recipe, state: State) -> None:
        self._recipe, self._state = recipe, state

    def __call__(self, observations: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        recipe, state = self._recipe, self._state
        states = _normalize(state, observations.float()).flatten(0, -2)
        mean, std = _gaussian(recipe, state["actor_target"], states, recipe.bfloat16)
        if recipe.adversary_prob > 0:
            adversary_mean, adversary_std = _gaussian(recipe, state["adversary_target"], states, recipe.bfloat16)
            takes_over = th.rand(len(states), 1, device=states.device) < recipe.adversary_prob
            mean, std = th.where(takes_over, adversary_mean, mean), th.where(takes_over, adversary_std, std)
        actions = mean + std * th.randn(mean.shape, device=mean.device)
        outputs = recipe.critics(state["critics_target"], states, actions, recipe.bfloat16)
        values = pessimistic_values(outputs, _heads(state), state["value_scales"]).unflatten(1, observations.shape[:-1])
        return values[0], values[1:].movedim(0, -1)

    def features(self, batch: Batch) -> th.Tensor:
        change = (batch.next_observations - batch.observations) / self._state["change_std"]
        return th.cat([_normalize(self._state, batch.observations), batch.actions, change], dim=-1)


def compute_targets(recipe: Recipe, state: State, batch: Batch) -> tuple[Targets, State]:
    """Call the target hook, and train it if it has parameters."""
    hook, value = recipe.target, TargetValue(recipe, state)
    if not isinstance(hook, LearnedTarget):
        return _checked(hook(batch, value), batch), {}

    def loss(parameters: State) -> tuple[th.Tensor, Targets]:
        targets, hook_loss = hook(batch, value, parameters)
        return hook_loss, targets

    rates = hook.learning_rates()
    hook_gradients, targets = gradients(loss, {name: state[f"hook_{name}"] for name in rates})
    changes: State = {}
    for name, gradient in hook_gradients.items():
        changes |= adam(state, f"hook_{name}", gradient, rates[name])
    return _checked(targets, batch), changes


def _checked(targets: Targets, batch: Batch) -> Targets:
    expected = [tuple(batch.rewards.shape), tuple(batch.costs.shape)]
    shapes = [tuple(target.shape) for target in targets]
    if shapes != expected:
        raise InputError(
            f"The target hook must return reward and cost targets shaped {expected}, like batch.rewards and "
            f"batch.costs, but it returned {shapes if len(shapes) < 4 else 'one tensor'}."
        )
    return targets[0].detach(), targets[1].detach()


def critic_gradients(recipe: Recipe, state: State, batch: Batch, targets: Targets) -> tuple[th.Tensor, Metrics]:
    """The gradient of half the squared error of every critic, in units of its scale."""
    scaled_targets = th.cat([targets[0][None], targets[1].T]) / state["value_scales"][:, None]
    states = _normalize(state, batch.observations)

    def loss(parameters: State) -> tuple[th.Tensor, th.Tensor]:
        outputs = recipe.critics(parameters["critics"], states, batch.actions, recipe.bfloat16)
        per_head = 0.5 * (outputs - scaled_targets[:, None]).square().mean(2).sum(1)
        return per_head.sum(), per_head

    found, losses = gradients(loss, {"critics": state["critics"]})
    return found["critics"], {"critic_loss": losses[0], "cost_critic_loss": losses[1:]}


class Proposals:
    """Actions sampled from the target copy of an actor at the batch's states, for MPO to weigh."""

    def __init__(self, recipe: Recipe, state: State, batch: Batch, actor_name: str) -> None:
        self._recipe, self._state = recipe, state
        self.actor_name = actor_name
        self.states = _normalize(state, batch.observations)
        self.mean, self.std = _gaussian(recipe, state[f"{actor_name}_target"], self.states)
        self.actions = self.mean + self.std * th.randn(recipe.n_action_samples, *self.mean.shape, device=self.mean.device)

    def values(self, heads: th.Tensor) -> th.Tensor:
        """The target values of all the actions, for the numbered heads."""
        return self._values(heads, self.actions, anchor=self.mean)

    def quick_estimates(self) -> th.Tensor:
        """J_c from the first few actions at each state."""
        return self._values(_heads(self._state)[1:], self.actions[: self._recipe.n_cost_samples]).mean((1, 2))

    def _values(self, heads: th.Tensor, actions: th.Tensor, anchor: th.Tensor | None = None) -> th.Tensor:
        weights = self._state["critics_target"].index_select(0, heads)
        outputs = self._recipe.critics(weights, self.states, actions, self._recipe.bfloat16, anchor)
        return pessimistic_values(outputs, heads, self._state["value_scales"])


def choose_objective(recipe: Recipe, state: State, proposals: Proposals) -> tuple[th.Tensor, State, Metrics]:
    """The value of each proposed action under the constraint rule, or its reward value if there is no budget."""
    if len(state["thresholds"]) == 0:
        return proposals.values(_heads(state))[0], {}, {}
    exact = recipe.n_cost_samples is None or recipe.n_cost_samples >= recipe.n_action_samples
    quick_estimates = None if exact else proposals.quick_estimates
    situation = Situation(proposals.values, quick_estimates, state["thresholds"], state["value_scales"], state["rule_memory"])
    decision = recipe.rule(situation)
    metrics = {"cost_estimate": decision.estimates, "cost_update_share": decision.cost_shares}
    if decision.multipliers is not None:
        metrics["lagrange_multiplier"] = decision.multipliers
    return decision.objective, {"rule_memory": decision.memory} if len(decision.memory) else {}, metrics


def actor_gradients(recipe: Recipe, state: State, proposals: Proposals, objective: th.Tensor) -> tuple[State, Metrics]:
    """MPO's gradients for an actor, before clipping, and for its duals."""
    weights, temperatures = mpo.e_step(objective, proposals.actions, recipe.kl_bounds)

    def loss(parameters: State) -> tuple[th.Tensor, Metrics]:
        policy = _gaussian(recipe, parameters["actor"], proposals.states)
        target = (proposals.mean, proposals.std)
        return mpo.m_step_loss(policy, target, proposals.actions, weights, parameters["duals"], recipe.kl_bounds)

    name = proposals.actor_name
    found, metrics = gradients(loss, {"actor": state[name], "duals": state[f"{name}_duals"]})
    return found, metrics | {"temperature": temperatures[0], "penalty_temperature": temperatures[1]}


def improve_actor(recipe: Recipe, state: State, proposals: Proposals, objective: th.Tensor) -> tuple[State, Metrics]:
    """One MPO step on the actor that made the proposals."""
    found, metrics = actor_gradients(recipe, state, proposals, objective)
    norm = found["actor"].square().sum().sqrt()
    clipped = found["actor"] * (recipe.max_grad_norm / norm.clamp(min=recipe.max_grad_norm))
    name = proposals.actor_name
    changes = train_network(state, name, clipped) | adam(state, f"{name}_duals", found["duals"], recipe.dual_learning_rate)
    return changes, metrics | {"actor_grad_norm": norm}


def _normalize(state: State, observations: th.Tensor) -> th.Tensor:
    return standardize(observations, state["observation_mean"], state["observation_std"])


def _gaussian(recipe: Recipe, weights: th.Tensor, states: th.Tensor, bfloat16: bool = False) -> mpo.Gaussian:
    return recipe.actor(recipe.actor.mlp.unpack(weights), states, bfloat16)


def _heads(state: State) -> th.Tensor:
    return th.arange(len(state["value_scales"]), device=state["value_scales"].device)
