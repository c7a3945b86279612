"""Runs a traced update without Inductor. With torch's own kernels, in the same order, it gives the eager path's bits.

Every result gets a fixed place in memory. Views and constants are then worked out once, and nothing is allocated.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import torch as th
from torch import fx
from torch.fx.node import map_arg

from sb3_ramu.core.loops import Call, Loop, linked, loops_of

_ARITHMETIC = ("add", "sub", "mul", "div")
# These round in one way only, so NumPy's give the same bits. On few elements a call of NumPy's costs a third of torch's.
_EXACT_IN_NUMPY = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative, "square": np.square},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "bitwise_and": np.bitwise_and},
}
FEW_ELEMENTS = 2048


class Replay:
    """Calls like the graph. The first `n_state` tensors are changed in place, and the rest are only read.

    :param in_c: Run the small operations as C loops, which round differently.
    """

    def __init__(self, graph: fx.GraphModule, n_state: int, in_c: bool = False) -> None:
        graph.graph.eliminate_dead_code(lambda node: node.op != "call_function" or _writes(node) or _draws(node))
        self._graph, self._n_state, self._in_c = graph, n_state, in_c
        self._addresses: list[int] | None = None

    def __reduce__(self) -> Any:
        return type(self), (self._graph, self._n_state, self._in_c)  # a copy must not write to these addresses

    def __call__(self, *tensors: th.Tensor) -> list[th.Tensor]:
        state, batch = tensors[: self._n_state], tensors[self._n_state :]
        if (addresses := [tensor.data_ptr() for tensor in state]) != self._addresses:
            self._batch = [tensor.clone() for tensor in batch]
            self._steps, self._results = _plan(self._graph, [*state, *self._batch], self._in_c)
            self._calls = linked(self._steps)
            self._addresses = addresses
        with th.inference_mode(), np.errstate(all="ignore"):
            for place, tensor in zip(self._batch, batch, strict=True):
                place.copy_(tensor)
            for call in self._calls:
                call()
        return [result.clone() for result in self._results]


def _plan(graph: fx.GraphModule, inputs: Sequence[th.Tensor], in_c: bool) -> tuple[list[Call | Loop], list[th.Tensor]]:
    """The calls of one update, and where its results land. Planning changes neither the inputs nor the random numbers."""
    nodes, remaining = list(graph.graph.nodes), iter(inputs)
    last_use = _last_uses(nodes)
    values: dict[fx.Node, Any] = {}
    constants: set[fx.Node] = set()
    calls: list[Any] = []
    loops: list[Any]
    free: dict[Any, list[th.Tensor]] = defaultdict(list)
    released: dict[int, list[th.Tensor]] = defaultdict(list)
    has_writes = {_owner(node.args[0]) for node in nodes if _writes(node)}
    with th.random.fork_rng([]), np.errstate(all="ignore"):
        for index, node in enumerate(nodes[:-1]):
            args, kwargs = map_arg((node.args, node.kwargs), values.__getitem__)
            is_fixed = constants.issuperset(node.all_input_nodes) and not _draws(node) and node not in has_writes
            if node.op == "placeholder":
                values[node] = next(remaining)
            elif node.op == "get_attr":
                values[node] = getattr(graph, node.target)
            elif _writes(node):
                values[node] = args[0]
                loops = loops_of(_name(node), args, kwargs, args[0]) if in_c else []
                calls += loops or [partial(node.target, *args, **kwargs)]
            elif _is_view(node) or is_fixed:
                values[node] = node.target(*args, **kwargs)
                if is_fixed:
                    constants.add(node)
            else:
                found = node.target(*args, **kwargs)
                values[node] = place = _reuse(found, free)
                loops = loops_of(_name(node), args, kwargs, place) if in_c else []
                if loops and isinstance(place, th.Tensor):
                    place.copy_(found)  # later operations are planned on it
                calls += loops or [_quickest_call(node, args, kwargs, place, found)]
                if isinstance(place, th.Tensor):
                    released[last_use[node]].append(place)
            for place in released.pop(index, ()):
                free[_layout(place)].append(place)
    return calls, list(map_arg(nodes[-1].args[0], values.__getitem__))


def _quickest_call(node: fx.Node, args: Any, kwargs: Any, place: Any, expected: Any) -> Call:
    """The first way of writing straight into `place` that gives the expected bits; failing all, a copy."""
    operation: Any = node.target
    if th.Tag.dynamic_output_shape in operation.tags and not _is_lookup(operation, args):
        raise ValueError(f"the size of {operation}'s result depends on the data")
    if not isinstance(place, th.Tensor):
        return lambda: [
            part.copy_(new) for part, new in zip(place, operation(*args, **kwargs), strict=True) if part is not None
        ]
    if not _draws(node):
        for call in _direct_calls(_name(node), args, kwargs, place):
            try:
                call()
            except (TypeError, ValueError, RuntimeError):
                continue
            if th.equal(place, expected):
                return call
    place.copy_(expected)
    return lambda: place.copy_(operation(*args, **kwargs))


def _direct_calls(name: str, args: Any, kwargs: Any, place: th.Tensor) -> Iterator[Call]:
    if name in _ARITHMETIC and isinstance(args[1], int | float) and args[0].dtype == th.float32:
        args = (args[0], args[0].new_tensor(args[1]), *args[2:])  # or it is wrapped anew on every call
    if name == "pow" and isinstance(args[1], int) and args[1] == 2:
        name, args = "square", args[:1]
    if name in _EXACT_IN_NUMPY and place.numel() <= FEW_ELEMENTS and not kwargs:
        with suppress(TypeError):  # NumPy has no bfloat16
            arrays = [x.detach().numpy() if isinstance(x, th.Tensor) else x for x in (*args, place)]
            yield partial(_EXACT_IN_NUMPY[name], *arrays)
    if name == "relu":
        name, args = "clamp_min", (args[0], 0)
    if name in ("clone", "_to_copy"):
        yield partial(place.copy_, args[0])
    for functions in (th, th._C._nn):
        if function := getattr(functions, name, None):
            yield partial(function, *args, **kwargs, out=place)
    if name.endswith("_backward") and (function := getattr(getattr(th.ops.aten, name), "grad_input", None)):
        yield partial(function, *args, **kwargs, grad_input=place)


def _reuse(result: Any, free: dict[Any, list[th.Tensor]]) -> Any:
    """The place that was given up last, since it is likeliest to be in the cache."""
    if not isinstance(result, th.Tensor):
        return result
    return places.pop() if (places := free[_layout(result)]) else th.empty_strided(*_layout(result)[:2], dtype=result.dtype)


def _last_uses(nodes: list[fx.Node]) -> dict[fx.Node, int]:
    """For each node that owns memory, the index of the last node that reads it or a view of it."""
    return {_owner(used): index for index, node in enumerate(nodes) for used in (node, *node.all_input_nodes)}


def _owner(node: Any) -> fx.Node:
    while _is_view(node) or _writes(node):
        node = node.args[0]
    return node


def _name(node: Any) -> str:
    return node.target.overloadpacket.__name__


def _layout(tensor: th.Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.stride(), tensor.dtype


def _is_view(node: fx.Node) -> bool:
    is_alias = getattr(node.target, "is_view", True) or node.target is th.ops.aten._unsafe_view.default  # or a getitem
    return node.op == "call_function" and is_alias


def _is_lookup(operation: Any, args: Any) -> bool:
    return operation is th.ops.aten.index.Tensor and all(index is None or index.dtype == th.long for index in args[1])


def _writes(node: fx.Node) -> bool:
    return hasattr(node.target, "_schema") and node.target._schema.is_mutable


def _draws(node: fx.Node) -> bool:
    return th.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())
