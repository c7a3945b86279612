"""Which snapshot of the policy `auto` returns. The last steps of a run test the likeliest ones, frozen."""

from dataclasses import dataclass, field

import numpy as np
import torch as th

from sb3_ramu.policies import RAMUPolicy

MOST_SNAPSHOTS = 40
CLEAR_LEAD = 2.5  # standard errors of reward that an older snapshot needs over a newer one


@dataclass(eq=False)
class Snapshot:
    """An actor with its normalisation, and the evidence on it.

    :param estimates: Each plant's measured costs when it was taken.
    :param rewards: Those of the evaluation episodes just before.
    :param trial: Its own episodes, as rows of the plant's number, the reward, and each cost.
    """

    step: int
    tensors: list[np.ndarray]
    estimates: np.ndarray
    rewards: list[float]
    trial: list[np.ndarray] = field(default_factory=list)

    def counts(self) -> np.ndarray:
        return np.bincount([int(row[0]) for row in self.trial], minlength=len(self.estimates))

    def costs(self) -> np.ndarray:
        """On each plant: the mean of its own episodes, or if it has had none there, the estimate."""
        totals, counts = np.zeros_like(self.estimates), self.counts()[:, None]
        for row in self.trial:
            totals[int(row[0])] += row[2:]
        return np.where(counts > 0, totals / counts.clip(1), self.estimates)

    def standard_errors(self) -> np.ndarray:
        """Of `costs`, from the spread of its episodes about their plants' means."""
        means, counts = self.costs(), self.counts()
        squares = sum((np.square(row[2:] - means[int(row[0])]) for row in self.trial), np.zeros(means.shape[1]))
        return np.sqrt(squares / (counts - 1).clip(0).sum().clip(1) / counts.clip(1)[:, None])

    def earned(self) -> np.ndarray:
        return np.array([row[1] for row in self.trial] + self.rewards * (len(self.trial) < len(self.rewards)))


def tensors_of(policy: RAMUPolicy) -> list[th.Tensor]:
    """What decides a policy's actions: the actor, its slow copy, and the normalisation."""
    return [
        policy.actor.weights.detach(),
        policy.actor_target.weights.detach(),
        policy.observation_mean,
        policy.observation_std,
    ]


def copy_from(policy: RAMUPolicy) -> list[np.ndarray]:
    return [tensor.cpu().numpy().copy() for tensor in tensors_of(policy)]


def copy_into(policy: RAMUPolicy, arrays: list[np.ndarray]) -> None:
    for tensor, array in zip(tensors_of(policy), arrays, strict=True):
        tensor.copy_(th.from_numpy(array.copy()))


def best_of(snapshots: list[Snapshot], budgets: np.ndarray, plants: list[int], doubt: np.ndarray | float = 0.0) -> Snapshot:
    """Of those that hold the nominal plant and the most others, the one that earns most. If none holds it, the cheapest.

    :param doubt: The spread of an episode's cost. A snapshot on trial may be over by one standard error, and go on.
    """

    def failures(snapshot: Snapshot) -> np.ndarray:
        counts = snapshot.counts()[plants, None]
        allowed = budgets + np.where(counts > 0, doubt / np.sqrt(counts.clip(1)), 0)
        return (snapshot.costs()[plants] > allowed).any(1)

    measured = [snapshot for snapshot in snapshots if not np.isnan(snapshot.costs()[plants]).all()] or snapshots[-1:]
    ranks = [(failed[0], failed.sum()) for failed in map(failures, measured)]
    if min(ranks)[0]:
        return min(reversed(measured), key=lambda one: np.nanmax(one.costs()[plants] / np.maximum(budgets, 1e-30)))
    return _most_rewarding([snapshot for snapshot, rank in zip(measured, ranks, strict=True) if rank == min(ranks)])


def final_choice(snapshots: list[Snapshot], budgets: np.ndarray, plants: list[int]) -> Snapshot:
    """One that has passed a trial wins over one that only looks good, and a longer trial over a much shorter one."""
    passed = [snapshot for snapshot in snapshots if snapshot.trial and not (snapshot.costs()[plants] > budgets).any()]
    longest = max((len(snapshot.trial) for snapshot in passed), default=0)
    return best_of([snapshot for snapshot in passed if 2 * len(snapshot.trial) >= longest] or snapshots, budgets, plants)


def largest_costs(snapshots: list[Snapshot]) -> np.ndarray:
    """Each cost's largest total in one episode of the trial, or zero."""
    rows = [row[2:] for snapshot in snapshots for row in snapshot.trial]
    return np.max([np.zeros(snapshots[-1].estimates.shape[1]), *rows], axis=0)


def _most_rewarding(snapshots: list[Snapshot]) -> Snapshot:
    """The newest, unless an older one earned clearly more. The luckiest of many short samples would be a poor choice."""
    best, usual = snapshots[-1], np.median([one.earned().var(ddof=1) for one in snapshots if len(one.earned()) > 1] or [0])
    for other in reversed(snapshots[:-1]):
        new, old = best.earned(), other.earned()
        if min(len(new), len(old)) > 1:
            variance = max((len(new) * new.var() + len(old) * old.var()) / (len(new) + len(old) - 2), usual)
            if old.mean() - new.mean() > CLEAR_LEAD * np.sqrt(variance * (1 / len(new) + 1 / len(old))):
                best = other
    return best


def thinned(snapshots: list[Snapshot], budgets: np.ndarray, plants: list[int]) -> list[Snapshot]:
    """Without the oldest, if there are too many, unless that is the best."""
    if len(snapshots) <= MOST_SNAPSHOTS:
        return snapshots
    dropped = snapshots[int(snapshots[0] is best_of(snapshots, budgets, plants))]
    return [snapshot for snapshot in snapshots if snapshot is not dropped]
