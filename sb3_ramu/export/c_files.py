"""Writes a policy as one C99 source file and its header."""

import copy
import hashlib
import json
import re
import shlex
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from gymnasium import spaces
from torch import nn

from sb3_ramu.common.data.actions import DiscreteActions, actions_of
from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.networks.mlp import INPUT_LIMIT, LAYER_NORM_EPS, MLP
from sb3_ramu.common.networks.structure import OVERRIDE_REACH, PACES
from sb3_ramu.common.utils.files import PathLike, check_writable, write_bytes
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.common.utils.version import __version__
from sb3_ramu.export.limits import InputRanges, frozen_limits, input_limits
from sb3_ramu.export.wrappers import (
    caution,
    feature_bounds,
    raw_signal_names,
    signal_path,
    warn_of_others,
)
from sb3_ramu.plant.describing.signals import SignalPath
from sb3_ramu.plant.export_format import C_FORMAT, C_MARKER, describe_model
from sb3_ramu.plant.uncertainty.ranges import describe
from sb3_ramu.policies import RAMUPolicy
from sb3_ramu.ramu import RAMUSafe

# C99 need tell external names apart only by their first 31 characters, and "_step" and "_step_masked" differ in their sixth.
LONGEST_NAME = 25
LINE_WIDTH = 116
# Per step, of the gap between the policy and the controller that it has taken over from.
BUMP_DECAY = 0.9
# The same for the user's controller, which may have drifted far while it did not drive.
HANDOVER_DECAY = 0.95
# These use only what a small C library, such as avr-libc, has.
_SOFTPLUS = "(fmaxf(x, 0.0f) + logf(1.0f + expf(-fabsf(x))))"
_ACTIVATIONS: dict[type, str] = {
    nn.ReLU: "x > 0.0f ? x : 0.0f",
    nn.ReLU6: "fminf(fmaxf(x, 0.0f), 6.0f)",
    nn.LeakyReLU: "x > 0.0f ? x : {negative_slope} * x",
    nn.ELU: "x > 0.0f ? x : {alpha} * (expf(x) - 1.0f)",
    nn.SELU: "1.05070099f * (x > 0.0f ? x : 1.67326324f * (expf(x) - 1.0f))",
    nn.Tanh: "tanhf(x)",
    nn.Sigmoid: "0.5f + 0.5f * tanhf(0.5f * x)",
    nn.SiLU: "x * (0.5f + 0.5f * tanhf(0.5f * x))",
    nn.GELU: "0.5f * x * (1.0f + {name}_erf(0.70710678f * x))",
    nn.Softplus: _SOFTPLUS,
    nn.Mish: f"x * tanhf{_SOFTPLUS}",
    nn.Identity: "x",
}


def export_c(
    model: RAMUSafe,
    path: PathLike,
    input_ranges: InputRanges = None,
    frozen_after: Mapping[int | str, int | None] | None = None,
) -> tuple[Path, Path]:
    """Write the deterministic policy as NAME.c and NAME.h, and return those paths. The C names begin with NAME.

    Observations and actions are the plant's own: the file holds what VecNormalize, and the wrappers that rescale, normalise
    or stack, did in training. It warns of any other wrapper. The header says what each number is.

    :param input_ranges: By an observation's name or index, its plausible (low, high), outside which the status is 2. Or what
        `sweep` returned, for the span of its episodes and half as much again on either side. By default that is done with
        the episodes that validated the model, or if there were none, twice as widely with those of training
    :param frozen_after: By an observation's name or index, the steps with no change after which the status is 4, or None
        for never. By default it is four times the longest rest that was seen, at least 20, and never for one that rests long
    """
    return write_c(model, path, input_ranges, frozen_after)


