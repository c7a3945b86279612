"""Random numbers: noise that lasts, and repeatable runs that leave the caller's random state as it was."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


def next_noise(noise: np.ndarray, shock: np.ndarray, correlation: float | np.ndarray) -> np.ndarray:
    """One step of an autoregressive process whose spread stays that of its shocks."""
    return correlation * noise + (1 - correlation**2) ** 0.5 * shock


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators and use one thread, so that results repeat exactly; then put everything back."""
    import torch as th  # late, so that importing the envs does not wait for it

    python_state = random.getstate()
    numpy_state = np.random.get_state()
    n_threads = th.get_num_threads()
    with th.random.fork_rng(devices=range(th.cuda.device_count())):
        random.seed(seed)
        np.random.seed(seed)
        th.manual_seed(seed)
        th.set_num_threads(1)
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
            th.set_num_threads(n_threads)
