"""Says what was read."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sb3_ramu.common.data.pieces import budget_shares, cut_pieces
from sb3_ramu.logs.columns import Columns
from sb3_ramu.logs.episodes import Episodes
from sb3_ramu.logs.request import SIGNALS, Request

MOST_LISTED = 40


@dataclass(frozen=True, repr=False)
class LogSummary:
    """
    :param columns: The headings that were used, by role.
    :param ranges: The least and the greatest value of each signal's columns, by role.
    :param n_episodes: A piece of an episode counts as one.
    :param n_within_budget: None if there is no budget.
    :param notes: What was decided, dropped or clipped, and why.
    """

    source: str
    n_rows: int
    n_transitions: int
    n_episodes: int
    n_terminated: int
    lengths: tuple[int, int]
    time_step: str
    columns: Mapping[str, list[str]]
    ranges: Mapping[str, list[tuple[float, float]]]
    ignored: list[str]
    n_within_budget: int | None
    notes: list[str]

    def __repr__(self) -> str:
        lengths = " to ".join(f"{length:,}" for length in sorted(set(self.lengths)))
        lines = [
            f"{self.source}: {self.n_transitions:,} transitions from {self.n_rows:,} rows",
            f"Episodes: {self.n_episodes:,}, of {lengths} steps; {self.n_terminated:,} terminated",
            f"Time step: {self.time_step or 'unknown, so gaps in time cannot be seen'}",
        ]
        if self.n_within_budget is not None:
            lines.append(f"Within budget: {self.n_within_budget:,} of {self.n_episodes:,} episodes")
        rows = [
            (
                role,
                heading,
                f"{self.ranges[role][index][0]:.6g} to {self.ranges[role][index][1]:.6g}"
                if role in self.ranges
                else "",
            )
            for role, headings in self.columns.items()
            for index, heading in enumerate(headings[:MOST_LISTED])
        ]
        widths = [max(len(row[index]) for row in rows) for index in (0, 1)]
        lines += [
            "Columns used:",
            *(
                f"  {role:{widths[0]}}  {name:{widths[1]}}  {span}".rstrip()
                for role, name, span in rows
            ),
        ]
        lines += [
            f"  and {len(x) - MOST_LISTED:,} more of {role}"
            for role, x in self.columns.items()
            if len(x) > MOST_LISTED
        ]
        if len(self.ignored) > MOST_LISTED:
            more = f", and {len(self.ignored) - MOST_LISTED:,} more"
        else:
            more = ""
        return "\n".join(
            [
                *lines,
                f"Columns ignored: {', '.join(self.ignored[:MOST_LISTED]) or 'none'}{more}",
                *self.notes,
            ]
        )


def summarize(columns: Columns, episodes: Episodes, request: Request) -> LogSummary:
    usable = episodes.usable
    values = columns.values
    costs = values["costs"][usable] if request.budgets else np.zeros((usable.sum(), 0))
    pieces = cut_pieces(
        costs, episodes.ends[usable], episodes.terminated[usable], request.full_length
    )
    shares = budget_shares(pieces, np.array(list(request.budgets.values())), request.full_length)
    is_seen = usable | np.append(
        False, (usable & episodes.has_next)[:-1] & ("next_observations" not in values)
    )

    def extent(column: np.ndarray, role: str) -> tuple[float, float]:
        seen = column[is_seen if role == "observations" else usable]
        return float(seen.min()), float(seen.max())

    return LogSummary(
        *(
            columns.source,
            len(columns),
            int(usable.sum()),
            len(shares),
            int(pieces.terminated.sum()),
        ),
        lengths=(int(pieces.lengths.min()), int(pieces.lengths.max())),
        time_step=episodes.time_step,
        columns=columns.headings
        | ({"time": [clock.heading for clock in columns.clocks]} if columns.clocks else {}),
        ranges={
            role: [extent(column, role) for column in values[role].T]
            for role in SIGNALS
            if role in values
        },
        ignored=columns.ignored,
        n_within_budget=int((shares <= 1).sum()) if request.budgets else None,
        notes=columns.notes,
    )
