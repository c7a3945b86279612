"""Takes over a model that `auto` saved in format 2 or 3, when it steered one Lagrange multiplier."""

import math
from typing import Any

from sb3_ramu.policies import EARLIER_GAIN, EARLIER_SHIFT, RAMUPolicy
from sb3_ramu.uncertainty.plants import Plants


def from_earlier_format(old: dict[str, Any]) -> dict[str, Any]:
    """The run's plan and the meaning of the stored contexts carry over. What was measured was about other policies."""
    schedule = old.get("schedule") or {"start": old["start"], "step": old["step"], "end": old["end"] or None}
    plants = old.get("plants", {})
    stated = Plants(plants["points"], plants["keywords"]) if plants.get("is_stated") else Plants()
    return {
        "schedule": schedule,
        "context_scales": stated.context_scales({}),
        "has_updated": old.get("has_updated", bool(old["snapshots"])),
        "is_deterministic": old.get("is_deterministic", False),  # format 2 sampled its actions
    }


def convert_cost_critics(policy: RAMUPolicy) -> None:
    """Turn their outputs into logits. Where cost is rare, both forms are exponentials, so the values stay as they were."""
    spans = (policy.horizon * policy.cost_bounds.diff(dim=0)[0]).tolist()
    for head, (scale, span) in enumerate(zip(policy.value_scales[1:].tolist(), spans, strict=True), 1):
        shift = EARLIER_SHIFT + math.log(scale / EARLIER_GAIN / (span or scale))
        for critics in (policy.critics, policy.critics_target):
            policy.critic_function.mlp.transform_outputs(critics.detach()[head], EARLIER_GAIN, shift)
    policy.signed_heads.zero_()
