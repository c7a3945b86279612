"""What the reader is asked for: the user's options, and what the model takes."""

import codecs
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from gymnasium import spaces

from sb3_ramu.common.data.costs import CostReader
from sb3_ramu.common.data.spaces import parts_of
from sb3_ramu.common.utils.validation import InputError, check_names

SIGNALS = ("observations", "actions", "rewards", "costs", "next_observations")
FLAGS = ("terminations", "truncations", "dones", "starts")
ROLES = (*SIGNALS, *FLAGS, "episode", "time", "tag", "value", "quality", "ignore")
OPTIONS = ("columns", "gaps", "decimal", "date_format", "timezone", "sheet", "encoding")


@dataclass
class Request:
    """The options are those of `load_transitions`. With no spaces, the log is read as it stands.

    :param read_costs: How to read the infos of a Minari dataset.
    :param functions: Under "rewards" or "costs", a function that gives them in place of the log.
    :param unread: Roles that are not wanted.
    :param full_length: The steps that a budget covers, if that is known.
    :param never_ends: A log with no mark of episodes is one long run, and no error.
    :param most_transitions: A log that is sure to have more is refused before it has all been read.
    """

    observation_space: spaces.Space | None = None
    action_space: spaces.Space | None = None
    budgets: Mapping[str, float] = field(default_factory=dict)
    read_costs: CostReader | None = None
    functions: Mapping[str, Callable[..., Any]] = field(default_factory=dict)
    unread: tuple[str, ...] = ()
    full_length: int | None = None
    never_ends: bool = False
    most_transitions: float = np.inf
    columns: Mapping[str, Any] = field(default_factory=dict)
    gaps: str = "error"
    decimal: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    sheet: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        self.columns = {} if self.columns is None else self.columns
        if not isinstance(self.columns, Mapping):
            raise InputError(
                f"columns maps roles to names, as in {{'observations': ['T1', 'T2']}}, not {self.columns!r}."
            )
        check_names("key in columns", self.columns, ROLES)
        check_names("value of gaps:", [self.gaps], ("error", "split", "hold"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal is '.' or ',', not {self.decimal!r}.")
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, ValueError, TypeError, OSError):
                check_names("timezone", [self.timezone], available_timezones())
        if self.encoding is not None:
            try:
                self.encoding = codecs.lookup(self.encoding).name.replace("utf-8-sig", "utf-8")
            except (LookupError, TypeError):
                raise InputError(
                    f"encoding is a name such as 'cp1251' or 'shift_jis', not {self.encoding!r}."
                ) from None

    def wants(self, role: str) -> bool:
        is_turned_off = role in self.columns and not self.columns[role]
        return not (is_turned_off or role in self.unread or role in self.functions)

    @property
    def needed(self) -> list[str]:
        """The roles that the log must have."""
        roles = SIGNALS[: 2 if self.action_space is None else 3] + ("costs",) * bool(self.budgets)
        return [role for role in roles if role not in self.unread and role not in self.functions]

    def width(self, role: str) -> int | None:
        """How many columns a role has, if that is known."""
        if role == "costs":
            return len(self.budgets) or None
        if role not in ("observations", "next_observations", "actions"):
            return 1
        space = self.action_space if role == "actions" else self.observation_space
        if space is None:
            return None
        return sum(int(np.prod(part.shape or ())) for part in parts_of(space).values())
