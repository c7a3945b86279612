"""Writes a policy as ONNX, with observation normalisation and action bounds inside."""

import copy
import io
import json
import logging
import warnings
from collections.abc import Container
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch as th
from torch import nn

from sb3_ramu.common.data.actions import actions_of
from sb3_ramu.common.data.spaces import feature_names, flatten, parts_of
from sb3_ramu.common.networks.features import extracted
from sb3_ramu.common.networks.primitives import standardize
from sb3_ramu.common.utils.files import PathLike, write_bytes
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.export.wrappers import feature_bounds, signal_path, warn_of_others
from sb3_ramu.plant.describing.signals import SignalPath
from sb3_ramu.plant.export_format import ONNX_FORMAT, describe_model, frames_size
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe

FIRST_OPSET = 11
FIRST_DYNAMO_OPSET = 18


class _Deployed(nn.Module):
    """Raw observations, and then the inputs that `roles` names, to actions in the environment's units."""

    def __init__(self, policy: RAMUPolicy, signals: SignalPath, roles: list[str]) -> None:
        super().__init__()
        observations, actions = signals.raw_spaces(policy.observation_space, policy.action_space)
        self.actor = policy.actor.function
        self.actions = actions_of(actions)
        self.memory = policy.memory
        self.roles = roles
        self.spaces = list(parts_of(observations).values())
        self.is_deterministic = policy.deterministic
        self.signals = signals
        self.layers = nn.ParameterList(
            part.clone() for part in self.actor.mlp.unpack(policy.actor.weights.detach())
        )
        self.mean = policy.observation_mean
        self.std = policy.observation_std
        self.structure = policy.structure
        self.extractor = policy.actor.features_extractor
        self.lowest, self.highest = th.as_tensor(feature_bounds(policy, signals), dtype=th.float32)

    def forward(self, *inputs: th.Tensor) -> tuple[th.Tensor, ...]:
        actions: Any = self.actions
        given = dict(zip(self.roles, inputs[len(self.spaces) :], strict=True))
        features = th.cat(
            [flatten(space, values) for space, values in zip(self.spaces, inputs, strict=False)],
            dim=1,
        )
        signals = self.signals
        states = []
        if signals.n_frames > 1:
            states.append(self._stacked(given["state"][:, -frames_size(signals) :], features))
            features = states[0][:, 1:]
        if signals.shape is not None:
            features = features * features.new_tensor(signals.scale) + features.new_tensor(
                signals.offset
            )
        if self.memory:
            state = given["state"][:, : self.memory.state_size]
            features = self.memory.recall(state, self._finite(features, state))
        elif signals.clip is not None:
            features = features.clamp(self.lowest, self.highest)
        chosen = self._choose(features, given)
        action = actions.to_env(
            chosen if actions.is_discrete else chosen.reshape(-1, *actions.shape)
        )
        if signals.whole_actions:
            is_whole = action.new_tensor(
                np.isin(range(actions.width), signals.whole_actions)
            ).reshape(actions.shape)
            action = th.where(is_whole > 0, action.round(), action)
        if self.memory:
            states.insert(
                0,
                self.memory.remember(
                    features, actions.one_hot(chosen) if actions.is_discrete else chosen
                ),
            )
        return (action, th.cat(states, 1)) if states else (action,)

    def _choose(self, inputs: th.Tensor, given: dict[str, th.Tensor]) -> th.Tensor:
        """As `RAMUPolicy.sample_actions` does."""
        actions: Any = self.actions
        layers = list(self.layers)
        noise = given["noise"] * (not self.is_deterministic) if "noise" in given else None
        forbidden = None
        if "action_mask" in given:
            forbidden = actions.forbidden((given["action_mask"] != 0).float())
        if self.structure is not None and self.structure.errors:
            chosen = self.structure.regulate(self.actor.mlp, layers, inputs, self.mean, self.std)
        elif self.extractor is not None:
            chosen = self.actor.act(
                layers, extracted(self.extractor, inputs, self.mean, self.std), noise, forbidden
            )
        else:
            chosen = self.actor.act(
                layers, standardize(inputs, self.mean, self.std), noise, forbidden
            )
        return chosen if self.structure is None else self.structure.limited(inputs, chosen)

    def _stacked(self, frames: th.Tensor, newest: th.Tensor) -> th.Tensor:
        if self.signals.padding is None:
            padding = newest
        else:
            padding = newest.new_tensor([self.signals.padding])
        has_begun = frames[:, :1] > 0
        all_but_oldest = frames[:, 1 + newest.shape[1] :]
        earlier = th.where(
            has_begun, all_but_oldest, th.cat([padding] * (self.signals.n_frames - 1), 1)
        )
        return th.cat([th.ones_like(frames[:, :1]), earlier, newest], 1)

    def _finite(self, features: th.Tensor, state: th.Tensor) -> th.Tensor:
        """As in the C, the last reading stands in for one that is not finite, which the memory would never forget."""
        mean = self.mean[: features.shape[1]]
        fallback = th.where(state[:, :1] > 0, state[:, 1 : 1 + features.shape[1]], mean)
        return th.where(
            features.abs() <= th.finfo(th.float32).max,
            features.clamp(self.lowest, self.highest),
            fallback,
        )


