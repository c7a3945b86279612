"""A user's features extractor, between a perturbed observation and a network."""

import torch as th
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from sb3_ramu.common.networks.optimization import State
from sb3_ramu.common.networks.primitives import standardize


def weight_key(network: str, parameter: str) -> str:
    """The name in an update's state of an extractor's parameter. A buffer's name may hold no dot."""
    name, target, _ = network.partition("_target")
    return f"{name}/{parameter.replace('.', '/')}{target}"


def extracted(
    extractor: BaseFeaturesExtractor,
    inputs: th.Tensor,
    mean: th.Tensor,
    std: th.Tensor,
    weights: State | None = None,
) -> th.Tensor:
    """As in SB3, the extractor sees observations in the env's units and shapes. A memory passes it by, standardised.

    :param inputs: Flat rows of observation and memory.
    :param weights: To use in place of its own.
    """
    space = extractor._observation_space
    n_observed = spaces.flatdim(space)
    observations = _shaped(space, inputs[:, :n_observed])
    if weights:
        features = th.func.functional_call(extractor, weights, (observations,))
    else:
        features = extractor(observations)
    return th.cat([features, standardize(inputs, mean, std)[:, n_observed:]], dim=1)


def _shaped(space: spaces.Space, rows: th.Tensor) -> th.Tensor | dict[str, th.Tensor]:
    if isinstance(space, spaces.Dict):
        columns = rows.split([spaces.flatdim(part) for part in space.values()], dim=1)
        parts = zip(space.items(), columns, strict=True)
        return {name: _shaped(part, values) for (name, part), values in parts}  # type: ignore[misc]
    # The others are one-hot.
    return rows.reshape(len(rows), *space.shape) if isinstance(space, spaces.Box) else rows
