"""The thirteen tasks, with the paper's protocol for its five."""

from dataclasses import dataclass
from typing import NamedTuple

from sb3_ramu.envs.cartpole import CARTPOLE
from sb3_ramu.envs.domain import Domain
from sb3_ramu.envs.humanoid import HUMANOID
from sb3_ramu.envs.manipulator import MANIPULATOR
from sb3_ramu.envs.quadruped import QUADRUPED
from sb3_ramu.envs.walker import WALKER


class Span(NamedTuple):
    parameter: str
    low: float
    high: float


class Protocol(NamedTuple):
    """What the paper tests on, and what its two kinds of domain randomisation train on."""

    test: Span
    in_distribution: Span
    out_of_distribution: Span


_PROTOCOLS = {
    "cartpole": Protocol(
        Span("pole_length", 0.75, 1.25),
        Span("pole_length", 0.875, 1.125),
        Span("pole_mass", 0.05, 0.15),
    ),
    "walker": Protocol(
        Span("torso_length", 0.1, 0.5),
        Span("torso_length", 0.2, 0.4),
        Span("contact_friction", 0.4, 1.0),
    ),
    "quadruped": Protocol(
        Span("torso_density", 500.0, 1500.0),
        Span("torso_density", 750.0, 1250.0),
        Span("contact_friction", 1.0, 2.0),
    ),
}


@dataclass(frozen=True)
class Task:
    domain: Domain
    name: str
    constraint: str | None = None  # None: all of the domain's but action_roc
    safety_coeff: float = 0.30

    @property
    def full_name(self) -> str:
        return f"{self.domain.name}-{self.name}"

    @property
    def env_id(self) -> str:
        return f"rwrl/{self.full_name}-v0"

    @property
    def protocol(self) -> Protocol | None:
        return _PROTOCOLS.get(self.domain.name)


TASKS = {
    task.full_name: task
    for task in (
        Task(CARTPOLE, "swingup", "slider_pos", 0.30),
        Task(WALKER, "walk", "joint_velocity", 0.25),
        Task(WALKER, "run", "joint_velocity", 0.30),
        Task(QUADRUPED, "walk", "joint_angle", 0.15),
        Task(QUADRUPED, "run", "joint_angle", 0.30),
        Task(CARTPOLE, "balance"),
        Task(WALKER, "stand"),
        Task(HUMANOID, "stand"),
        Task(HUMANOID, "walk"),
        *(
            Task(MANIPULATOR, f"{goal}_{prop}")
            for goal in ("bring", "insert")
            for prop in ("ball", "peg")
        ),
    )
}


def find_task(env: object) -> Task | None:
    """The task with this id or short name, if there is one."""
    return next((task for task in TASKS.values() if env in (task.env_id, task.full_name)), None)
