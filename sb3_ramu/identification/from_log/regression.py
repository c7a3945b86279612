"""Least squares on any choice of terms, with any part of the log held back, from sums of products that are made once."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from sb3_ramu.identification.from_log.record import Record
from sb3_ramu.identification.from_log.terms import Structure, Terms

N_FOLDS = 5
N_BLOCKS = 30  # of consecutive steps
LEAST_HELD_BACK = 300  # consecutive steps, where the log has them
MOST_VALUES = 100_000_000  # of terms at steps. A longer log gives evenly spaced stretches
N_STRETCHES = 120
RIDGE = 1e-9  # for each step
OUTLIER = 5  # root-mean-square errors
SIGNIFICANT = 30  # twice the gain in log-likelihood
CHUNK_ROWS = 5000


@dataclass(frozen=True)
class Regression:
    """
    :param rows: The steps of the log that it has.
    :param values: See `Terms.values`.
    :param products: Of the values, summed over each fold: of all steps, and of those that are no outliers.
    """

    terms: Terms
    rows: np.ndarray
    values: np.ndarray
    is_outlier: np.ndarray
    products: np.ndarray

    @classmethod
    def of(cls, terms: Terms, most_values: int = MOST_VALUES) -> "Regression":
        rows = _sampled_rows(terms.record, most_values // terms.size)
        values = terms.values(rows)
        everything = np.ones(len(rows), bool)
        products = _products_by_fold(values, everything)
        plain = cls(terms, rows, values, ~everything, products[None])
        errors = np.abs(plain.errors(plain.weights(Structure(min(4, terms.orders[-1])))))
        # A coarse sensor's ticks are rare and large, and they are all that it has to tell.
        limits = np.maximum(OUTLIER * np.sqrt((errors**2).mean(0)), 2 * terms.signals.quanta)
        is_outlier = (errors > limits).any(1)
        usual = products - _products_by_fold(values, is_outlier)
        return replace(plain, is_outlier=is_outlier, products=np.array([products, usual]))

    @property
    def folds(self) -> np.ndarray:
        return _folds(len(self.rows))

    def weights(self, structure: Structure, held_back: int | None = None) -> np.ndarray:
        """Shaped (terms, modelled readings), with zeros for the terms that the structure leaves out."""
        products = self._products(structure, held_back)
        weights = np.zeros((self.terms.size, len(self.terms.signals.modelled)))
        for reading, dead_times in enumerate(self.terms.dead_times.T):
            chosen = self.terms.chosen(structure, reading, dead_times)
            weights[chosen, reading] = self._solve(products, chosen, reading)
        return weights

    def errors(self, weights: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of one step ahead. `rows` count within this regression's."""
        signed = np.vstack([-weights, np.eye(weights.shape[1])])
        used = np.flatnonzero(signed.any(1))
        values = self.values[rows]
        chunks = np.array_split(values, len(values) // CHUNK_ROWS + 1)
        return np.concatenate([chunk[:, used] @ signed[used] for chunk in chunks])

    def held_back_errors(self, structure: Structure) -> np.ndarray:
        errors = np.zeros((len(self.rows), len(self.terms.signals.modelled)), np.float32)
        for fold in range(N_FOLDS):
            rows = np.flatnonzero(self.folds == fold)
            errors[rows] = self.errors(self.weights(structure, held_back=fold), rows)
        return errors

    def dead_times(self) -> np.ndarray:
        """For each actuator and reading, the delay at which it explains most, if that is clearly more than at 0."""
        terms = self.terms
        structure = Structure(min(2, terms.orders[-1]), has_dead_times=True, is_robust=True)
        products = self._products(structure, None)
        dead_times = np.zeros_like(terms.dead_times)
        for reading, delays in enumerate(dead_times.T):
            for actuator in [*range(len(delays))] * min(len(delays), 2):
                squares = []
                for delays[actuator] in range(terms.most_dead_time + 1):
                    chosen = terms.chosen(structure, reading, delays)
                    target = terms.size + reading
                    explained = products[chosen, target] @ self._solve(products, chosen, reading)
                    squares.append(max(products[target, target] - explained, 1e-30))
                is_clear = len(self.rows) * np.log(squares[0] / min(squares)) > SIGNIFICANT
                delays[actuator] = np.argmin(squares) * is_clear
        return dead_times

    def draws(self, structure: Structure, count: int, random: np.random.Generator) -> np.ndarray:
        """Weights that the log allows, shaped (draws, terms, modelled readings).

        Half of their variance is from a wild bootstrap of blocks, which holds when errors are not white. The other half is
        the classical one, which alone shows a direction that the log never tried.
        """
        weights = self.weights(structure)
        products = self._products(structure, None)
        errors = self.errors(weights) * ~(self.is_outlier & structure.is_robust)[:, None]
        edges = np.flatnonzero(np.diff(_blocks(len(self.rows)))) + 1
        blocks = zip(np.split(self.values, edges), np.split(errors, edges), strict=True)
        scores = np.array([values.T.astype(float) @ block for values, block in blocks])
        signs = random.standard_normal((count, len(scores)))
        # Where one reading is the sum of another's steps, their errors go together, and so must their draws.
        variances, axes = np.linalg.eigh(errors.T @ errors / len(errors))
        noises = random.standard_normal((count, *weights.shape)) * np.abs(variances) ** 0.5 @ axes.T
        draws = np.tile(weights, (count, 1, 1))
        for reading, dead_times in enumerate(self.terms.dead_times.T):
            chosen = self.terms.chosen(structure, reading, dead_times)
            root = self._root(products, chosen)
            resampled = cho_solve(root, (signs @ scores[:, chosen, reading]).T)
            noise = noises[:, chosen, reading].T
            draws[:, chosen, reading] += (resampled + solve_triangular(root[0], noise)).T / 2**0.5
        return draws

    def _products(self, structure: Structure, held_back: int | None) -> np.ndarray:
        by_fold = self.products[int(structure.is_robust)]
        return np.asarray(by_fold.sum(0) - (0 if held_back is None else by_fold[held_back]))

    def _root(self, products: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, bool]:
        ridge = RIDGE * len(self.rows) * np.eye(len(chosen))
        return cho_factor(products[np.ix_(chosen, chosen)] + ridge, check_finite=False)

    def _solve(self, products: np.ndarray, chosen: np.ndarray, reading: int) -> np.ndarray:
        target = products[chosen, self.terms.size + reading]
        return np.asarray(cho_solve(self._root(products, chosen), target, check_finite=False))


def _sampled_rows(record: Record, most_rows: int) -> np.ndarray:
    if len(record) <= most_rows:
        return np.arange(len(record))
    length = most_rows // N_STRETCHES
    starts = np.linspace(0, len(record) - length, N_STRETCHES).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()


def _blocks(n_rows: int) -> np.ndarray:
    return np.arange(n_rows) * N_BLOCKS // n_rows


def _folds(n_rows: int) -> np.ndarray:
    """They take turns, since a plant may drift."""
    n_turns = np.clip(n_rows // (N_FOLDS * LEAST_HELD_BACK), 1, N_BLOCKS // N_FOLDS)
    return np.arange(n_rows) * N_FOLDS * n_turns // n_rows % N_FOLDS


def _products_by_fold(values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    folds = _folds(len(values))
    products = np.zeros((N_FOLDS, values.shape[1], values.shape[1]))
    for fold in range(N_FOLDS):
        rows = np.flatnonzero(is_counted & (folds == fold))
        for chunk in np.array_split(rows, len(rows) // CHUNK_ROWS + 1):
            block = values[chunk].astype(float)
            products[fold] += block.T @ block
    return products
