"""Takes what earlier releases saved into today's form. docs/files.md lists the formats."""

import math
import re
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch as th

# Up to model format 3, "auto" valued a cost that had never been negative as softplus(gain * output + shift) / gain.
_EARLIER_GAIN = 4.0
_EARLIER_SHIFT = -2.0
ASSUMED_STEPS = 100_000  # behind scales that were saved without their moments

# A pickle names a class by its module, even one that stands only in the annotations of a user's function.
_MOVED_NAMES = {
    ("sb3_ramu.core.interfaces", "Batch"): "sb3_ramu.targets",
    ("sb3_ramu.core.interfaces", "NextValue"): "sb3_ramu.targets",
    ("sb3_ramu.core.interfaces", "LearnedTarget"): "sb3_ramu.targets",
    ("sb3_ramu.core.interfaces", "ConstraintRule"): "sb3_ramu.constraints",
    ("sb3_ramu.core.interfaces", "Situation"): "sb3_ramu.constraints",
    ("sb3_ramu.core.interfaces", "Decision"): "sb3_ramu.constraints",
    ("sb3_ramu.envs.system", "System"): "sb3_ramu.plant.describing.system",
    ("sb3_ramu.uncertainty.adjustable", "AdjustableEnv"): "sb3_ramu.envs",
    ("sb3_ramu.utils.validation", "InputError"): "sb3_ramu.common.utils.validation",
}


def place_of(module: str, name: str) -> tuple[str, str]:
    """The module and the name, today, of a name that a pickle holds."""
    if module.startswith("sb3_ramu.fitting."):  # the parts of a fit of format 1 open as plain data
        return ("sb3_ramu.fitting", name) if name == "FittedPlant" else ("types", "SimpleNamespace")
    return _MOVED_NAMES.get((module, name), module), name


# Models


def model_attributes(data: dict[str, Any], version: int) -> dict[str, Any]:
    """Those to set in place of the saved ones."""
    if version > 4:
        return {}
    attributes = {}
    for name in ("risk_measure", "cost_risk_measure"):
        # A CVaR that takes only the worst model is now refused, unless it is written as the share that this is.
        alpha = None
        if isinstance(data.get(name), str):
            alpha = re.fullmatch(r"(?i)\s*cvar\s*:(.*)", data[name])
        if alpha and float(alpha[1]) * data["n_models"] < 1:
            attributes[name] = f"cvar:{1 / data['n_models']}"
    return attributes


def upgraded_parts(states: dict[str, Any], version: int, normalizer: Any) -> dict[str, Any]:
    """The training state that is no tensor, by part."""
    if version == 1 and states:  # the moments were not yet among the policy's parameters
        for name in ("observations", "changes", "returns"):
            saved = states["_experience"].pop(name)
            getattr(normalizer, name).table[:] = np.broadcast_arrays(
                saved["count"], saved["mean"], saved["variance"]
            )
    return {"_supervisor" if name == "_preset" else name: state for name, state in states.items()}


def upgraded_auto(old: dict[str, Any]) -> dict[str, Any]:
    """What carries over from formats 2 and 3, when "auto" steered one Lagrange multiplier: the run's plan, and its plants."""
    plants = old.get("plants", {})
    return {
        "schedule": old.get("schedule")
        or {"start": old["start"], "step": old["step"], "end": old["end"] or None},
        "plants": {name: plants[name] for name in ("points", "keywords")}
        if plants.get("is_stated")
        else {},
        "has_updated": old.get("has_updated", bool(old["snapshots"])),
        "is_deterministic": old.get("is_deterministic", False),  # format 2 sampled its actions
    }


def upgrade_policy(parameters: dict[str, Any], prefix: str, policy: Any) -> None:
    """In place, before they are loaded."""
    has_no_prices = (
        policy.auto
        and f"{prefix}signed_heads" in parameters
        and f"{prefix}actor_prices" not in parameters
    )
    for old, new in (("critics", "critic.weights"), ("critics_target", "critic_target.weights")):
        if prefix + old in parameters:  # up to format 4, the critics were no module
            weights = parameters.pop(prefix + old)
            if has_no_prices:
                parameters[prefix + new] = _with_price_inputs(weights, policy)
            else:
                parameters[prefix + new] = weights
    if has_no_prices:
        for name, tensor in policy.unpriced_tensors().items():
            parameters.setdefault(prefix + name, tensor)
    # Format 1.
    if (
        f"{prefix}value_scales" in parameters
        and f"{prefix}normalizer.returns.table" not in parameters
    ):
        mean, std, scales = (
            parameters[prefix + name]
            for name in ("observation_mean", "observation_std", "value_scales")
        )
        policy.normalizer.observations.assume(ASSUMED_STEPS, mean, std)
        policy.normalizer.returns.assume(ASSUMED_STEPS, 0 * scales, scales)


def upgrade_learner(parameters: dict[str, Any], prefix: str, learner: Any) -> None:
    """Up to format 3, "auto" had no prices, and kept its multiplier as the rule's memory."""
    if (
        not learner.policy.auto
        or f"{prefix}critics_power" not in parameters
        or f"{prefix}actor_prices_power" in parameters
    ):
        return
    for name, fresh in learner.named_buffers(recurse=False):
        if name.startswith("actor_prices") or (name == "rule_memory" and not len(fresh)):
            parameters[prefix + name] = th.zeros_like(fresh)
        elif name in ("critics_momentum", "critics_power"):
            parameters[prefix + name] = _with_price_inputs(
                parameters[prefix + name], learner.policy
            )


