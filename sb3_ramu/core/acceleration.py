"""Runs an update function in place: eagerly, replayed from a trace, or compiled. Decides which pays."""

import gc
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from subprocess import CalledProcessError
from typing import Any

import torch as th

from sb3_ramu.core.agreement import agrees, same_random_numbers
from sb3_ramu.core.interfaces import Batch
from sb3_ramu.core.optimization import State
from sb3_ramu.core.replay import Replay
from sb3_ramu.core.update import Metrics, Recipe

UpdateFunction = Callable[[Recipe, State, Batch], tuple[State, Metrics]]

# Rough figures for one CPU core. They only decide whether a run is long enough to compile for.
LEAST_SECONDS_SAVED = 40.0
LEAST_REPLAYED_UPDATES = 2000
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
    """Whether `n_updates` compiled updates save clearly more time than compiling takes."""
    n_critics = state["critics"].shape[1]
    activations = 2 * batch_size * recipe.n_action_samples * n_critics * sum(recipe.critics.mlp.widths)
    return n_updates * (SECONDS_SAVED_PER_UPDATE + SECONDS_SAVED_PER_ACTIVATION * activations) > LEAST_SECONDS_SAVED


class Stepper:
    """Applies an update function to the state in place, and returns its metrics as one vector."""

    def __init__(self, function: UpdateFunction, recipe: Recipe) -> None:
        self._function, self._recipe = function, recipe
        self._compiled: Callable[..., Any] | None = None
        self._replay: Replay | None = None
        self._has_recorded = False
        self.changed: set[str] = set()  # the entries of the state that it has written
        self._metric_shapes: dict[str, th.Size] = {}

    @property
    def is_compiled(self) -> bool:
        return self._compiled is not None

    def __call__(self, state: State, batch: Batch) -> th.Tensor:
        with th.no_grad():
            if graph := self._compiled or self._replay:
                return graph(*state.values(), *batch)[0]
            return self._step(state, batch)

    def name_metrics(self, vector: th.Tensor) -> Metrics:
        parts = vector.split([shape.numel() for shape in self._metric_shapes.values()])
        return {name: part.reshape(shape) for (name, shape), part in zip(self._metric_shapes.items(), parts, strict=True)}

    def _step(self, state: State, batch: Batch) -> th.Tensor:
        changes, metrics = self._function(self._recipe, state, batch)
        vector = th.cat([metric.detach().flatten() for metric in metrics.values()])
        self._metric_shapes = {name: metric.shape for name, metric in metrics.items()}
        self.changed.update(changes)
        for name, tensor in changes.items():
            state[name].copy_(tensor)
        return vector

    def speed_up(self, state: State, batch: Batch, compile: bool | str, n_updates: float, can_compile: bool = True) -> bool:
        """Compile or record, as `compile` asks or as `n_updates` will repay. Returns False once compiling has failed."""
        if self.is_compiled or not (compile is True or (compile and batch.rewards.is_cpu)):
            return can_compile
        if can_compile and (compile is True or compilation_pays(self._recipe, state, len(batch.rewards), n_updates)):
            can_compile = self.compile(state, batch)
        is_narrow = self._recipe.has_scheduled_noise  # it values one action per state, so its time goes to dispatch
        if not self.is_compiled and (not can_compile or (is_narrow and n_updates >= LEAST_REPLAYED_UPDATES)):
            self.record(state, batch, in_c=is_narrow)
        return can_compile

    def compile(self, state: State, batch: Batch) -> bool:
        """Compile for tensors shaped like these. On failure, warn and return False."""
        print("sb3-ramu: compiling the update (about 20 s, then cached; compile=False skips it)", file=sys.stderr)
        start = time.perf_counter()
        with self._rehearsal(state, batch) as copies:
            try:
                built = self._build(copies, batch)
                if not self._agrees(built, state, batch):
                    raise ArithmeticError(f"torch {th.__version__} compiled it to give other numbers. Try a newer torch.")
                self._compiled = built
            except Exception as error:
                reason = (str(error).strip().splitlines() or [""])[0][:300]
                warnings.warn(
                    f"The update could not be compiled, so it runs uncompiled: the same mathematics, a few times slower. "
                    f"Compiling needs a C++ compiler, and a target hook that does not branch on tensor values. "
                    f"Pass compile=False to silence this. The cause: {type(error).__name__}: {reason}",
                    stacklevel=2,
                )
                return False
        print(f"sb3-ramu: compiled in {time.perf_counter() - start:.0f} s", file=sys.stderr)
        return True

    def record(self, state: State, batch: Batch, in_c: bool) -> None:
        """On a CPU, replay a trace from now on: with C loops if they build and agree, or else with the eager path's bits."""
        if self._has_recorded or batch.rewards.device.type != "cpu":
            return
        self._has_recorded = True
        # A hook that cannot be traced stays eager, which loses nothing but time.
        with self._rehearsal(state, batch) as copies, suppress(RuntimeError, ValueError, TypeError):
            replay = Replay(graph := self._trace(copies, batch), len(state))
            twins, random = {name: tensor.clone() for name, tensor in copies.items()}, th.get_rng_state()
            self._step(twins, batch)
            th.set_rng_state(random)
            replay(*copies.values(), *batch)
            if all(map(th.equal, copies.values(), twins.values())):
                self._replay = replay
                with suppress(OSError, CalledProcessError):
                    if in_c and self._agrees(quicker := Replay(graph, len(state), in_c=True), state, batch):
                        self._replay = quicker

    def _agrees(self, graph: Callable[..., Any], state: State, batch: Batch) -> bool:
        return agrees(lambda own: graph(*own.values(), *batch), lambda own: self._step(own, batch), state)

    @contextmanager
    def _rehearsal(self, state: State, batch: Batch) -> Iterator[State]:
        """A copy of the state to trace with, and random numbers that are then put back."""
        with _COMPILE_LOCK, same_random_numbers(state), th.no_grad(), _no_garbage_collection():
            copies = {name: tensor.clone() for name, tensor in state.items()}
            self._step(copies, batch)  # an error in a user's hook surfaces here, as itself
            yield copies

    def _trace(self, state: State, batch: Batch, decompositions: Any = None) -> th.fx.GraphModule:
        # Tracing once, with no guards, spares every call torch.compile's checks on some forty tensors.
        from torch.fx.experimental.proxy_tensor import make_fx

        def flat_step(*tensors: th.Tensor) -> list[th.Tensor]:
            return [self._step(dict(zip(state, tensors, strict=False)), Batch(*tensors[len(state) :]))]

        return make_fx(flat_step, decompositions)(*state.values(), *batch)

    def _build(self, state: State, batch: Batch) -> Callable[..., Any]:
        from torch import _inductor
        from torch._inductor.cpp_builder import get_cpp_compiler

        get_cpp_compiler()  # if there is none, fail before the slow part
        inputs: list[Any] = [*state.values(), *batch]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the compiler's own deprecation notices
            graph = self._trace(state, batch, _INLINE_ACTIVATIONS)
            for node in graph.graph.nodes:
                node.meta.clear()  # Inductor rejects the tracer's notes on shapes, and makes its own
            with _inductor.config.patch(_INDUCTOR_OPTIONS):
                compiled = _inductor.standalone_compile(graph, inputs, dynamic_shapes="from_example_inputs")
                compiled(*inputs)
        return compiled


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
    "memory_planning": th.__version__ >= "2.13",  # a few allocations for all results. Untried on an older torch
    "size_asserts": False,
    "alignment_asserts": False,
    # These only shorten the build.
    "cpp.vec_isa_ok": True,  # trust the CPU's flags. A compiler that lacks its instructions fails, and the update falls back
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
