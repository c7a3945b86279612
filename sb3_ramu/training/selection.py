"""Which snapshot of the policy `preset="auto"` returns. The last steps of a run try the likeliest ones out, frozen."""

from dataclasses import dataclass, field, replace

import numpy as np

PASSING_MARGIN = 1.5  # standard errors between a trial's mean cost and the budget
FAIR_TRIAL = 5  # episodes after which a snapshot that lacks that margin makes way for the next
HOPELESS_SHARE = 3.0  # of the budget, in training: too much even for the newest snapshot to be tried first
NEIGHBOURS = 2
CLEAR_LEAD = 2.5  # standard errors of reward that an older snapshot needs over a newer one


@dataclass
class Snapshot:
    """An actor with its normalisation, and rows of episode totals: the reward, then each cost."""

    step: int
    weights: np.ndarray
    observation_mean: np.ndarray
    observation_std: np.ndarray
    training: list[np.ndarray]  # just before it was taken, with faults
    trial: list[np.ndarray] = field(default_factory=list)

    def rewards(self) -> np.ndarray:
        return np.array([totals[0] for totals in self.trial + self.training * (len(self.trial) < len(self.training))])

    def spent(self, budgets: np.ndarray, margin: float = 0) -> float:
        """The largest share of a budget that its episodes cost: in its trial, or if it has had none, in training."""
        if not (episodes := self.trial or self.training):
            return np.inf
        costs = np.array(episodes)[:, 1 : 1 + len(budgets)]
        error = costs.std(0) / np.sqrt(max(len(costs) - 1, 1))
        return float(((costs.mean(0) + margin * error) / np.maximum(budgets, 1e-30)).max(initial=0))

    def has_failed(self, budgets: np.ndarray) -> bool:
        """One episode alone must spend what two may."""
        margin = PASSING_MARGIN * (len(self.trial) >= FAIR_TRIAL)
        return bool(self.trial) and self.spent(budgets, margin) * min(len(self.trial) / 2, 1) > 1


def next_to_try(snapshots: list[Snapshot], budgets: np.ndarray) -> Snapshot:
    """The best that looks within budget; else the cheapest."""

    def is_hopeful(index: int, snapshot: Snapshot) -> bool:
        if snapshot.trial:
            return not snapshot.has_failed(budgets)
        if index == len(snapshots) - 1:
            return snapshot.spent(budgets) <= HOPELESS_SHARE
        # With a rare cost, a few clean episodes are often luck. Its neighbours' episodes tell.
        around = [
            totals for other in snapshots[max(index - NEIGHBOURS, 0) : index + NEIGHBOURS + 1] for totals in other.training
        ]
        return max(snapshot.spent(budgets), replace(snapshot, training=around).spent(budgets)) <= 1

    hopeful = [snapshot for index, snapshot in enumerate(snapshots) if is_hopeful(index, snapshot)]
    if hopeful:
        return _best(hopeful)
    return min(reversed(snapshots), key=lambda s: s.spent(budgets) / (1 if s.trial else 2))  # faults raised the others' cost


def final_choice(snapshots: list[Snapshot], budgets: np.ndarray) -> Snapshot:
    """The best of those that passed the longest trials; else the cheapest, by a trial within budget if there is one."""
    within = [snapshot for snapshot in snapshots if snapshot.spent(budgets) <= 1]
    tried = [snapshot for snapshot in within if snapshot.trial]
    if passed := [snapshot for snapshot in tried if snapshot.spent(budgets, PASSING_MARGIN) <= 1]:
        enough = min(3, max(len(snapshot.trial) for snapshot in passed))
        return _best([snapshot for snapshot in passed if len(snapshot.trial) >= enough])
    if within and not any(snapshot.trial for snapshot in snapshots):
        return _best(within)
    return min(reversed(tried or snapshots), key=lambda snapshot: snapshot.spent(budgets))


def _best(snapshots: list[Snapshot]) -> Snapshot:
    """The newest, unless an older one earned clearly more. The luckiest of many short samples would be a poor choice."""
    best = snapshots[-1]
    for other in reversed(snapshots[:-1]):
        new, old = best.rewards(), other.rewards()
        if min(len(new), len(old)) > 0 and (freedom := len(new) + len(old) - 2) > 0:
            variance = (len(new) * new.var() + len(old) * old.var()) / freedom
            if old.mean() - new.mean() > CLEAR_LEAD * np.sqrt(variance * (1 / len(new) + 1 / len(old))):
                best = other
    return best
