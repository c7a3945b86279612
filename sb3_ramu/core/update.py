"""One update of RAMU (the paper's Algorithm 1) as pure functions of a state and a batch.

The eager path runs these functions and the fast path compiles them. Each returns the entries of the
state that it changes, and metrics.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch as th

from sb3_ramu.core import mpo
from sb3_ramu.core.interfaces import Batch, ConstraintRule, LearnedTarget, Situation, Target, Targets
from sb3_ramu.core.networks import CategoricalActor, Critics, GaussianActor, linked, pessimistic_values
from sb3_ramu.core.optimization import State, adam, gradients, train_network
from sb3_ramu.core.primitives import standardize
from sb3_ramu.utils.validation import InputError

Metrics = dict[str, th.Tensor]


@dataclass(frozen=True)
class Recipe:
    """All that is fixed while training. Whatever may change (learning rate, tau, thresholds) is in the state."""

    actor: GaussianActor | CategoricalActor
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
    actor_step: Callable[["Recipe", State, Batch], tuple[State, Metrics]]
    shared_action_noise: bool = False
    # Two critics count by their mean. Next actions come from the newest actor, and `state["noise"]` smooths them.
    auto: bool = False
    n_context: int = 0  # the critics' inputs that say where in the uncertainty a transition was made


def update_agent(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    """Algorithm 1: robust targets and a critic step, then the choice of objective and a step on the actor."""
    state, batch = split_notes(recipe, state, batch)
    critic_changes, critic_metrics = update_critics(recipe, state, batch)
    actor_changes, actor_metrics = recipe.actor_step(recipe, state, batch)
    return critic_changes | actor_changes, critic_metrics | actor_metrics


def split_notes(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Batch]:
    """Move into the state what follows the policy's inputs in a batch's rows: the context, then the forbidden actions."""
    n_inputs = len(state["observation_mean"])
    before, after, end = batch.observations, batch.next_observations, n_inputs + recipe.n_context
    if before.shape[1] == n_inputs:
        return state, batch
    notes = {"context": before[:, n_inputs:end], "forbidden": before[:, end:], "next_forbidden": after[:, end:]}
    inputs = {"observations": before[:, :n_inputs], "next_observations": after[:, :n_inputs]}
    state = state | {name: columns for name, columns in notes.items() if columns.shape[1]}
    return state, batch._replace(**inputs, perturbable=batch.perturbable[:n_inputs])


def update_critics(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    targets, target_changes = compute_targets(recipe, state, batch)
    gradient, metrics = critic_gradients(recipe, state, batch, targets)
    return target_changes | train_network(state, "critics", gradient), metrics


def mpo_step(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    """The paper's step on the actor."""
    proposals = Proposals(recipe, state, batch, "actor")
    objective, rule_changes, rule_metrics = choose_objective(recipe, state, proposals)
    changes, metrics = improve_actor(recipe, state, proposals, objective)
    return rule_changes | changes, rule_metrics | metrics


