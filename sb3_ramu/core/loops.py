"""Writes a replay's small operations as C loops. A narrow update spends its time calling torch, and not on arithmetic.

These build far sooner than Inductor's, since they include no torch and fuse nothing. Any other operation stays torch's.
"""

import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from itertools import groupby
from typing import Any, NamedTuple

import torch as th

from sb3_ramu.utils.compiler import load_c

Call = Callable[[], object]
_TYPES = {th.float32: "float", th.bool: "unsigned char"}
# Sums may be reordered, so that they run in vectors. NaN and infinity keep their meaning.
_OPTIONS = "-O3 -march=native -fassociative-math -fno-signed-zeros -fno-trapping-math -fno-math-errno"


class Loop(NamedTuple):
    """A statement for every element, with its operands broadcast. It writes the first, and the others may be numbers."""

    statement: str
    operands: tuple[Any, ...]


def loops_of(name: str, args: Any, kwargs: Any, place: Any) -> list[Loop]:
    """The loops that write the result of an ATen operation into `place`, or none if it has no translation."""
    if kwargs.keys() - {"dtype", "layout", "device", "pin_memory", "memory_format"}:
        return []
    found = [Loop(statement, tuple(operands)) for statement, *operands in _statements(name, args, place)]
    return found if all(_fits(operand) for loop in found for operand in loop.operands) else []


def _fits(operand: Any) -> bool:
    if isinstance(operand, th.Tensor):
        return operand.dtype in _TYPES and operand.numel() > 0
    return isinstance(operand, int | float) and math.isfinite(operand)


# By name and number of arguments.
_FORMULAS = {
    **{(name, 2): f"{{1}} {sign} {{2}}" for name, sign in {"add": "+", "sub": "-", "mul": "*", "div": "/"}.items()},
    **{(name, 2): f"{{1}} {sign} {{2}}" for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items()},
    **{(name, 1): f"{name}f({{1}})" for name in ("sqrt", "exp", "log")},
    **{(name, 1): "{1}" for name in ("clone", "lift_fresh_copy")},
    ("neg", 1): "-{1}",
    ("abs", 1): "fabsf({1})",
    ("relu", 1): "{1} < 0 ? 0 : {1}",
    ("sigmoid", 1): "1 / (1 + expf(-{1}))",
    ("softplus", 1): "{1} > 20 ? {1} : log1pf(expf({1}))",
    ("sgn", 1): "({1} > 0) - ({1} < 0)",
    ("reciprocal", 1): "1 / {1}",
    ("rsub", 2): "{2} - {1}",
    ("pow", 2): "{2} == 2 ? {1} * {1} : {2} == 1 ? {1} : powf({1}, {2})",
    ("bitwise_and", 2): "{1} && {2}",
    ("bitwise_or", 2): "{1} || {2}",
    ("logical_and_", 2): "{1} && {2}",
    ("copy_", 2): "{2}",
    ("clamp", 2): "{1} < {2} ? {2} : {1}",
    ("clamp", 3): "{1} < {2} ? {2} : {1} > {3} ? {3} : {1}",
    ("lerp", 3): "{1} + {3} * ({2} - {1})",
    ("where", 3): "{1} ? {2} : {3}",
    ("threshold_backward", 3): "{2} <= {3} ? 0 : {1}",
}


def _statements(name: str, args: Any, place: Any) -> Iterator[tuple[Any, ...]]:
    if formula := _FORMULAS.get((name, len(args))):
        yield f"{{0}} = {formula}", place, *args
    elif name in ("ones_like", "zeros_like", "new_zeros"):
        yield "{0} = {1}", place, name == "ones_like"
    elif name == "repeat" and len(args[1]) == args[0].dim():
        tiles = place.view([size for pair in zip(args[1], args[0].shape, strict=True) for size in pair])
        yield "{0} = {1}", tiles, args[0][(None, slice(None)) * args[0].dim()]
    elif name == "constant_pad_nd" and len(args[1]) == 2 and min(args[1]) >= 0:
        yield "{0} = {1}", place, args[2] if len(args) > 2 else 0
        yield "{0} = {1}", place.narrow(-1, args[1][0], args[0].shape[-1]), args[0]
    elif name in ("sum", "mean"):
        (rows, *rest), share = args, place.numel() / max(args[0].numel(), 1) if name == "mean" else 1
        summed = {dim % max(rows.dim(), 1) for dim in (rest and rest[0]) or range(rows.dim())}
        yield from _sum(place.view([1 if dim in summed else size for dim, size in enumerate(rows.shape)]), share, "{1}", rows)
    elif name in ("cat", "stack"):
        parts, dim = args[0], args[1] if len(args) > 1 else 0
        if all(part.numel() for part in parts):
            pieces = place.unbind(dim) if name == "stack" else place.split([part.shape[dim] for part in parts], dim)
            yield from (("{0} = {1}", piece, part) for piece, part in zip(pieces, parts, strict=True))
    elif name in ("slice_backward", "select_backward"):
        yield "{0} = 0", place
        yield "{0} = {1}", getattr(th.ops.aten, name.removesuffix("_backward"))(place, *args[2:]), args[0]
    elif name == "native_layer_norm" and len(args[1]) == 1 and args[2] is args[3] is None:
        (rows, (width,), _, _, eps), (normal, mean, scale) = args, place
        yield from _sum(mean, 1 / width, "{1}", rows)
        yield from _sum(scale, 1 / width, "({1} - {2}) * ({1} - {2})", rows, mean)
        yield "{0} = 1 / sqrtf({0} + {1})", scale, eps
        yield "{0} = ({1} - {2}) * {3}", normal, rows, mean, scale
    elif name == "native_layer_norm_backward" and len(args[2]) == 1 and args[5] is args[6] is None:
        slopes, rows, (width,), mean, scale = args[:5]
        along, across, normal = th.empty_like(mean), th.empty_like(mean), "({2} - {3}) * {4}"
        yield from _sum(along, 1 / width, "{1}", slopes)
        yield from _sum(across, 1 / width, f"{{1}} * {normal}", slopes, rows, mean, scale)
        yield f"{{0}} = {{4}} * ({{1}} - {{5}} - {{6}} * {normal})", place[0], slopes, rows, mean, scale, along, across


