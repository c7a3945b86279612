"""Checks a compiled update against the eager one. Compilers have faults: torch 2.8 gets the slopes of "auto" wrong."""

from collections.abc import Callable
from contextlib import AbstractContextManager

import torch as th

from sb3_ramu.common.networks.optimization import State

InPlaceUpdate = Callable[[State], object]
# Gradients may differ by a share of their size, and by a multiple of what a nudge of the weights does to them.
TOLERANCE = 3e-3
NUDGE = 1e-5
NUDGES = 10


def same_random_numbers(state: State) -> AbstractContextManager[None]:
    """Afterwards, the generators of the state's device are as they were."""
    tensor = next(iter(state.values()))
    return th.random.fork_rng([tensor.device] if tensor.is_cuda else [])


def agrees(candidate: InPlaceUpdate, reference: InPlaceUpdate, state: State) -> bool:
    """Rounding can tip a switch such as CRPO's, so it has a second try with other random numbers."""
    return any(disagreement(candidate, reference, state) <= 1 for _ in range(2))


def disagreement(candidate: InPlaceUpdate, reference: InPlaceUpdate, state: State) -> float:
    """The largest error in any gradient, as a share of what is allowed."""
    nudged = state | {
        name: tensor * (1 + NUDGE * th.randn_like(tensor))
        for name, tensor in state.items()
        if f"{name.removesuffix('_target')}_momentum" in state
    }
    actual = _gradients(candidate, state)
    nearby = _gradients(reference, nudged)
    shares = []
    for name, expected in _gradients(reference, state).items():
        if expected.isfinite().all():
            allowed = (
                TOLERANCE * expected.norm() + NUDGES * (nearby[name] - expected).norm() + 1e-12
            )
            shares.append((actual[name] - expected).norm() / allowed)
    return float(th.stack(shares).max()) if shares else 0.0


def _gradients(step: InPlaceUpdate, state: State) -> State:
    """From rest, Adam's momentum is a multiple of the gradient."""
    copies = {
        name: th.zeros_like(tensor) if name.endswith("_momentum") else tensor.clone()
        for name, tensor in state.items()
    }
    with same_random_numbers(state):
        step(copies)
    return {name: tensor for name, tensor in copies.items() if name.endswith("_momentum")}
