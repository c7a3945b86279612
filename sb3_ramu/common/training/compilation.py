"""Runs an update in place: eagerly, or compiled as one graph where that pays."""

import gc
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch as th

from sb3_ramu.common.data.batch import Batch
from sb3_ramu.common.networks.optimization import Metrics, State, Step
from sb3_ramu.common.training.agreement import agrees, same_random_numbers
from sb3_ramu.common.utils.saying import say
from sb3_ramu.update import Recipe

# Rough figures for one CPU core. They only decide whether a run is long enough to compile for.
COMPILE_SECONDS = 22.0
SECONDS_SAVED_PER_UPDATE = 7e-3
SECONDS_SAVED_PER_ACTIVATION = 3e-9
# Narrower layers gain less from bfloat16 than the conversions cost.
MIN_BFLOAT16_WIDTH = 128

_COMPILE_LOCK = threading.Lock()  # tracing is not thread-safe, and Optuna runs trials in threads


def bfloat16_pays(device: th.device, widths: tuple[int, ...]) -> bool:
    """Whether this is a CPU with bfloat16 instructions, and the layers are wide enough to gain from them."""
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    is_native = any(getattr(th.cpu, probe, bool)() for probe in probes)
    return device.type == "cpu" and is_native and min(widths, default=0) >= MIN_BFLOAT16_WIDTH


def compilation_pays(recipe: Recipe, state: State, batch: Batch, n_updates: float) -> bool:
    """Whether so many compiled updates save more time than compiling takes."""
    n_critics = state["critics"].shape[1]
    activations = (
        2
        * len(batch.rewards)
        * recipe.n_action_samples
        * n_critics
        * sum(recipe.agent.critics.mlp.widths)
    )
    seconds_saved = n_updates * (
        SECONDS_SAVED_PER_UPDATE + SECONDS_SAVED_PER_ACTIVATION * activations
    )
    return batch.rewards.is_cpu and seconds_saved > COMPILE_SECONDS


