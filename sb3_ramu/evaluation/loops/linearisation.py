"""A linear model of the closed loop, from a load on the actuators to the controller's answer.

The loop is measured while it is closed, so the plant may be unstable, and the controller may be anything.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sb3_ramu.evaluation.loops.twins import Difference, Probe, Twins

# Of the test signal, as shares of the range. A small one keeps a curved plant linear, and only a large one gets past a
# coarse sensor or a sticky valve.
AMPLITUDES = (0.01, 0.04, 0.16)
GOOD_MISFIT = 0.03
FAIR_MISFIT = 0.15  # it does, if a larger amplitude is no better
MOST_MISFIT = 0.7  # for margins to mean something
CLEARLY_BETTER = 0.7  # times the misfit of a smaller amplitude
MOST_TEST_STEPS = 40_000
LEAST_TESTS = 4
HELD_BACK_EVERY = 4  # tests
LONGEST_HOLD_SHARE = 1 / 8  # of a window
ORDERS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
MOST_REGRESSORS = 512
ROWS_PER_REGRESSOR = 2  # at least
RIDGE = 1e-13
# A mode that grows by less than this in a step is an integrator that the loop does not reach.
LEAST_GROWTH = 1e-5


@dataclass(frozen=True)
class Linearisation:
    """Each command is a weighted sum of the earlier commands and loads.

    :param weights: Shaped (lags, commands and then loads, commands).
    :param misfit: The error of its free runs, as a share of the response.
    :param amplitude: Of the test signal.
    :param swings: The root mean square of each reading's response to that.
    """

    weights: np.ndarray
    misfit: float
    amplitude: float
    swings: np.ndarray

    @property
    def is_stable(self) -> bool:
        n_actuators = self.weights.shape[2]
        companion = np.eye(len(self.weights) * n_actuators, k=n_actuators)
        companion[:, :n_actuators] = self.weights[:, :n_actuators].reshape(-1, n_actuators)
        return bool(np.abs(np.linalg.eigvals(companion)).max() < 1 + LEAST_GROWTH)

    def complementary_sensitivity(self, frequencies: np.ndarray) -> np.ndarray:
        """T = L / (1 + L) at the actuators, shaped (frequencies, commands, loads). Frequencies are in radians a step."""
        n_actuators = self.weights.shape[2]
        delays = np.exp(-1j * np.outer(frequencies, 1 + np.arange(len(self.weights))))
        of_commands, of_loads = np.split(np.tensordot(delays, self.weights, 1).mT, 2, axis=2)
        return -np.linalg.solve(np.eye(n_actuators) - of_commands, of_loads)


def linearise(
    twins: Twins, random: np.random.Generator, nominal: Linearisation | None
) -> Linearisation | None:
    """With the smallest test signal that gives a clear answer. It is None if the controller answers none.

    :param nominal: Of the nominal plant. Its test signal is kept if that does about as well here, which spares runs.
    """
    tested = cache(lambda amplitude: _tested(twins, amplitude, random))
    if nominal is not None:
        alike = tested(nominal.amplitude)
        if alike is not None and CLEARLY_BETTER * alike.misfit < max(nominal.misfit, GOOD_MISFIT):
            return alike
    best = None
    for latest in filter(None, map(tested, AMPLITUDES)):
        if best is None or latest.misfit < CLEARLY_BETTER * best.misfit:
            best = latest
        is_curved = best.misfit < min(latest.misfit, MOST_MISFIT)  # so a larger one is worse still
        if is_curved or best.misfit < (GOOD_MISFIT if best is latest else FAIR_MISFIT):
            break
    return best


def _tested(twins: Twins, amplitude: float, random: np.random.Generator) -> Linearisation | None:
    tests = twins.differences(_test_signals(twins, amplitude, random))
    tests = [test for test in tests if len(test.commands)]
    if len(tests) < LEAST_TESTS or not any(test.commands[test.is_free].any() for test in tests):
        return None
    return _fit(tests, amplitude)


def _test_signals(twins: Twins, amplitude: float, random: np.random.Generator) -> list[Probe]:
    """Random steps up and down. The time for which they are held differs from test to test, to cover all frequencies."""
    longest = max(map(len, twins.windows))
    n_tests = 2 * (1 + twins.n_actuators) * (1 + len(twins.usual))
    n_tests = max(min(n_tests, MOST_TEST_STEPS // longest), LEAST_TESTS)
    probes = []
    for number, hold in enumerate(np.geomspace(2, max(LONGEST_HOLD_SHARE * longest, 2), n_tests)):
        episode = number % len(twins.usual)
        flips = random.random((len(twins.windows[episode]), twins.n_actuators)) < 1 / hold
        signs = (-1.0) ** (flips.cumsum(0) + random.integers(2, size=twins.n_actuators))
        probes.append(Probe(episode, amplitude * signs, {}))
    return probes


def _fit(tests: list[Difference], amplitude: float) -> Linearisation:
    """Least squares, of the order that best predicts the tests that are held back."""
    width = 2 * tests[0].commands.shape[1]
    n_rows = sum(len(test.commands) for test in tests)
    longest = max(len(test.commands) for test in tests)
    most_order = min(longest // 2, min(MOST_REGRESSORS, n_rows // ROWS_PER_REGRESSOR) // width)
    orders = [order for order in ORDERS if order <= max(most_order, 1)]
    held_back = _Rows.of(tests[1::HELD_BACK_EVERY], orders[-1])
    others = [test for number, test in enumerate(tests) if number % HELD_BACK_EVERY != 1]
    fitted = _Rows.of(others, orders[-1])
    order = min(orders, key=lambda order: held_back.error(fitted.solve(order * width)))
    both = replace(fitted, products=fitted.products + held_back.products)
    weights = both.solve(order * width).reshape(order, width, -1)
    readings = np.concatenate([test.readings for test in tests])
    return Linearisation(
        weights=weights,
        misfit=_misfit(weights, tests),
        amplitude=amplitude,
        swings=np.sqrt((readings**2).mean(0)),
    )


@dataclass(frozen=True)
class _Rows:
    """For each actuator, the sums of products of its command and the regressors, over the steps in which it is free."""

    products: np.ndarray

    @classmethod
    def of(cls, tests: Sequence[Difference], order: int) -> "_Rows":
        regressors = np.concatenate([_lagged(test, order) for test in tests])
        commands = np.concatenate([test.commands for test in tests])
        is_free = np.concatenate([test.is_free for test in tests])
        products = []
        for command, is_counted in zip(commands.T, is_free.T, strict=True):
            rows = np.column_stack([command, regressors])[is_counted]
            products.append(rows.T @ rows)
        return cls(np.array(products))

    def solve(self, n_regressors: int) -> np.ndarray:
        used = slice(1, 1 + n_regressors)
        squares = self.products[:, used, used]
        ridge = (RIDGE * squares.max() + 1e-300) * np.eye(n_regressors)
        return np.linalg.solve(squares + ridge, self.products[:, used, :1])[..., 0].T

    def error(self, weights: np.ndarray) -> float:
        """The sum of the logarithms of the actuators' squared errors."""
        signed = np.vstack([-np.ones(weights.shape[1]), weights])
        used = slice(len(signed))
        squares = np.einsum("ia,aij,ja->a", signed, self.products[:, used, used], signed)
        return float(np.log(np.abs(squares) + 1e-300).sum())


