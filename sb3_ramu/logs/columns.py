"""A table's columns, by role, as numbers."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sb3_ramu.logs.clocks import Clock
from sb3_ramu.logs.headings import Headings
from sb3_ramu.logs.request import FLAGS, SIGNALS, Request

MOST_TEXTS = 1000  # of a column, that are kept for errors to quote
SHORT_ROW = "the row has fewer cells than the others"
NO_SAMPLE = "the tag has no sample here. If it is saved only when it changes, pass gaps='hold'"
BAD_QUALITY = re.compile(r"bad|uncertain|questionable|invalid|fail|error|stale", re.IGNORECASE)

Roles = dict[str, list[int]]  # the numbers of each one's columns


@dataclass
class Columns:
    """
    :param values: Each role's, shaped (rows, columns), with NaN where there is no number. An episode is a number, or -1.
    :param rows: The source's own numbers for the rows.
    :param texts: What stood in some of the cells that hold no number, by such a row number and heading.
    :param notes: For the summary: what was decided, dropped or changed.
    :param marks: For each column that is not in use and has few distinct cells: each row's number among those, and they.
    :param counters: The columns that are not in use and move one way.
    """

    source: str
    values: dict[str, np.ndarray]
    headings: dict[str, list[str]]
    clocks: list[Clock]
    rows: np.ndarray
    place: Callable[[int, str], str]
    texts: dict[tuple[int, str], str] = field(default_factory=dict)
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    marks: dict[str, tuple[np.ndarray, list[str]]] = field(default_factory=dict)
    counters: dict[str, np.ndarray] = field(default_factory=dict)
    has_given_clock: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, rows: Any) -> None:
        self.rows = self.rows[rows]
        for role in self.values:
            self.values[role] = self.values[role][rows]
        for clock in self.clocks:
            clock.values = clock.values[rows]
        self.marks = {
            heading: (codes[rows], texts) for heading, (codes, texts) in self.marks.items()
        }
        self.counters = {heading: values[rows] for heading, values in self.counters.items()}

    def where(self, row: int, role: str, column: int = 0) -> str:
        return self.place(int(self.rows[row]), self.headings[role][column])


def find_roles(headings: Headings, request: Request) -> Roles:
    """A column that the user has given one role gets no other by its name."""
    wanted = [role for role in (*SIGNALS, *FLAGS, "episode") if request.wants(role)]
    given = {role: headings.of_role(role, request) for role in wanted if role in request.columns}
    roles = {role: given.get(role) or headings.of_role(role, request) for role in wanted}
    if roles.get("costs") == []:
        named_like_budgets = headings.of_budgets(request)
        if columns_of(roles).isdisjoint(named_like_budgets):
            roles["costs"] = named_like_budgets
    taken = columns_of(given)
    return {
        role: indices
        for role, indices in roles.items()
        if indices and (role in given or taken.isdisjoint(indices))
    }


def columns_of(roles: Roles) -> set[int]:
    return {index for indices in roles.values() for index in indices}
