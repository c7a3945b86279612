"""An update from logs alone. The critics are RAMU's; the actor fits logged actions, weighted as in MPO's E-step."""

import torch as th

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.mpo import tempered_weights
from sb3_ramu.core.optimization import State, gradients
from sb3_ramu.core.update import (
    Metrics,
    Recipe,
    critic_states,
    descend,
    distribution,
    normalize,
    split_notes,
    update_critics,
    values_of,
)

MULTIPLIER_RATE, LOG_MULTIPLIER_RANGE = 3e-3, (-2.0, 5.0)


def update_offline(recipe: Recipe, state: State, batch: Batch) -> tuple[State, Metrics]:
    """The first half of the batch comes from all of the log, and the second from its episodes within budget.

    The state also has `kl_from_log`, how far the weights may stray from equal, `log_multipliers`, and `spare_cost`: what a
    step may cost beyond those of the safe episodes.
    """
    logged, safe = (Batch._make([*half, batch.perturbable]) for half in zip(*(x.chunk(2) for x in batch[:-1]), strict=True))
    critic_changes, metrics = update_critics(recipe, *split_notes(recipe, state, logged))

    safe = split_notes(recipe, state, safe)[1]
    deployed = {"prices": state["deployed_prices"].expand(len(safe.rewards), -1)} if recipe.n_prices else {}
    states = normalize(state, safe.observations)
    own = distribution(recipe, state, "actor_target", states)
    actions = th.stack([safe.actions, own.exp() if recipe.critics.discrete else own[0]])
    values = values_of(recipe, state, "critics_target", critic_states(deployed, states), actions)
    advantages, scales = values[:, 0] - values[:, 1], state["value_scales"][:, None]
    objective = (th.cat([scales.new_ones(1), -state["log_multipliers"].exp()])[:, None] * advantages / scales).sum(0)
    bounded = objective.clamp(max=objective.mean() + 2 * objective.std())  # or one wild value would take all the weight
    weights = tempered_weights(bounded[None, :, None], state["kl_from_log"])[0].flatten()

    # What the policy costs beyond the logged actions, per step. The critics' level, which is biased, cancels in it.
    extra_costs = -advantages[1:].mean(1)
    errors = ((extra_costs - state["spare_cost"]) / (state["spare_cost"] + 1e-3 * scales[1:, 0])).clamp(-1, 1)
    multipliers = (state["log_multipliers"] + MULTIPLIER_RATE * errors).clamp(*LOG_MULTIPLIER_RANGE)

    def loss(parameters: State) -> tuple[th.Tensor, th.Tensor]:
        fitted = distribution(recipe, state | parameters, "actor", states)
        if recipe.critics.discrete:
            misfit = -(safe.actions * fitted).sum(1)
        else:  # the mean alone fits the log: its spread would mix the controllers that made it
            misfit = ((fitted[0] - safe.actions).square() + 0.01 * (fitted[1] / state["noise"]).log().square()).sum(1)
        return (total := (weights * misfit).sum()), total

    found, actor_loss = gradients(loss, {"actor": state["actor"]})
    changes, norm = descend(recipe, state, found)
    return critic_changes | changes | {"log_multipliers": multipliers}, metrics | norm | {"actor_loss": actor_loss}
