"""SAC's arguments that have no counterpart here. Their defaults pass, so that a SAC script runs; other values say why not."""

from collections.abc import Mapping
from typing import Any

import torch as th

from sb3_ramu.common.utils.validation import InputError

_ENTROPY = "there is no entropy bonus"
_SDE = "there is no gSDE"
_ADAM = "the optimiser is a built-in Adam, compiled into the update"

# The values that change nothing (None: any), and why the others are refused.
SAC_ARGUMENTS: dict[str, tuple[Any, str]] = {
    "ent_coef": (["auto"], _ENTROPY),
    "target_entropy": (["auto"], _ENTROPY),
    "target_update_interval": ([1], "targets follow at every update; divide tau by the interval"),
    "sde_sample_freq": (None, _SDE),
    "use_sde_at_warmup": (None, _SDE),
}
SAC_POLICY_KWARGS: dict[str, tuple[Any, str]] = {
    "use_sde": ([False], _SDE),
    "log_std_init": (None, _SDE),
    "use_expln": (None, _SDE),
    "clip_mean": (None, _SDE),
    "normalize_images": (None, "there are no images"),
    "share_features_extractor": (None, "the actor and the critics have one each"),
    "optimizer_class": ([th.optim.Adam], _ADAM),
    "optimizer_kwargs": ([None, {}], _ADAM),
}


def without_sac_only(
    arguments: Mapping[str, Any], sac_only: dict[str, tuple[Any, str]]
) -> dict[str, Any]:
    for name, (harmless, reason) in sac_only.items():
        if name in arguments and harmless is not None and arguments[name] not in harmless:
            raise InputError(
                f"{name}={arguments[name]!r} is not supported: {reason}. Leave it out."
            )
    return {name: value for name, value in arguments.items() if name not in sac_only}