class Stepper:
    """Applies an update to the state in place, and returns its metrics as one vector.

    `changed` has the entries of the state that it has written.
    """

    def __init__(self, update: Callable[[Recipe, State, Batch], Step], recipe: Recipe) -> None:
        self._update = update
        self._recipe = recipe
        self._compiled: Callable[..., Any] | None = None
        self._metric_shapes: dict[str, th.Size] = {}
        self.changed: set[str] = set()

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def __call__(self, state: State, batch: Batch) -> th.Tensor:
        with th.no_grad():
            if self._compiled is None:
                return self._step(state, batch)
            return self._compiled(*_inputs(state, batch))[0]

    def name_metrics(self, vector: th.Tensor) -> Metrics:
        parts = vector.split([shape.numel() for shape in self._metric_shapes.values()])
        return {
            name: part.reshape(shape)
            for (name, shape), part in zip(self._metric_shapes.items(), parts, strict=True)
        }

    def _step(self, state: State, batch: Batch) -> th.Tensor:
        changes, metrics = self._update(self._recipe, state, batch)
        vector = th.cat([metric.detach().flatten() for metric in metrics.values()])
        self._metric_shapes = {name: metric.shape for name, metric in metrics.items()}
        self.changed.update(changes)
        for name, tensor in changes.items():
            state[name].copy_(tensor)
        return vector

    def _flat_step(self, state: State, batch: Batch) -> Callable[..., list[th.Tensor]]:
        """`_step` as a function of the `_inputs` of a state and a batch like these."""

        def step(*tensors: th.Tensor) -> list[th.Tensor]:
            own_state = dict(zip(state, tensors, strict=False))
            own_batch = Batch(**dict(zip(batch.tensors(), tensors[len(state) :], strict=True)))
            return [self._step(own_state, own_batch)]

        return step

    def compile(self, state: State, batch: Batch) -> bool:
        """For tensors shaped like these. On failure it warns, and returns False."""
        say("compiling the update (about 20 s, then cached; compile=False skips it)")
        start = time.perf_counter()
        with _COMPILE_LOCK, same_random_numbers(state), th.no_grad(), _no_garbage_collection():
            copies = {name: tensor.clone() for name, tensor in state.items()}
            try:
                built = self._build(copies, batch)
                if not agrees(
                    lambda copied: built(*_inputs(copied, batch)),
                    lambda copied: self._step(copied, batch),
                    state,
                ):
                    raise ArithmeticError(
                        f"torch {th.__version__} compiled it to give other numbers. Try a newer torch."
                    )
            except Exception as error:
                reason = (str(error).strip().splitlines() or [""])[0][:300]
                warnings.warn(
                    "The update could not be compiled, so it runs uncompiled: the same mathematics, a few times slower. "
                    "Compiling needs a C++ compiler. Pass compile=False to silence this. "
                    f"The cause: {type(error).__name__}: {reason}",
                    stacklevel=2,
                )
                return False
        self._compiled = built
        say(f"compiled in {time.perf_counter() - start:.0f} s")
        return True

    def _build(self, state: State, batch: Batch) -> Callable[..., Any]:
        from torch import _inductor
        from torch._inductor.cpp_builder import get_cpp_compiler
        from torch.fx.experimental.proxy_tensor import make_fx

        get_cpp_compiler()  # if there is none, fail before the slow part
        inputs: list[Any] = _inputs(state, batch)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the compiler's own deprecation notices
            # Tracing once, with no guards, spares every call torch.compile's checks on some forty tensors.
            graph = make_fx(self._flat_step(state, batch), _INLINE_ACTIVATIONS)(*inputs)
            for node in graph.graph.nodes:
                # Inductor rejects the tracer's notes on shapes, and makes its own.
                node.meta.clear()
            with _inductor.config.patch(_INDUCTOR_OPTIONS):
                compiled = _inductor.standalone_compile(
                    graph, inputs, dynamic_shapes="from_example_inputs"
                )
                compiled(*inputs)
        return compiled


def _inputs(state: State, batch: Batch) -> list[th.Tensor]:
    return [*state.values(), *batch.tensors().values()]


@contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Tracing makes millions of objects that live on, and each collection would visit them all."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


_INDUCTOR_OPTIONS = {
    "fallback_random": True,  # the same random numbers as the eager path
    "cpp_wrapper": True,  # quicker to build than a file per kernel, and no Python between kernels
    "compile_threads": 1,  # no pool of workers left behind
    "cpp.enable_floating_point_contract_flag": "fast",
    # A few allocations for all results. Untried on an older torch.
    "memory_planning": th.__version__ >= "2.13",
    "size_asserts": False,
    "alignment_asserts": False,
    # These only shorten the build.
    # Trust the CPU's flags. A compiler that lacks its instructions fails, and the update falls back.
    "cpp.vec_isa_ok": True,
    "cpp_cache_precompile_headers": False,
    "cpp_wrapper_build_separate": True,
    "aot_inductor.compile_wrapper_opt_level": "O0",
}


def _exp(x: th.Tensor) -> th.Tensor:
    """exp as (a short series at x / 16) ** 16, which compiles inline. tanh and ELU from it are good to about 6e-6."""
    x = th.where(x < -18, -18, x)  # cheaper than a clamp
    series = x / (24 * 16**4) + 1 / (6 * 16**3)
    for coefficient in (1 / (2 * 16**2), 1 / 16, 1):
        series = series * x + coefficient
    return series.square().square().square().square()


_INLINE_ACTIVATIONS: Any = {
    th.ops.aten.tanh.default: lambda x: 1 - 2 / (_exp(2 * x) + 1),
    th.ops.aten.elu.default: lambda x, alpha=1, *_: th.where(x > 0, x, alpha * (_exp(x) - 1)),
}
