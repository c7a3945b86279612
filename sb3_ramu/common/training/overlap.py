"""Runs one rollout's updates in a thread while the next rollout is collected.

They work on a copy of the state, so the policy that acts, and that callbacks see, is always a whole one.
"""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import torch as th

from sb3_ramu.common.networks.optimization import State


class Overlap:
    """A context, within which the env has one of torch's threads to itself."""

    def __init__(self) -> None:
        self._copy: State = {}
        self._pending: tuple[Future[Any], State, dict[str, int]] | None = None

    def __enter__(self) -> "Overlap":
        self._n_threads = th.get_num_threads()
        self._worker = ThreadPoolExecutor(1, "sb3-ramu-update")
        th.set_num_threads(max(self._n_threads - 1, 1))
        return self

    def __exit__(self, *_: object) -> None:
        self._worker.shutdown()
        th.set_num_threads(self._n_threads)

    def start(self, state: State, work: Callable[[State], Any]) -> None:
        self._copy = self._copy or {name: th.empty_like(tensor) for name, tensor in state.items()}
        for name, tensor in state.items():
            self._copy[name].copy_(tensor)
        self._pending = self._worker.submit(work, self._copy), state, _versions(state)

    def finish(self, written: Callable[[], set[str]]) -> Any:
        """Wait, copy back the entries that the work has `written`, and return its result. None if there is none to keep."""
        if self._pending is None:
            return None
        future, state, versions = self._pending
        self._pending = None
        result = future.result()
        changed = written()
        now = _versions(state)
        # A callback has set the parameters, and it wins.
        if any(now[name] != versions[name] for name in changed):
            return None
        for name in changed:
            state[name].copy_(self._copy[name])
        return result


def _versions(state: State) -> dict[str, int]:
    return {name: tensor._version for name, tensor in state.items()}