def _sum(total: th.Tensor, share: float, term: str, *operands: th.Tensor) -> Iterator[tuple[Any, ...]]:
    """Over the dimensions in which `total` has one element."""
    yield "{0} = 0", total
    yield f"{{0}} += {term}", total, *operands
    if share != 1:
        yield "{0} *= {1}", total, share


def linked(steps: Sequence[Any]) -> list[Call]:
    """Calls and loops, with each run of loops as one call. Such a call holds only addresses, so keep `steps` alive."""
    runs = [list(run) for _, run in groupby(steps, lambda step: isinstance(step, Loop))]
    names: dict[str, str] = {}  # by the function's text, which many loops share
    entries, tables = [], {}
    for number, run in enumerate(runs):
        if isinstance(run[0], Loop):
            lines, addresses = [], list[int]()
            for text, tensors in map(_function, run):
                arguments = ", ".join(f"p[{len(addresses) + index}]" for index in range(len(tensors)))
                lines.append(f"{names.setdefault(text, f'loop{len(names)}')}({arguments});")
                addresses += [tensor.data_ptr() for tensor in tensors]
            entries.append(f"void run{number}(void **p) {{ {' '.join(lines)} }}")
            tables[number] = (ctypes.c_void_p * len(addresses))(*addresses)
    functions = (f"static __attribute__((noinline)) void {name}{text}" for text, name in names.items())
    source = "\n".join(["#include <math.h>", *functions, *entries])
    for number, table in tables.items():
        runs[number] = [partial(_library(source)[f"run{number}"], table)]
    return [call for run in runs for call in run]


@lru_cache(maxsize=16)
def _library(source: str) -> ctypes.CDLL:
    return load_c(source, *_OPTIONS.split())


def _function(loop: Loop) -> tuple[str, list[th.Tensor]]:
    """The C after the function's name, and the tensors that it takes. One that is both read and written is taken once."""
    tensors = {id(operand): operand for operand in loop.operands if isinstance(operand, th.Tensor)}
    dimensions = _dimensions(th.broadcast_tensors(*tensors.values()))
    elements = {
        key: f"x{number}[{' + '.join(f'i{dim} * {strides[number]}' for dim, (_, strides) in enumerate(dimensions)) or 0}]"
        for number, key in enumerate(tensors)
    }
    operands = [elements.get(id(operand)) or f"((float){float(operand).hex()})" for operand in loop.operands]
    parameters = ", ".join(f"{_TYPES[tensor.dtype]} *restrict x{number}" for number, tensor in enumerate(tensors.values()))
    loops = "".join(f"for (long i{dim} = 0; i{dim} < {size}; i{dim}++) " for dim, (size, _) in enumerate(dimensions))
    return f"({parameters}) {{ {loops}{loop.statement.format(*operands)}; }}", list(tensors.values())


def _dimensions(tensors: tuple[th.Tensor, ...]) -> list[tuple[int, tuple[int, ...]]]:
    """The size and each tensor's stride, outermost first, with neighbours merged where memory runs on."""
    each = zip(tensors[0].shape, zip(*(tensor.stride() for tensor in tensors), strict=True), strict=True)
    merged: list[tuple[int, tuple[int, ...]]] = []
    for size, strides in sorted((one for one in each if one[0] != 1), key=lambda one: -sum(one[1])):
        runs_on = merged and merged[-1][1] == tuple(size * stride for stride in strides)
        merged.append((size * merged.pop()[0] if runs_on else size, strides))
    return merged
