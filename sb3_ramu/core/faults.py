"""Actuator faults that persist: a gain shared by all actions, and an offset for each.

RAMU stretches each step's change of state, which is nothing at a steady state. A wrong parameter still pushes there, as a
wrong action would. A fault is a row of numbers in [-1, 1], the gain's first; `size` says how far they reach.
"""

from sb3_ramu.core.primitives import Array, clamp


def with_fault(actions: Array, faults: Array, size: Array) -> Array:
    offsets = faults[..., 1:] * actions.shape[-1] ** -0.5  # together, as long as one action's
    return clamp(actions + size * (actions * faults[..., :1] + offsets), -1, 1)