def _with_price_inputs(critics: th.Tensor, policy: Any) -> th.Tensor:
    """Critics of format 3 or earlier, or their moments, in today's layout. Inputs for guessed faults are left out."""
    mlp = policy.critic.function.mlp
    critics = mlp.with_inputs(critics[:, : policy.n_critics], policy.n_inputs, policy.n_prices)
    n_missing = (policy.critic.weights.shape[-1] - critics.shape[-1]) // mlp.shapes[0][1]
    end_of_context = policy.n_inputs + policy.n_prices + policy.n_context
    return mlp.with_inputs(critics, end_of_context - max(n_missing, 0), n_missing)


def earlier_outputs(outputs: th.Tensor, signed_heads: th.Tensor) -> th.Tensor:
    """What the outputs of such critics meant, in units of their scales."""
    positive = th.nn.functional.softplus(_EARLIER_GAIN * outputs + _EARLIER_SHIFT) / _EARLIER_GAIN
    return th.where(signed_heads[:, None, None] > 0, outputs, positive)


def convert_cost_critics(policy: Any) -> None:
    """Turn their outputs into logits, once the bounds of the costs are known.

    Until then, `signed_heads` marks with a 1 the heads that are linear. Where cost is rare, both forms are exponentials, so
    the values stay as they were.
    """
    spans = (policy.horizon * policy.cost_bounds.diff(dim=0)[0]).tolist()
    for head, (scale, span) in enumerate(
        zip(policy.value_scales[1:].tolist(), spans, strict=True), 1
    ):
        shift = _EARLIER_SHIFT + math.log(scale / _EARLIER_GAIN / (span or scale))
        for critic in (policy.critic, policy.critic_target):
            critic.function.mlp.transform_outputs(
                critic.weights.detach()[head], _EARLIER_GAIN, shift
            )
    policy.signed_heads.zero_()


# Replay buffers


def upgraded_buffer(state: dict[str, Any], version: int) -> dict[str, Any]:
    """Up to format 3, two arrays of "notes" held the optional columns side by side. Format 1 had none, and 2 no prices."""
    if version > 3:
        return state
    n_rows = len(state["observations"])
    no_columns = np.zeros((n_rows, state["n_envs"], 0), np.float32)
    ends = np.cumsum([*state.pop("note_widths", ()), 0, 0, 0][:3])
    memories, contexts, forbidden, prices = np.split(state.pop("notes", no_columns), ends, axis=2)
    next_memories, _, next_forbidden, _ = np.split(
        state.pop("next_notes", no_columns), ends, axis=2
    )
    columns = {
        "memories": memories,
        "next_memories": next_memories,
        "forbidden": forbidden,
        "next_forbidden": next_forbidden,
        "contexts": contexts,
        "prices": prices,
    }
    defaults = {"n_added": n_rows, "_env_space": state["observation_space"]}
    return defaults | state | {name: np.ascontiguousarray(array) for name, array in columns.items()}


# The file beside a table of episodes


def upgraded_sweep_details(sweep: dict[str, Any], version: int) -> dict[str, Any]:
    """Format 2 held the assumptions and doubts that the table now does."""
    if version > 2:
        return sweep
    caveats = sweep.get("caveats", [])
    draws = sweep["draws"] and sweep["draws"] | {"lead_doubt": "", "reward_span": None}
    return sweep | {"draws": draws, "assumptions": caveats[:1], "doubts": caveats[1:]}


# Fitted plants


def upgraded_fit(saved: dict[str, Any], version: int) -> dict[str, Any]:
    """The log of a fitted plant, from which it is fitted again. Format 1 held the fit too."""
    if version > 1:
        return saved
    record, quality, cost = (_parts(saved[name]) for name in ("record", "quality", "cost"))
    is_learned = isinstance(cost, dict)
    return {
        "observation_space": saved["observation_space"],
        "action_space": saved["action_space"],
        "record": record,
        "reading_names": quality["names"],
        "action_names": [
            f"action {index}" for index in range(math.prod(saved["action_space"].shape))
        ],
        # It took a coarse sensor for a set point, so such readings are sorted anew.
        "is_exogenous": ~quality["is_predicted"] & ~_rests_and_is_real(record),
        "rewards": saved["rewards"],
        "costs": _learned_costs(cost, record) if is_learned else None,
        "cost_names": saved["cost_names"],
        "reward_function": saved["reward"] if callable(saved["reward"]) else None,
        "cost_function": None if is_learned else cost,
        "terminates": any("terminate" in doubt for doubt in quality["doubts"]),
        "perturbation_scale": float(saved["stretch"].max()),
        "seed": 0,
    }


def _parts(stored: Any) -> Any:
    """A fit's own file has dicts, where a model's file has objects."""
    return vars(stored) if isinstance(stored, SimpleNamespace) else stored


def _rests_and_is_real(record: dict[str, Any]) -> np.ndarray:
    rests = (record["following"] == record["observations"]).mean(0) >= 0.9
    return np.asarray(rests & ~np.isin(record["following"], (0, 1)).all(0))


def _learned_costs(learned: dict[str, Any], record: dict[str, Any]) -> np.ndarray:
    """Format 1 did not keep the logged costs, but a small network that had learned them."""
    network = _parts(learned["regression"])
    inputs = np.hstack([record["following"], record["actions"], record["observations"]])
    inputs = inputs - network["mean"]
    hidden = np.tanh(inputs @ network["inner"][0] + network["inner_bias"][0])
    costs = inputs @ network["linear"][0] + network["bias"][0] + hidden @ network["outer"][0]
    costs = costs.clip(*learned["bounds"])
    return np.where(np.abs(costs) < learned["least"] / 2, 0, costs)
