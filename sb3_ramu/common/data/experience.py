"""Follows collected data: it feeds the normaliser, and keeps the episodes that the budget is measured against."""

from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.common.data.normalizer import Normalizer

# Recent episodes are the fewest that reach both counts.
RECENT_EPISODES = 10
RECENT_STEPS = 2000
MAX_CURVE_POINTS = 1000
MAX_PENDING_STEPS = 1000


class Episode(NamedTuple):
    length: int
    terminated: bool
    totals: np.ndarray  # the reward, then each cost
    cost_values: np.ndarray | None = None  # see `summed_values`. A log's episodes have none


class Experience:
    """Follows every environment's transitions and episodes."""

    def __init__(self, normalizer: Normalizer) -> None:
        self._normalizer = normalizer
        self.recent: list[Episode] = []
        # The totals of the last episodes before the first update.
        self.untrained: list[np.ndarray] = []
        self.curve: list[np.ndarray] = []  # timesteps, episodes, then the sums of their totals
        self._episodes_per_point = 1
        self._pending: list[tuple[np.ndarray, np.ndarray]] = []
        self._pending_returns: list[np.ndarray] = []
        self._running: dict[int, list[np.ndarray]] = {}
        # How many steps of each running episode the returns' scale has had.
        self._scaled: dict[int, int] = {}
        self._may_have_moved = False

    def is_empty(self) -> bool:
        return not self._normalizer.observations.table[0].any() and not self._pending

    def add_transitions(self, observations: np.ndarray, next_observations: np.ndarray) -> None:
        self._pending.append((observations, next_observations))
        if len(self._pending) >= MAX_PENDING_STEPS:
            self.absorb_pending()

    def absorb_pending(self) -> None:
        """Bring the normaliser up to date."""
        if self._pending:
            observations, next_observations = (
                np.concatenate(rows) for rows in zip(*self._pending, strict=True)
            )
            self._normalizer.observations.add(observations)
            self._normalizer.changes.add(next_observations - observations)
            self._normalizer.rests.add(next_observations - observations)
            self._normalizer.extent.add(next_observations)
            self._normalizer.extent.add(observations)
        for returns in self._pending_returns:
            self._normalizer.returns.add(returns)
        self._pending = []
        self._pending_returns = []

    def absorb_running(self, gamma: float) -> None:
        """Let the scale of returns follow episodes that have not ended, where it would otherwise have nothing to go by."""
        for index, steps in self._running.items():
            waiting = len(steps) - self._scaled.get(index, 0)
            if waiting >= (RECENT_STEPS if self.recent else 1 / (1 - gamma)):
                self._pending_returns.append(
                    discounted_to_go(np.array(steps[-waiting:], dtype=np.float64), gamma)
                )
                self._scaled[index] = len(steps)

    def add_signals(self, env_index: int, signals: np.ndarray) -> int:
        """Record one step's reward and costs. Returns the length of that environment's episode so far."""
        steps = self._running.setdefault(env_index, [])
        steps.append(signals)
        return len(steps)

    def finish_episode(
        self, env_index: int, terminated: bool, gamma: float, timesteps: int
    ) -> Episode:
        steps = np.array(self._running.pop(env_index), dtype=np.float64)
        to_go = discounted_to_go(steps, gamma)
        n_scaled = min(self._scaled.pop(env_index, 0), len(steps) - 1)
        self._pending_returns.append(to_go[n_scaled:])
        episode = Episode(
            len(steps), terminated, steps.sum(0), summed_values(steps[:, 1:], terminated, gamma)
        )
        # Episodes under another time limit say nothing of this env.
        if self._may_have_moved and not terminated:
            self.recent = [
                other for other in self.recent if other.terminated or other.length == episode.length
            ]
            self._may_have_moved = False
        self._remember(episode)
        self._extend_curve(np.array([timesteps, 1, *episode.totals]))
        return episode

    def study(
        self,
        signals: np.ndarray,
        dones: np.ndarray,
        terminated: np.ndarray,
        gamma: float,
        length: int | None,
    ) -> None:
        """Take scales and episode lengths from one env's steps that the policy did not make. They stay off its curve."""
        ends = episode_ends(dones, length)
        signals = signals.astype(np.float64)
        if len(ends):
            self._normalizer.returns.add(
                discounted_to_go(signals[: ends[-1]], gamma, dones[: ends[-1]])
            )
        for start, end in list(zip([0, *ends], ends, strict=False))[-RECENT_STEPS:]:
            self._remember(
                Episode(int(end - start), bool(terminated[end - 1]), signals[start:end].sum(0))
            )

    def _remember(self, episode: Episode) -> None:
        self.recent.append(episode)
        n_steps = sum(recent.length for recent in self.recent)
        while (
            len(self.recent) > RECENT_EPISODES and n_steps - self.recent[0].length >= RECENT_STEPS
        ):
            n_steps -= self.recent.pop(0).length

    def abandon_episodes(self) -> None:
        """Forget unfinished episodes, because the environments are about to be reset."""
        self._running = {}
        self._scaled = {}
        self._may_have_moved = bool(self.curve)

    def longest_running(self) -> int:
        return max(map(len, self._running.values()), default=0)

    def longest_recent(self) -> int:
        return max([self.longest_running(), *(episode.length for episode in self.recent)])

    def recent_costs(self) -> np.ndarray:
        return np.mean([episode.totals[1:] for episode in self.recent], axis=0)

    def _extend_curve(self, point: np.ndarray) -> None:
        if self.curve and self.curve[-1][1] < self._episodes_per_point:
            point = _merge(self.curve.pop(), point)
        elif len(self.curve) == MAX_CURVE_POINTS:  # halve the resolution, so that memory stays flat
            self.curve = [
                _merge(*pair) for pair in zip(self.curve[::2], self.curve[1::2], strict=True)
            ]
            self._episodes_per_point *= 2
        self.curve.append(point)

    def get_state(self) -> dict[str, Any]:
        """Plain containers and arrays only, so that saved models do not depend on these classes."""
        state = {name: value for name, value in vars(self).items() if name != "_normalizer"}
        return state | {"recent": [tuple(episode) for episode in self.recent]}

    def set_state(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.recent = [Episode(*episode) for episode in self.recent]


def summed_values(costs: np.ndarray, terminated: bool, gamma: float) -> np.ndarray:
    """The discounted cost to come, summed over an episode's states, as a critic would learn it.

    A time limit bootstraps, so beyond it the cost is taken to go on as it did at the end.
    """
    length = len(costs)
    # What a step's cost counts for, in the states up to it.
    weights = (1 - gamma ** np.arange(1, length + 1)) / (1 - gamma)
    if terminated:
        return weights @ costs
    n_last = max(round(min(1 / (1 - gamma), length / 2)), 1)
    value_at_end = costs[-n_last:].mean(0) / (1 - gamma)
    return weights @ costs + gamma * weights[-1] * value_at_end


def episode_ends(dones: np.ndarray, length: int | None) -> np.ndarray:
    """One past the last step of each whole episode, or of each piece of `length` steps."""
    ends = np.flatnonzero(dones) + 1
    runs = zip([0, *ends], [*ends, len(dones)], strict=True)
    if length:
        pieces = [end for start, stop in runs for end in range(start + length, stop + 1, length)]
    else:
        pieces = []
    return np.union1d(ends, pieces).astype(int)


def _merge(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.concatenate([later[:1], earlier[1:] + later[1:]])


def discounted_to_go(
    steps: np.ndarray, gamma: float, dones: np.ndarray | None = None
) -> np.ndarray:
    """Each step's discounted sum of itself and what follows in its episode, by doubling the span summed."""
    to_go = steps.copy()
    span = 1
    episode = np.zeros(len(steps)) if dones is None else np.cumsum(dones) - dones
    while True:
        in_one_episode = episode[span:] == episode[:-span]
        if not in_one_episode.any():
            return to_go
        to_go[:-span] += gamma**span * to_go[span:] * in_one_episode[:, None]
        span *= 2
