"""Writes a policy as ONNX, with observation normalisation and action bounds inside."""

import copy
import json
import logging
import warnings
from collections.abc import Container
from importlib.util import find_spec
from typing import Any

import torch as th
from gymnasium import spaces
from torch import nn

from sb3_ramu.core.primitives import standardize
from sb3_ramu.data.spaces import feature_names, flatten, parts_of
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.utils.files import PathLike, write_bytes
from sb3_ramu.utils.validation import InputError

__all__ = ["export_onnx"]

ONNX_FORMAT = 1


class _Deployed(nn.Module):
    """Raw observations to actions in the environment's units."""

    def __init__(self, policy: RAMUPolicy, stochastic: bool) -> None:
        super().__init__()
        self.actor, self.actions, self.stochastic = policy.actor.function, policy.actions, stochastic
        self.spaces, self.shape = list(parts_of(policy.observation_space).values()), policy.action_space.shape or ()
        self.layers = nn.ParameterList(part.clone() for part in self.actor.mlp.unpack(policy.actor.weights.detach()))
        self.mean, self.std = policy.observation_mean, policy.observation_std

    def forward(self, *inputs: th.Tensor) -> th.Tensor:
        features = th.cat([flatten(space, values) for space, values in zip(self.spaces, inputs, strict=False)], dim=1)
        states = standardize(features, self.mean, self.std)
        action = self.actor.act(list(self.layers), states, inputs[-1] if self.stochastic else None)
        return self.actions.to_env(action.reshape(-1, *self.shape))


def _unused(name: str, taken: Container[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _rename(graph: Any, names: dict[str, str]) -> None:
    """Name the inputs and the output. Every other value gets a prefix, since a Dict's key may be any word."""
    for value in (*graph.input, *graph.output, *graph.value_info, *graph.initializer):
        value.name = names.get(value.name, f"policy/{value.name}")
    for node in graph.node:
        for values in (node.input, node.output):
            values[:] = [name and names.get(name, f"policy/{name}") for name in values]


def export_onnx(model: RAMUSafe, path: PathLike, stochastic: bool = False) -> None:
    """Write the policy to `path`.

    The float32 input is "observation", or one input per key of a Dict, with a leading batch dimension. The output
    "action" equals `predict(observation, deterministic=True)`. Observations are raw, also for a model that trained under
    VecNormalize. If a Dict has a key "action" or "noise", ours become "action_" and "noise_".

    :param stochastic: Add an input "noise", shaped (batch, actions). Standard normal noise gives the sampled policy.
    """
    if not isinstance(model, RAMUSafe):
        raise InputError(f"Only RAMUSafe models can be exported, not {type(model).__name__}.")
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Exporting needs the onnx extra. In the project's folder, run: pip install '.[onnx]'")
    policy = copy.deepcopy(model.policy).cpu()
    examples = {name: th.zeros(2, *(space.shape or ())) for name, space in parts_of(policy.observation_space).items()}
    if stochastic:
        examples[_unused("noise", examples)] = th.zeros(2, spaces.flatdim(policy.action_space))
    output = _unused("action", examples)
    batch = th.export.Dim("batch")
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)  # notes on optional packages that a policy does not use
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        program = th.onnx.export(
            _Deployed(policy, stochastic).eval(),
            tuple(examples.values()),
            input_names=[f"input {index}" for index in range(len(examples))],
            output_names=["output 0"],
            dynamic_shapes=(tuple({0: batch} for _ in examples),),
            dynamo=True,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    _rename(proto.graph, {f"input {index}": name for index, name in enumerate(examples)} | {"output 0": output})
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with this machine's paths
    notes = {"sb3_ramu_format": ONNX_FORMAT, "features": feature_names(policy.observation_space), "env": model.trained_on}
    for key, value in notes.items():
        proto.metadata_props.add(key=key, value=json.dumps(value))
    write_bytes(path, proto.SerializeToString())
