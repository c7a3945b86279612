"""Runs an update function in place, eagerly or compiled as one graph, and decides which pays."""

import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch as th

from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State
from sb3_ramu.core.update import Metrics, Recipe

UpdateFunction = Callable[[Recipe, State, Batch], tuple[State, Metrics]]

# Rough figures for one CPU core. They only decide whether a run is long enough to compile for.
COMPILE_SECONDS = 40.0
SECONDS_SAVED_PER_UPDATE = 4e-3
SECONDS_SAVED_PER_ACTIVATION = 3e-9
# Narrower layers gain less from bfloat16 than the conversions cost.
MIN_BFLOAT16_WIDTH = 128

_COMPILE_LOCK = threading.Lock()  # tracing is not thread-safe, and Optuna runs trials in threads


def bfloat16_pays(device: th.device, widths: tuple[int, ...]) -> bool:
    """Whether this is a CPU with bfloat16 instructions, and the layers are wide enough to gain from them."""
    native = any(getattr(th.cpu, probe, bool)() for probe in ("_is_avx512_bf16_supported", "_is_amx_tile_supported"))
    return device.type == "cpu" and native and min(widths, default=0) >= MIN_BFLOAT16_WIDTH


def gigaflops(recipe: Recipe, n_critics: int, batch_size: int) -> float:
    """The matrix products of one update with MPO's step and one cost. A backward pass counts as two forward ones."""
    networks, n_models = (recipe.actor.mlp, recipe.critics.mlp), getattr(recipe.target, "n_models", 1)
    actor, critic = (sum(2 * rows * columns for rows, columns in mlp.shapes if rows > 1) for mlp in networks)
    proposals = 2 if recipe.critics.discrete else recipe.n_action_samples + (recipe.n_cost_samples or 0)
    return batch_size * (actor * (n_models + 4) + critic * n_critics * (proposals + 2 * (n_models + 3))) / 1e9


def compilation_pays(recipe: Recipe, state: State, batch_size: int, n_updates: float) -> bool:
    """Whether `n_updates` compiled updates save more time than compiling takes."""
    n_critics = state["critics"].shape[1]
    activations = 2 * batch_size * recipe.n_action_samples * n_critics * sum(recipe.critics.mlp.widths)
    return n_updates * (SECONDS_SAVED_PER_UPDATE + SECONDS_SAVED_PER_ACTIVATION * activations) > COMPILE_SECONDS


class Stepper:
    """Applies an update function to the state in place, and returns its metrics as one vector."""

    def __init__(self, function: UpdateFunction, recipe: Recipe) -> None:
        self._function, self._recipe = function, recipe
        self._compiled: Callable[..., Any] | None = None
        self._metric_shapes: dict[str, th.Size] = {}

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def __call__(self, state: State, batch: Batch) -> th.Tensor:
        with th.no_grad():
            if self._compiled is None:
                return self._step(state, batch)
            return self._compiled(*state.values(), *batch)[0]

    def name_metrics(self, vector: th.Tensor) -> Metrics:
        parts = vector.split([shape.numel() for shape in self._metric_shapes.values()])
        return {name: part.reshape(shape) for (name, shape), part in zip(self._metric_shapes.items(), parts, strict=True)}

    def _step(self, state: State, batch: Batch) -> th.Tensor:
        changes, metrics = self._function(self._recipe, state, batch)
        vector = th.cat([metric.detach().flatten() for metric in metrics.values()])
        self._metric_shapes = {name: metric.shape for name, metric in metrics.items()}
        for name, tensor in changes.items():
            state[name].copy_(tensor)
        return vector

    def compile(self, state: State, batch: Batch) -> bool:
        """Compile for tensors shaped like these. On failure, warn, stay eager and return False."""
        print("sb3-ramu: compiling the update (about a minute, then cached; compile=False skips it)", file=sys.stderr)
        start = time.perf_counter()
        devices = [batch.rewards.device] if batch.rewards.is_cuda else []
        with _COMPILE_LOCK, th.random.fork_rng(devices), th.no_grad():
            copies = {name: tensor.clone() for name, tensor in state.items()}
            self._step(copies, batch)  # an error in a user's hook surfaces here, as itself
            try:
                self._compiled = self._build(copies, batch)
            except Exception as error:
                reason = (str(error).strip().splitlines() or [""])[0][:300]
                warnings.warn(
                    f"The update could not be compiled, so it runs eagerly: the same mathematics, a few times slower. "
                    f"Compiling needs a C++ compiler, and a target hook that does not branch on tensor values. "
                    f"Pass compile=False to silence this. The cause: {type(error).__name__}: {reason}",
                    stacklevel=2,
                )
                return False
        print(f"sb3-ramu: compiled in {time.perf_counter() - start:.0f} s", file=sys.stderr)
        return True

    def _build(self, state: State, batch: Batch) -> Callable[..., Any]:
        # Tracing once, with no guards, spares every call torch.compile's checks on some forty tensors.
        from torch import _inductor
        from torch._inductor.cpp_builder import get_cpp_compiler
        from torch.fx.experimental.proxy_tensor import make_fx

        get_cpp_compiler()  # if there is none, fail before the slow part

        def flat_step(*tensors: th.Tensor) -> list[th.Tensor]:
            return [self._step(dict(zip(state, tensors, strict=False)), Batch(*tensors[len(state) :]))]

        inputs: list[Any] = [*state.values(), *batch]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the compiler's own deprecation notices
            graph = make_fx(flat_step, _INLINE_ACTIVATIONS)(*inputs)
            for node in graph.graph.nodes:
                node.meta.clear()  # Inductor rejects the tracer's notes on shapes, and makes its own
            compiled = _inductor.standalone_compile(
                graph, inputs, dynamic_shapes="from_example_inputs", options={"config_patches": dict(_INDUCTOR_OPTIONS)}
            )
            compiled(*inputs)
        return compiled


_INDUCTOR_OPTIONS = {
    "fallback_random": True,  # the same random numbers as the eager path
    "cpp_wrapper": True,  # one C++ file: quicker to build, and no Python between kernels
    "compile_threads": 1,  # no pool of workers left behind
    "cpp.enable_floating_point_contract_flag": "fast",
    "size_asserts": False,
    "alignment_asserts": False,
}


def _exp(x: th.Tensor) -> th.Tensor:
    """exp as (a short series at x / 32) ** 32, good to about 4e-6. Unlike the library's, it compiles inline."""
    x, series = x.clamp(-18, 18) / 32, 1 / 120
    for coefficient in (1 / 24, 1 / 6, 1 / 2, 1, 1):
        series = series * x + coefficient  # type: ignore[assignment]
    return series.square().square().square().square().square()  # type: ignore[attr-defined]


_INLINE_ACTIVATIONS: Any = {
    th.ops.aten.tanh.default: lambda x: 1 - 2 / (_exp(2 * x) + 1),
    th.ops.aten.elu.default: lambda x, alpha=1, *_: th.where(x > 0, x, alpha * (_exp(x) - 1)),
}
