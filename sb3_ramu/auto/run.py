"""What `auto` has found out and planned so far. It is saved with the model."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from sb3_ramu.auto.assignments import Assignment, Result
from sb3_ramu.auto.plants import Plants
from sb3_ramu.auto.schedule import Schedule
from sb3_ramu.auto.validation import Validation

FREE_SHARE = 0.01  # of the reward, that may go for margin
FREE_SHARE_WITH_NO_RANGE = 0.05


@dataclass
class Run:
    """
    :param context_scales: See `Plants.context_scales`.
    :param log_price_range: None until the first update.
    :param recent: The latest episodes of training.
    :param upcoming: By env, its next episode.
    :param copy_rewards: Of a warm start's first episodes, in which the policy is still a copy of the log's controller.
    :param steps_to_end: The mean length of the untrained policy's episodes, if they terminated.
    :param time_scale: In steps. It is 0 until the first data have been studied.
    :param acted_at: The progress at the last update.
    :param moved_at: The update at which the range of prices last moved.
    """

    price_floors: np.ndarray
    schedule: Schedule = field(default_factory=Schedule)
    plants: Plants = field(default_factory=Plants)
    context_scales: dict[str, Any] = field(default_factory=dict)
    log_price_range: Any = None
    recent: list[Result] = field(default_factory=list)
    upcoming: dict[int, Assignment] = field(default_factory=dict)
    validation: Validation | None = None
    untrained_rewards: list[float] = field(default_factory=list)
    copy_rewards: list[float] = field(default_factory=list)
    longest_episode: int = 0
    steps_to_end: float = 0.0
    time_scale: int = 0
    has_updated: bool = False
    has_diagnosed: bool = False
    acted_at: float = -1.0
    moved_at: int = 0

    @property
    def free_share(self) -> float:
        return FREE_SHARE if len(self.plants.points) > 1 else FREE_SHARE_WITH_NO_RANGE

    @property
    def untrained_reward(self) -> float:
        return float(np.mean(self.untrained_rewards or [0]))

    def has_passed(self, shares: np.ndarray) -> bool:
        """Whether the run has passed one of these shares of it since the last update."""
        return bool(((self.acted_at < shares) & (shares <= self.schedule.progress)).any())

    def as_plain_data(self) -> dict[str, Any]:
        validation = self.validation and asdict(self.validation)
        if validation:
            validation |= {
                name: list(map(tuple, validation[name])) for name in ("planned", "results")
            }
        return vars(self) | {
            "schedule": asdict(self.schedule),
            "plants": asdict(self.plants),
            "recent": list(map(tuple, self.recent)),
            "upcoming": {row: tuple(assignment) for row, assignment in self.upcoming.items()},
            "validation": validation,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        vars(self).update({entry.name: saved[entry.name] for entry in fields(self)})
        self.schedule = Schedule(**saved["schedule"])
        self.plants = Plants(**saved["plants"])
        self.recent = [Result(*row) for row in saved["recent"]]
        self.upcoming = {
            row: Assignment(*assignment) for row, assignment in saved["upcoming"].items()
        }
        if saved["validation"]:
            planned = [Assignment(*row) for row in saved["validation"]["planned"]]
            results = [Result(*row) for row in saved["validation"]["results"]]
            self.validation = Validation(
                **saved["validation"] | {"planned": planned, "results": results}
            )
