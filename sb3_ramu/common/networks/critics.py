"""The critics' networks, and what their outputs mean.

Outputs are shaped (heads, critics per head, ...). Head 0 is reward, and head 1 + k is constraint k.
"""

from dataclasses import dataclass

import torch as th

from sb3_ramu.common.networks.mlp import MLP


@dataclass(frozen=True)
class Critics:
    """Stacked critics, with weights shaped (heads, critics per head, size).

    :param discrete: There is one output per action, and an action is a row of probabilities, such as a one-hot one.
        The values of several groups of actions add up.
    """

    mlp: MLP
    discrete: bool = False

    def __call__(
        self,
        weights: th.Tensor,
        states: th.Tensor,
        actions: th.Tensor,
        bfloat16: bool = False,
        anchor_actions: th.Tensor | None = None,
    ) -> th.Tensor:
        """Every critic's unscaled output, shaped (heads, critics per head, *actions.shape[:-1]).

        :param anchor_actions: One action per state that all of `actions` lie close to; see `MLP.__call__`.
        """
        if self.discrete:
            return (self.of_every_action(weights, states) * actions).sum(-1)
        rows = self._rows(states, actions)
        anchor = None if anchor_actions is None else self._rows(states, anchor_actions)
        outputs = self.mlp(self.mlp.unpack(weights.flatten(0, 1)), rows, bfloat16, anchor)
        return outputs.reshape(*weights.shape[:2], *actions.shape[:-1])

    def of_every_action(self, weights: th.Tensor, states: th.Tensor) -> th.Tensor:
        """For discrete actions: outputs shaped (heads, critics per head, states, actions)."""
        outputs = self.mlp(self.mlp.unpack(weights.flatten(0, 1)), self._padded(states, 0))
        return outputs.unflatten(0, weights.shape[:2])

    def _padded(self, states: th.Tensor, n_actions: int) -> th.Tensor:
        """Critics that can be told the point of the uncertainty, and are not, take its centre."""
        missing = self.mlp.n_inputs - states.shape[-1] - n_actions
        return th.nn.functional.pad(states, (0, missing)) if missing else states

    def _rows(self, states: th.Tensor, actions: th.Tensor) -> th.Tensor:
        states = self._padded(states, actions.shape[-1])
        return th.cat(
            [states.expand(*actions.shape[:-1], -1), actions.clamp(-1, 1)], dim=-1
        ).flatten(0, -2)


def per_head(values: th.Tensor, like: th.Tensor) -> th.Tensor:
    """One value for each head, shaped to broadcast."""
    return values.reshape(-1, *[1] * (like.dim() - 1))
