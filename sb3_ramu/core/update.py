"""One update of RAMU (the paper's Algorithm 1) as pure functions of a state and a batch.

The eager path runs these functions and the fast path compiles them. Each returns the entries of the
state that it changes, and metrics.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch as th

from sb3_ramu.core import mpo
from sb3_ramu.core.interfaces import Batch, ConstraintRule, LearnedTarget, Situation, Target, Targets
from sb3_ramu.core.networks import CategoricalActor, Critics, GaussianActor
from sb3_ramu.core.optimization import State, adam, gradients, train_network
from sb3_ramu.core.primitives import standardize
from sb3_ramu.core.structure import Structure
from sb3_ramu.core.values import LogitCosts, ScaledValues
from sb3_ramu.utils.validation import InputError

Metrics = dict[str, th.Tensor]

PRICE_RATE_FACTOR = 8  # one input must change the whole policy, so its weights learn faster than the others
PRICE_JITTER = 0.3  # so that each price also learns from the episodes of its neighbours. Prices run from -1 to 1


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
    value_model: ScaledValues | LogitCosts = field(default_factory=ScaledValues)
    next_actor: str = "actor_target"  # the one that gives the targets' actions
    has_scheduled_noise: bool = False  # `state["noise"]` spreads the actions, and the actor learns no spread of its own
    n_context: int = 0  # the critics' inputs that say where in the uncertainty a transition was made
    n_prices: int = 0  # the inputs of both actor and critics that say what each cost is charged
    structure: Structure | None = None


def update_agent(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    """Algorithm 1: robust targets and a critic step, then the choice of objective and a step on the actor."""
    state, batch = split_notes(recipe, state, batch)
    critic_changes, critic_metrics = update_critics(recipe, state, batch)
    actor_changes, actor_metrics = recipe.actor_step(recipe, state, batch)
    return critic_changes | actor_changes, critic_metrics | actor_metrics


def split_notes(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Batch]:
    """Move into the state what the buffer put after the policy's inputs; see `CostReplayBuffer.batch_at`."""
    n_inputs = len(state["observation_mean"])
    before, after = batch.observations, batch.next_observations
    if (width := before.shape[1]) == n_inputs:
        return state, batch
    masks = slice(n_inputs + recipe.n_context, width - recipe.n_prices)
    notes = {"context": before[:, n_inputs : masks.start], "forbidden": before[:, masks], "next_forbidden": after[:, masks]}
    notes["successors"] = after[:, width:]
    if recipe.n_prices:
        prices = before[:, masks.stop :]
        notes["prices"] = (prices + PRICE_JITTER * th.randn(prices.shape, device=prices.device)).clamp(-1, 1)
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
        notes = self._notes(shape)
        actions = limited(recipe, state, states, self._next_actions(states, shape, notes))
        values = values_of(recipe, state, "critics_target", critic_states(notes, states), actions).unflatten(1, shape)
        return values[0], values[1:].movedim(0, -1)

    def _notes(self, shape: th.Size) -> State:
        """The batch's notes for each of its models. A hook may also ask about states that are not the batch's."""
        notes = {name: self._state[name] for name in ("context", "prices", "next_forbidden") if name in self._state}
        fitting = {name: rows for name, rows in notes.items() if shape[-1:] == rows.shape[:1]}
        if "prices" in notes and not fitting:
            fitting = {"prices": self._state["deployed_prices"]}
        return {name: rows.expand(*shape, -1).flatten(0, -2) for name, rows in fitting.items()}

    def _next_actions(self, states: th.Tensor, shape: th.Size, notes: State) -> th.Tensor:
        """Drawn actions, or for discrete ones their probabilities."""
        recipe, state, forbidden = self._recipe, self._state, notes.get("next_forbidden")
        own = distribution(recipe, state, recipe.next_actor, states, notes.get("prices"), recipe.bfloat16, forbidden)
        if recipe.adversary_prob > 0:
            other = distribution(recipe, state, "adversary_target", states, None, recipe.bfloat16, forbidden)
            if recipe.critics.discrete:
                return th.lerp(own.exp(), other.exp(), recipe.adversary_prob)
            takes_over = th.rand(len(states), 1, device=states.device) < recipe.adversary_prob
            own = [th.where(takes_over, *pair) for pair in zip(other, own, strict=True)]
        if recipe.critics.discrete:
            return own.exp()
        mean, std = own[0], state["noise"] if recipe.has_scheduled_noise else own[1]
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
    """The gradient of every critic's loss."""
    wanted = th.cat([targets[0][None], targets[1].T])
    states = critic_states(state, normalize(state, batch.observations))

    def loss(parameters: State) -> tuple[th.Tensor, th.Tensor]:
        outputs = recipe.critics(parameters["critics"], states, batch.actions, recipe.bfloat16)
        per_head = recipe.value_model.losses(state, outputs, wanted)
        return per_head.sum(), per_head

    found, losses = gradients(loss, {"critics": state["critics"]})
    return found["critics"], {"critic_loss": losses[0], "cost_critic_loss": losses[1:]}