def _lagged(test: Difference, order: int) -> np.ndarray:
    """The latest step comes first. Before a test the twins are alike, so every step has a whole past."""
    signals = np.pad(np.hstack([test.commands, test.loads]), ((order, 0), (0, 0)))
    windows = sliding_window_view(signals[:-1], order, axis=0)
    return windows[..., ::-1].mT.reshape(len(test.commands), -1)


def _misfit(weights: np.ndarray, tests: list[Difference]) -> float:
    order, _, n_actuators = weights.shape
    n_steps = max(len(test.commands) for test in tests)

    def stacked(arrays: list[np.ndarray]) -> np.ndarray:
        return np.stack([np.pad(rows, ((0, n_steps - len(rows)), (0, 0))) for rows in arrays], 1)

    commands = stacked([test.commands for test in tests])
    is_free = stacked([test.is_free for test in tests])
    signals = np.zeros((order + n_steps, len(tests), 2 * n_actuators))
    signals[order:, :, n_actuators:] = stacked([test.loads for test in tests])
    oldest_first = weights[::-1]
    for step in range(n_steps):
        predicted = (signals[step : step + order] @ oldest_first).sum(0).clip(-1, 1)
        signals[order + step, :, :n_actuators] = np.where(is_free[step], predicted, commands[step])
    errors = signals[order:, :, :n_actuators] - commands
    return float(np.linalg.norm(errors[is_free]) / np.linalg.norm(commands[is_free]))