def _unused(name: str, taken: Container[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _rename(graph: Any, names: dict[str, str]) -> None:
    """Name the inputs and the outputs. Every other value gets a prefix, since a Dict's key may be any word."""
    for value in (*graph.input, *graph.output, *graph.value_info, *graph.initializer):
        value.name = names.get(value.name, f"policy/{value.name}")
    for node in graph.node:
        for values in (node.input, node.output):
            values[:] = [name and names.get(name, f"policy/{name}") for name in values]


def export_onnx(
    model: RAMUSafe, path: PathLike, stochastic: bool = False, opset_version: int | None = None
) -> None:
    """Write the policy to `path`.

    The float32 input is "observation", or one input per key of a Dict, with a leading batch dimension. The output
    "action" equals `predict(observation, deterministic=True)`. Signals are the plant's own, as in `export_c`. A policy with a
    memory or with stacked frames also takes "state", which is zeros at an episode's start, and returns "next_state".
    One that trained with masks takes "action_mask". Where a Dict has one of these names as a key, ours gets an underscore.

    :param stochastic: Add an input "noise", shaped (batch, actions). Standard normal noise gives the sampled policy.
    :param opset_version: From 11 on, for an older runtime. By default it is torch's choice.
    """
    if not isinstance(model, RAMUSafe):
        raise InputError(f"Only RAMUSafe models can be exported, not {type(model).__name__}.")
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError(
            "Exporting needs the onnx extra. In the project's folder, run: pip install '.[onnx]'"
        )
    import onnx

    if opset_version is not None:
        opset_version = check_integer(
            "opset_version", opset_version, FIRST_OPSET, onnx.defs.onnx_opset_version()
        )
    policy = copy.deepcopy(model.policy).cpu()
    signals = signal_path(model)
    description = describe_model(model, signals)
    observations, _ = signals.raw_spaces(model.observation_space, model.action_space)
    examples = {
        name: th.zeros(2, *(space.shape or ())) for name, space in parts_of(observations).items()
    }
    sizes = {
        "state": description["state_size"],
        "action_mask": model._trained_with_masks and int(policy.actions.counts.sum()),  # type: ignore[union-attr]
        "noise": stochastic and policy.actions.width,
    }
    roles = {role: _unused(role, examples) for role, size in sizes.items() if size}
    examples |= {name: th.ones(2, sizes[role]) for role, name in roles.items()}
    outputs = [_unused("action", examples)]
    if "state" in roles:
        outputs.append(_unused("next_state", examples))
    input_names = [f"in {index}" for index in range(len(examples))]
    output_names = [f"out {index}" for index in range(len(outputs))]

    module = _Deployed(policy, signals, list(roles)).eval()
    names = {"input_names": input_names, "output_names": output_names}
    proto = _traced(module, tuple(examples.values()), names, opset_version)
    _rename(proto.graph, dict(zip(input_names + output_names, [*examples, *outputs], strict=True)))
    for node in proto.graph.node:
        del node.metadata_props[:]  # stack traces, with local paths
        node.doc_string = ""
    notes = {
        "sb3_ramu_format": ONNX_FORMAT,
        "features": feature_names(observations),
        "env": model.trained_on,
    }
    for key, value in (notes | {"model": description, "inputs": roles}).items():
        proto.metadata_props.add(key=key, value=json.dumps(value, default=float))
    warn_of_others(signals)
    write_bytes(path, proto.SerializeToString())


def _traced(
    module: nn.Module, examples: tuple[th.Tensor, ...], names: dict[str, Any], opset: int | None
) -> Any:
    """Older operator sets need torch's older exporter."""
    import onnx

    # Notes on optional packages that a policy does not use.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if opset is not None and opset < FIRST_DYNAMO_OPSET:
            file: Any = io.BytesIO()
            axes = {name: {0: "batch"} for group in names.values() for name in group}
            th.onnx.export(
                module,
                examples,
                file,
                **names,
                dynamic_axes=axes,
                opset_version=opset,
                dynamo=False,
            )
            proto = onnx.load_from_string(file.getvalue())
        else:
            batch = th.export.Dim("batch")
            options: dict[str, Any] = {
                "dynamic_shapes": (tuple({0: batch} for _ in examples),),
                "opset_version": opset,
            }
            program = th.onnx.export(
                module, examples, **names, **options, dynamo=True, verbose=False
            )
            assert program is not None
            proto = program.model_proto
    if opset not in (None, *(entry.version for entry in proto.opset_import if not entry.domain)):
        raise InputError(
            f"torch cannot write this policy with opset_version={opset}. Choose a lower one."
        )
    return proto