def write_c(
    model: RAMUSafe,
    path: PathLike,
    input_ranges: InputRanges = None,
    frozen_after: Mapping[int | str, int | None] | None = None,
    verdict: Sequence[str] = (),
    gains: str = "",
) -> tuple[Path, Path]:
    """
    :param verdict: The paragraphs of one on this very code, for the header.
    :param gains: The table of a linear law, for the header.
    """
    if not isinstance(model, RAMUSafe):
        raise InputError(f"Only RAMUSafe models can be exported, not {type(model).__name__}.")
    if model.policy.has_extractor:
        raise InputError(
            "There is no C for a features extractor. Export to ONNX, or train without it."
        )
    path = Path(path)
    stem = _stem_of(path)
    name = re.sub(r"^(?=[\d_])", "policy_", re.sub(r"\W+", "_", stem))
    policy = copy.deepcopy(model.policy).cpu()
    if not all(
        tensor.isfinite().all()
        for tensor in (policy.actor.weights, policy.observation_mean, policy.observation_std)
    ):
        raise InputError(
            "This model's weights are not finite, so it cannot be deployed. Export an earlier checkpoint."
        )
    signals = signal_path(model)
    short = name if len(name) <= LONGEST_NAME else f"{name[: LONGEST_NAME - 9]}_{_digest(name)}"
    limits = input_limits(model, signals, input_ranges)
    values = {
        "name": short,
        "public_name": name,
        "NAME": name.upper(),
        "stem": stem,
        "signals": signals,
        "verdict": verdict,
        "table_of_gains": gains,
        "frozen_after": frozen_limits(model, signals, frozen_after),
        "is_discrete": policy.actions.is_discrete,
        **_for_header(model, signals, limits, stem),
        **_for_source(policy, signals, limits, short),
    }
    source = _TEMPLATES.get_template("policy.c.jinja")
    header = _TEMPLATES.get_template("policy.h.jinja")
    # The source knows its own header by this.
    export_id = _digest(header.render(values, export_id=""))
    texts = [template.render(values, export_id=export_id) for template in (source, header)]
    paths = path.with_name(f"{stem}.c"), path.with_name(f"{stem}.h")
    warn_of_others(signals)
    for target in paths:
        check_writable(target)
    for target, text in zip(paths, texts, strict=True):
        write_bytes(target, text.encode())
    return paths


def _stem_of(path: Path) -> str:
    stem = path.stem if path.suffix.lower() in (".c", ".h") else path.name
    has_letter = re.fullmatch(r"[\w .+-]*[A-Za-z][\w .+-]*", stem, re.ASCII)
    if path.is_dir() or not has_letter or stem == "math":  # math.h would hide the standard header
        raise InputError(
            f"The C names come from the file's, and {path} gives none. Use a name such as pilot.c."
        )
    return stem


def switch_source(name: str, is_discrete: bool) -> str:
    """For a file of format 2, which does not hold the switch. `name` begins its C names."""
    values = {
        "name": name,
        "NAME": "SWITCH",
        "is_discrete": is_discrete,
        "handover_decay": HANDOVER_DECAY,
    }
    return "\n".join(
        _TEMPLATES.get_template(f"switch.{kind}.jinja").render(values) for kind in "hc"
    )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def _for_header(
    model: RAMUSafe, signals: SignalPath, limits: np.ndarray, stem: str
) -> dict[str, Any]:
    _, action_space = signals.raw_spaces(model.observation_space, model.action_space)
    settings = model._read_settings()
    actions = actions_of(action_space)
    input_names, output_names = raw_signal_names(model, signals)
    if isinstance(actions, DiscreteActions):
        low = actions.starts
        high = actions.starts + actions.counts - 1
    else:
        low, high = (np.ravel(bound) for bound in actions.bounds[:2])
    # With no slash and no question mark, nothing in it can end a comment.
    description = json.dumps(
        {"format_version": C_FORMAT} | describe_model(model, signals), default=float
    )
    description = description.replace("/", r"\u002f").replace("?", r"\u003f")
    is_recorded = model.trained_on is not None and not model.trained_on.get("wrappers")
    env = "" if is_recorded else f" --env {model._env_record.source_name() or 'MODULE:FUNCTION'}"
    return {
        "version": __version__,
        "inputs": list(zip(input_names, *limits.tolist(), strict=True)),
        "outputs": list(zip(output_names, low.tolist(), high.tolist(), strict=True)),
        "budgets": settings.budgets if model.is_budget_stated else {},
        "episode_length": settings.episode_length,
        "uncertainty": describe(settings.uncertainty or {}),
        "caution": caution(signals),
        "command": f"sb3-ramu evaluate {shlex.quote(f'{stem}.c')}{env}",
        "description": [
            C_MARKER + description[start : start + LINE_WIDTH]
            for start in range(0, len(description), LINE_WIDTH)
        ],
    }