def update_adversary(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    """An MPO step on the adversary, toward more cost. Several costs count in units of their scales."""
    state, batch = split_notes(recipe, state, batch)
    proposals = Proposals(recipe, state, batch, "adversary")
    costs = proposals.values(all_heads(state)[1:]) / state["value_scales"][1:, None, None]
    changes, metrics = improve_actor(recipe, state, proposals, costs.sum(0))
    return changes, {"adversary_loss": metrics["actor_loss"]}


class TargetValue:
    """The `NextValue` that a target hook receives."""

    def __init__(self, recipe: Recipe, state: State) -> None:
        self._recipe, self._state = recipe, state

    def __call__(self, observations: th.Tensor) -> tuple[th.Tensor, th.Tensor]:
        recipe, state = self._recipe, self._state
        shape, states = observations.shape[:-1], normalize(state, observations.float()).flatten(0, -2)
        actions = self._next_actions(states, shape)
        if (context := self._repeated("context", shape)) is not None:
            states = th.cat([states, context], 1)
        values = values_of(recipe, state, "critics_target", states, actions).unflatten(1, shape)
        return values[0], values[1:].movedim(0, -1)

    def _repeated(self, name: str, shape: th.Size) -> th.Tensor | None:
        """The batch's notes for each of its models. A hook may also ask about states that are not the batch's."""
        notes = self._state.get(name)
        return None if notes is None or shape[-1:] != notes.shape[:1] else notes.expand(*shape, -1).flatten(0, -2)

    def _next_actions(self, states: th.Tensor, shape: th.Size) -> th.Tensor:
        """Drawn actions, or for discrete ones their probabilities."""
        recipe, state, forbidden = self._recipe, self._state, self._repeated("next_forbidden", shape)
        own = distribution(recipe, state["actor" if recipe.auto else "actor_target"], states, recipe.bfloat16, forbidden)
        if recipe.adversary_prob > 0:
            other = distribution(recipe, state["adversary_target"], states, recipe.bfloat16, forbidden)
            if recipe.critics.discrete:
                return th.lerp(own.exp(), other.exp(), recipe.adversary_prob)
            takes_over = th.rand(len(states), 1, device=states.device) < recipe.adversary_prob
            own = [th.where(takes_over, *pair) for pair in zip(other, own, strict=True)]
        if recipe.critics.discrete:
            return own.exp()
        mean, std = own[0], state["noise"] if recipe.auto else own[1]
        if recipe.shared_action_noise:
            return mean + std * th.randn(*shape[-1:], mean.shape[1], device=mean.device).expand(*shape, -1).reshape(mean.shape)
        return mean + std * th.randn(mean.shape, device=mean.device)

    def features(self, batch: Batch) -> th.Tensor:
        change = (batch.next_observations - batch.observations) / self._state["change_std"]
        return th.cat([normalize(self._state, batch.observations), batch.actions, change], dim=-1)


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
    states = critic_states(state, normalize(state, batch.observations))

    def loss(parameters: State) -> tuple[th.Tensor, th.Tensor]:
        outputs = recipe.critics(parameters["critics"], states, batch.actions, recipe.bfloat16)
        if recipe.auto:  # the gradient skips the link, so that it does not vanish where a cost was unexpected
            outputs = outputs + (linked(outputs, state["signed_heads"]) - outputs).detach()
        per_head = 0.5 * (outputs - scaled_targets[:, None]).square().mean(2).sum(1)
        return per_head.sum(), per_head

    found, losses = gradients(loss, {"critics": state["critics"]})
    return found["critics"], {"critic_loss": losses[0], "cost_critic_loss": losses[1:]}


class Proposals:
    """Actions sampled from the target copy of an actor at the batch's states, for MPO to weigh."""

    def __init__(self, recipe: Recipe, state: State, batch: Batch, actor_name: str) -> None:
        self._recipe, self._state = recipe, state
        self.actor_name = actor_name
        self.states = normalize(state, batch.observations)
        self.mean, self.std = distribution(recipe, state[f"{actor_name}_target"], self.states)
        self.actions = self.mean + self.std * th.randn(recipe.n_action_samples, *self.mean.shape, device=self.mean.device)

    def values(self, heads: th.Tensor) -> th.Tensor:
        """The target values of all the actions, for the numbered heads."""
        return self._values(heads, self.actions, anchor=self.mean)

    def quick_estimates(self) -> th.Tensor:
        """J_c from the first few actions at each state."""
        return self._values(all_heads(self._state)[1:], self.actions[: self._recipe.n_cost_samples]).mean((1, 2))

    def _values(self, heads: th.Tensor, actions: th.Tensor, anchor: th.Tensor | None = None) -> th.Tensor:
        weights = self._state["critics_target"].index_select(0, heads)
        signed = self._state["signed_heads"][heads] if self._recipe.auto else None
        outputs = self._recipe.critics(weights, self.states, actions, self._recipe.bfloat16, anchor, signed)
        return pessimistic_values(outputs, heads, self._state["value_scales"])


def choose_objective(recipe: Recipe, state: State, proposals: Proposals) -> tuple[th.Tensor, State, Metrics]:
    """The value of each proposed action under the constraint rule, or its reward value if there is no budget."""
    exact = recipe.n_cost_samples is None or recipe.n_cost_samples >= recipe.n_action_samples
    return apply_rule(recipe, state, proposals.values, None if exact else proposals.quick_estimates)


def apply_rule(
    recipe: Recipe,
    state: State,
    values: Callable[[th.Tensor], th.Tensor],
    quick_estimates: Callable[[], th.Tensor] | None = None,
    probabilities: th.Tensor | None = None,
) -> tuple[th.Tensor, State, Metrics]:
    if len(state["thresholds"]) == 0:
        return values(all_heads(state))[0], {}, {}
    situation = Situation(
        values, quick_estimates, state["thresholds"], state["value_scales"], state["rule_memory"], probabilities
    )
    decision = recipe.rule(situation)
    metrics = {"cost_estimate": decision.estimates, "cost_update_share": decision.cost_shares}
    if decision.multipliers is not None:
        metrics["lagrange_multiplier"] = decision.multipliers
    return decision.objective, {"rule_memory": decision.memory} if len(decision.memory) else {}, metrics


def actor_gradients(recipe: Recipe, state: State, proposals: Proposals, objective: th.Tensor) -> tuple[State, Metrics]:
    """MPO's gradients for an actor, before clipping, and for its duals."""
    weights, temperatures = mpo.e_step(objective, proposals.actions, recipe.kl_bounds)

    def loss(parameters: State) -> tuple[th.Tensor, Metrics]:
        policy = distribution(recipe, parameters["actor"], proposals.states)
        target = (proposals.mean, proposals.std)
        return mpo.m_step_loss(policy, target, proposals.actions, weights, parameters["duals"], recipe.kl_bounds)

    name = proposals.actor_name
    found, metrics = gradients(loss, {"actor": state[name], "duals": state[f"{name}_duals"]})
    return found, metrics | {"temperature": temperatures[0], "penalty_temperature": temperatures[1]}


def improve_actor(recipe: Recipe, state: State, proposals: Proposals, objective: th.Tensor) -> tuple[State, Metrics]:
    """One MPO step on the actor that made the proposals."""
    found, metrics = actor_gradients(recipe, state, proposals, objective)
    name = proposals.actor_name
    changes, norm = descend(recipe, state, name, found["actor"])
    return changes | adam(state, f"{name}_duals", found["duals"], recipe.dual_learning_rate), metrics | norm


def descend(recipe: Recipe, state: State, name: str, gradient: th.Tensor) -> tuple[State, Metrics]:
    """A step on an actor, along its clipped gradient."""
    norm = gradient.square().sum().sqrt()
    clipped = gradient * (recipe.max_grad_norm / norm.clamp(min=recipe.max_grad_norm))
    return train_network(state | {"learning_rate": state["actor_learning_rate"]}, name, clipped), {"actor_grad_norm": norm}


def values_of(recipe: Recipe, state: State, critics: str, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
    """Every head's value, in its own units, by the critics of that name."""
    outputs = recipe.critics(state[critics], states, actions, recipe.bfloat16, signed=state.get("signed_heads"))
    return combined(recipe, state, outputs)


def combined(recipe: Recipe, state: State, outputs: th.Tensor) -> th.Tensor:
    """One value per head from its critics. "auto" gets its margin from measured cost, so it needs less pessimism."""
    if not recipe.auto:
        return pessimistic_values(outputs, all_heads(state), state["value_scales"])
    heads, scales = (x.reshape(-1, *[1] * (outputs.dim() - 2)) for x in (all_heads(state), state["value_scales"]))
    mean = outputs.mean(1)
    return scales * th.where(heads == 0, (mean + outputs.amin(1)) / 2, mean)


def critic_states(state: State, states: th.Tensor) -> th.Tensor:
    return th.cat([states, state["context"]], 1) if "context" in state else states


def normalize(state: State, observations: th.Tensor) -> th.Tensor:
    return standardize(observations, state["observation_mean"], state["observation_std"])


def distribution(
    recipe: Recipe, weights: th.Tensor, states: th.Tensor, bfloat16: bool = False, forbidden: th.Tensor | None = None
) -> Any:
    """A mean and a standard deviation, or log-probabilities."""
    found = recipe.actor(recipe.actor.mlp.unpack(weights), states, bfloat16)
    return found if forbidden is None or isinstance(recipe.actor, GaussianActor) else recipe.actor.normalized(found, forbidden)


def all_heads(state: State) -> th.Tensor:
    return th.arange(len(state["value_scales"]), device=state["value_scales"].device)
