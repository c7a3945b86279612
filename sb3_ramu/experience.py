"""Running statistics of collected data: what standardises the networks and what the budget is measured against."""

from typing import Any, NamedTuple

import numpy as np

# Recent episodes are the fewest that reach both counts.
RECENT_EPISODES = 10
RECENT_STEPS = 2000
MAX_CURVE_POINTS = 1000
MAX_PENDING_STEPS = 1000


class Episode(NamedTuple):
    length: int
    terminated: bool
    totals: np.ndarray  # the reward, then each cost


class Moments:
    """A running mean and variance, in float64. Unlike SB3's, it has no prior, which would swamp features of size 1e-4."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self.variance = 0, np.zeros(size), np.zeros(size)

    def add(self, rows: np.ndarray) -> None:
        share = len(rows) / (self.count + len(rows))
        shift = rows.mean(0, dtype=np.float64) - self.mean
        self.variance = (1 - share) * (self.variance + share * shift**2) + share * rows.var(0, dtype=np.float64)
        self.mean = self.mean + share * shift
        self.count += len(rows)

    def feature_std(self) -> np.ndarray:
        """The standard deviation, or 1 for a feature that is constant to float32's precision."""
        std = np.sqrt(self.variance)
        return np.where(std > np.maximum(1e-9, 2e-7 * np.abs(self.mean)), std, 1.0)

    def value_scale(self) -> np.ndarray:
        """The standard deviation, floored at 1% of the mean's size; 1 if only zeros were seen."""
        scale = np.maximum(np.sqrt(self.variance), 0.01 * np.abs(self.mean))
        return np.where(scale > 1e-20, scale, 1.0)


class Experience:
    """Follows every environment's transitions and episodes.

    :param n_signals: The reward plus the number of costs that are recorded.
    """

    def __init__(self, n_features: int, n_signals: int) -> None:
        self.observations, self.changes, self.returns = Moments(n_features), Moments(n_features), Moments(n_signals)
        self.recent: list[Episode] = []
        self.curve: list[np.ndarray] = []  # timesteps, episodes, then the sums of their totals
        self._episodes_per_point = 1
        self._pending: list[tuple[np.ndarray, np.ndarray]] = []
        self._running: dict[int, list[np.ndarray]] = {}

    def is_empty(self) -> bool:
        return self.observations.count == 0 and not self._pending

    def add_transitions(self, observations: np.ndarray, next_observations: np.ndarray) -> None:
        self._pending.append((observations, next_observations))
        if len(self._pending) >= MAX_PENDING_STEPS:
            self.absorb_pending()

    def absorb_pending(self) -> None:
        """Bring the observation statistics up to date."""
        if self._pending:
            observations, next_observations = (np.concatenate(rows) for rows in zip(*self._pending, strict=True))
            self.observations.add(observations)
            self.changes.add(next_observations - observations)
            self._pending = []

    def add_signals(self, env_index: int, signals: np.ndarray) -> int:
        """Record one step's reward and costs. Returns the length of that environment's episode so far."""
        steps = self._running.setdefault(env_index, [])
        steps.append(signals)
        return len(steps)

    def finish_episode(self, env_index: int, terminated: bool, gamma: float, timesteps: int) -> Episode:
        steps = np.array(self._running.pop(env_index), dtype=np.float64)
        self.returns.add(_discounted_to_go(steps, gamma))
        episode = Episode(len(steps), terminated, steps.sum(0))
        self.recent.append(episode)
        n_steps = sum(recent.length for recent in self.recent)
        while len(self.recent) > RECENT_EPISODES and n_steps - self.recent[0].length >= RECENT_STEPS:
            n_steps -= self.recent.pop(0).length
        self._extend_curve(np.array([timesteps, 1, *episode.totals]))
        return episode

    def abandon_episodes(self) -> None:
        """Forget unfinished episodes, because the environments are about to be reset."""
        self._running = {}

    def longest_running(self) -> int:
        return max(map(len, self._running.values()), default=0)

    def recent_costs(self) -> np.ndarray:
        return np.mean([episode.totals[1:] for episode in self.recent], axis=0)

    def _extend_curve(self, point: np.ndarray) -> None:
        if self.curve and self.curve[-1][1] < self._episodes_per_point:
            point = _merge(self.curve.pop(), point)
        elif len(self.curve) == MAX_CURVE_POINTS:  # halve the resolution, so that memory stays flat
            self.curve = [_merge(*pair) for pair in zip(self.curve[::2], self.curve[1::2], strict=True)]
            self._episodes_per_point *= 2
        self.curve.append(point)

    def get_state(self) -> dict[str, Any]:
        """Plain containers and arrays only, so that saved models do not depend on these classes."""
        moments = {name: dict(vars(getattr(self, name))) for name in ("observations", "changes", "returns")}
        return vars(self) | moments | {"recent": [tuple(episode) for episode in self.recent]}

    def set_state(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            if isinstance(getattr(self, name), Moments):
                vars(getattr(self, name)).update(value)
            else:
                setattr(self, name, value)
        self.recent = [Episode(*episode) for episode in self.recent]


def _merge(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return np.concatenate([later[:1], earlier[1:] + later[1:]])


def _discounted_to_go(steps: np.ndarray, gamma: float) -> np.ndarray:
    """Each step's discounted sum of itself and what follows, by doubling the span summed."""
    to_go, span = steps.copy(), 1
    while span < len(steps):
        to_go[:-span] += gamma**span * to_go[span:]
        span *= 2
    return to_go