def _for_source(
    policy: RAMUPolicy, signals: SignalPath, limits: np.ndarray, name: str
) -> dict[str, Any]:
    mlp = policy.actor.function.mlp
    structure = policy.structure
    actions = actions_of(signals.raw_spaces(policy.observation_space, policy.action_space)[1])
    parts = mlp.unpack_array(policy.actor.weights.detach().numpy())
    layers = [(parts[2 * index], parts[2 * index + 1]) for index in range(len(mlp.widths) + 1)]
    if not policy.integrate:  # without the spread
        layers[-1] = tuple(part[:, : actions.width] for part in layers[-1])  # type: ignore[assignment]
    mean = policy.observation_mean.numpy()
    std = policy.observation_std.numpy()
    features = _features(policy.observation_space)
    n_inputs = limits.shape[1] * signals.n_frames
    are_inputs_features = len(features) == n_inputs and not any(
        is_one_hot for _, is_one_hot, _ in features
    )
    values = {
        # From a reading to the network's inputs.
        "limits": limits,
        "features": None if are_inputs_features else np.array(features).T,
        "n_features": len(features),
        "feature_bounds": feature_bounds(policy, signals),
        "memory": policy.memory,
        "mean": mean,
        "std": std,
        # The network.
        "input_limit": INPUT_LIMIT if mlp.plain else None,
        "layers": layers,
        "width": max(*(weight.shape[1] for weight, _ in layers), len(mean)),
        "norm": parts[-2:] if mlp.layer_norm else None,
        "norm_eps": LAYER_NORM_EPS,
        "activations": _activations(mlp, name),
        # From its outputs to an action.
        "actions": actions,
        "errors": policy.integrate,
        "gains": parts[-1],
        "paces": PACES,
        "overrides": policy.overrides,
        "override_reach": OVERRIDE_REACH,
        "rate": structure and structure.rate,
        "largest_move": structure and structure.largest_move,
        "bump_decay": BUMP_DECAY,
        "handover_decay": HANDOVER_DECAY,
    }
    if isinstance(actions, DiscreteActions):
        return values | {"whole": []}
    low, high, reach = (np.ravel(bound).astype(float) for bound in actions.bounds)
    whole = list(range(actions.width)) if actions.is_whole else signals.whole_actions
    return values | {
        "whole": whole,
        "bounds": (_float_within(low, high), _float_within(high, low), reach),
    }


def _float_within(bound: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The float32 nearest to a bound that does not lie beyond it."""
    rounded = bound.astype(np.float32)
    return np.where(
        (rounded - bound) * (other - bound) < 0,
        np.nextafter(rounded, other.astype(np.float32)),
        rounded,
    )


def _features(space: spaces.Space) -> list[tuple[int, bool, int]]:
    """For each feature: the input that it comes from, whether it is one-hot, and if so for which value."""
    features: list[tuple[int, bool, int]] = []
    for part in parts_of(space).values():
        first = features[-1][0] + 1 if features else 0
        if isinstance(part, spaces.Discrete | spaces.MultiDiscrete):
            sizes = np.ravel(part.n if isinstance(part, spaces.Discrete) else part.nvec)
            for index, (start, size) in enumerate(zip(np.ravel(part.start), sizes, strict=True)):
                features += [(first + index, True, start + offset) for offset in range(size)]
        else:
            features += [(first + index, False, 0) for index in range(spaces.flatdim(part))]
    return features


def _activations(mlp: MLP, prefix: str) -> list[str]:
    """Each hidden layer's, as a C expression in x."""
    paper = [
        nn.Tanh() if index == 0 and mlp.layer_norm else nn.ELU() for index in range(len(mlp.widths))
    ]
    expressions = []
    for module in paper if mlp.activation is None else [mlp.activation] * len(mlp.widths):
        is_variant = (
            getattr(module, "approximate", "none") != "none" or getattr(module, "beta", 1) != 1
        )
        if type(module) not in _ACTIVATIONS or is_variant:
            known = ", ".join(kind.__name__ for kind in _ACTIVATIONS)
            raise InputError(
                f"There is no C for the activation {module}. Export to ONNX, or train with one of: {known}."
            )
        constants = {
            name: _literal(getattr(module, name, 0)) for name in ("negative_slope", "alpha")
        }
        expressions.append(_ACTIVATIONS[type(module)].format(**constants, name=prefix))
    return expressions


def _literal(value: float) -> str:
    number = np.float32(value)
    return f"{number if abs(number) >= np.finfo(np.float32).tiny else 0.0!s}f"


def _array(values: Any, whole: bool = False) -> str:
    text = ", ".join(str(int(value)) if whole else _literal(value) for value in np.ravel(values))
    if len(text) >= 70:
        text = "\n" + textwrap.indent(textwrap.fill(text, LINE_WIDTH), "    ") + "\n"
    return f"{{{text}}}"


def _as_comment(text: Any) -> str:
    """Text that can neither end a comment nor begin one, holds no trigraph, and stays on its line."""
    visible = "".join(
        letter if letter.isprintable() else ascii(letter)[1:-1] for letter in str(text)
    )
    return re.sub(r"(\*(?=/)|/(?=\*)|\?(?=\?)|\\$)", r"\1 ", visible)


def _as_paragraph(text: str) -> str:
    """Within a block comment."""
    lines = textwrap.wrap(_as_comment(text), LINE_WIDTH)
    return "\n * ".join(map(_as_comment, lines))


_TEMPLATES = jinja2.Environment(
    loader=jinja2.FileSystemLoader(Path(__file__).parent),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters |= {
    "literal": _literal,
    "array": _array,
    "comment": _as_comment,
    "paragraph": _as_paragraph,
}