class Proposals:
    """Actions sampled from the target copy of an actor at the batch's states, for MPO to weigh."""

    def __init__(self, recipe: Recipe, state: State, batch: Batch, actor_name: str) -> None:
        self._recipe, self._state = recipe, state
        self.actor_name = actor_name
        self.states = normalize(state, batch.observations)
        self.mean, self.std = distribution(recipe, state, f"{actor_name}_target", self.states)
        self.actions = self.mean + self.std * th.randn(recipe.n_action_samples, *self.mean.shape, device=self.mean.device)

    def values(self, heads: th.Tensor) -> th.Tensor:
        """The target values of all the actions, for the numbered heads."""
        return self._values(heads, self.actions, anchor=self.mean)

    def quick_estimates(self) -> th.Tensor:
        """J_c from the first few actions at each state."""
        return self._values(all_heads(self._state)[1:], self.actions[: self._recipe.n_cost_samples]).mean((1, 2))

    def _values(self, heads: th.Tensor, actions: th.Tensor, anchor: th.Tensor | None = None) -> th.Tensor:
        weights = self._state["critics_target"].index_select(0, heads)
        actions = limited(self._recipe, self._state, self.states, actions)
        outputs = self._recipe.critics(
            weights, critic_states(self._state, self.states), actions, self._recipe.bfloat16, anchor
        )
        return self._recipe.value_model.values(self._state, outputs, heads)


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
    prices = None
    if "prices" in state:
        low, high = state["log_price_range"]
        prices = th.lerp(low, high, (state["prices"] + 1) / 2).exp().T
    situation = Situation(
        values, quick_estimates, state["thresholds"], state["value_scales"], state["rule_memory"], probabilities, prices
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
        policy = distribution(recipe, parameters, "actor", proposals.states)
        target = (proposals.mean, proposals.std)
        return mpo.m_step_loss(policy, target, proposals.actions, weights, parameters["duals"], recipe.kl_bounds)

    name = proposals.actor_name
    found, metrics = gradients(loss, {"actor": state[name], "duals": state[f"{name}_duals"]})
    return found, metrics | {"temperature": temperatures[0], "penalty_temperature": temperatures[1]}


def improve_actor(recipe: Recipe, state: State, proposals: Proposals, objective: th.Tensor) -> tuple[State, Metrics]:
    """One MPO step on the actor that made the proposals."""
    found, metrics = actor_gradients(recipe, state, proposals, objective)
    name = proposals.actor_name
    changes, norm = descend(recipe, state, {name: found["actor"]})
    return changes | adam(state, f"{name}_duals", found["duals"], recipe.dual_learning_rate), metrics | norm


def actor_parameters(state: State, name: str) -> State:
    """An actor's weights, with those of the prices if it takes them."""
    return {name: state[name]} | ({"actor_prices": state["actor_prices"]} if name == "actor" and "prices" in state else {})


def descend(recipe: Recipe, state: State, found: State) -> tuple[State, Metrics]:
    """A step on an actor's parameters, along their clipped gradients."""
    norm = th.cat([gradient.flatten() for gradient in found.values()]).square().sum().sqrt()
    share = recipe.max_grad_norm / norm.clamp(min=recipe.max_grad_norm)
    changes: State = {}
    for name, gradient in found.items():
        rate = state["actor_learning_rate"] * (PRICE_RATE_FACTOR if name == "actor_prices" else 1)
        changes |= train_network(state | {"learning_rate": rate}, name, gradient * share)
    return changes, {"actor_grad_norm": norm}


def values_of(recipe: Recipe, state: State, critics: str, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
    """Every head's value, in its own units, by the critics of that name."""
    outputs = recipe.critics(state[critics], states, actions, recipe.bfloat16)
    return recipe.value_model.values(state, outputs, all_heads(state))


def critic_states(notes: State, states: th.Tensor) -> th.Tensor:
    known = [notes[name] for name in ("prices", "context") if name in notes]
    return th.cat([states, *known], 1) if known else states


def normalize(state: State, observations: th.Tensor) -> th.Tensor:
    return standardize(observations, state["observation_mean"], state["observation_std"])


def limited(recipe: Recipe, state: State, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
    """The actions that a rate limit lets through."""
    return actions if recipe.structure is None else recipe.structure.limited(_raw(state, states), actions)


def _raw(state: State, states: th.Tensor) -> th.Tensor:
    return states * state["observation_std"] + state["observation_mean"]


def actor_parts(recipe: Recipe, state: State, name: str, prices: th.Tensor | None) -> list[th.Tensor]:
    """:param prices: A row for each state. None stands for the deployed ones, which the first layer's bias holds."""
    parts = recipe.actor.mlp.unpack(state[name])
    if prices is not None:
        price_weights = state[name.replace("actor", "actor_prices")]
        parts[1] = parts[1] + ((prices - state["deployed_prices"])[:, :, None] * price_weights).sum(1)
    return parts


def distribution(
    recipe: Recipe,
    state: State,
    name: str,
    states: th.Tensor,
    prices: th.Tensor | None = None,
    bfloat16: bool = False,
    forbidden: th.Tensor | None = None,
) -> Any:
    """A mean and a standard deviation, or log-probabilities, from the actor of that name."""
    parts = actor_parts(recipe, state, name, prices)
    if recipe.structure is not None and recipe.structure.errors:
        scales = state["observation_mean"], state["observation_std"]
        mean = recipe.structure.regulate(recipe.actor.mlp, parts, _raw(state, states), *scales)
        return mean, state["noise"].expand_as(mean)
    found = recipe.actor(parts, states, bfloat16)
    return found if forbidden is None or isinstance(recipe.actor, GaussianActor) else recipe.actor.normalized(found, forbidden)


def all_heads(state: State) -> th.Tensor:
    return th.arange(len(state["value_scales"]), device=state["value_scales"].device)
