"""Runs the stages in turn."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from sb3_ramu.common.utils.text import column_names
from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.logs.column_reader import read_columns
from sb3_ramu.logs.columns import Columns, find_roles
from sb3_ramu.logs.doubts import raise_doubts
from sb3_ramu.logs.episodes import Episodes, cut_into_episodes
from sb3_ramu.logs.headings import DEFAULT_NAMES, Headings
from sb3_ramu.logs.long_format import long_roles, read_long
from sb3_ramu.logs.request import Request
from sb3_ramu.logs.summary import LogSummary, summarize
from sb3_ramu.logs.tables.sources import open_table
from sb3_ramu.logs.transitions import Transitions

MOST_SHOWN = 20  # headings, in an error
FEWEST_STEPS_IN_BUDGET = 10  # a column that would spend the budget faster than this is a sensor's


class Log(NamedTuple):
    columns: Columns
    episodes: Episodes


def read_log(source: Any, request: Request) -> Log:
    table = open_table(source, request)
    headings = Headings(table.headings, table.name)
    long = long_roles(headings, request)
    if long:
        columns = read_long(table, long, request)
        _check_present(table.name, columns.headings, columns.ignored, request)
    else:
        roles = find_roles(headings, request)
        _check_present(table.name, roles, table.headings, request)
        columns = read_columns(table, roles, request, {"episode": {}})
    _check_widths(columns, request)
    _check_costs_are_no_sensor(columns, request)
    episodes = cut_into_episodes(columns, request)
    raise_doubts(columns, episodes)
    return Log(columns, episodes)


def read_transitions(source: Any, request: Request) -> tuple[Transitions, LogSummary]:
    assert request.observation_space is not None and request.action_space is not None
    log = read_log(source, request)
    transitions = Transitions(*log, request.observation_space, request.action_space)
    for role, function in request.functions.items():
        if role not in request.unread:
            transitions.compute(
                role, function, list(request.budgets) if role == "costs" else ["reward"]
            )
    return transitions, summarize(*log, request)


def _check_present(name: str, roles: Any, headings: list[str], request: Request) -> None:
    missing = [role for role in request.needed if role not in roles]
    if not missing:
        return
    role = missing[0]
    or_function = f", or pass {role[:-1]}_function" if role in ("rewards", "costs") else ""
    shown = [heading[:40] for heading in headings[:MOST_SHOWN]]
    if len(headings) > MOST_SHOWN:
        shown.append("...")
    raise InputError(
        f"{name} has no {role}, such as a column {DEFAULT_NAMES[role][0]!r}. Name its columns with columns={{{role!r}: "
        f"[...]}}{or_function}. It has: {', '.join(shown)}."
    )


def _check_widths(columns: Columns, request: Request) -> None:
    for role, values in columns.values.items():
        if request.width(role) in (None, values.shape[1]):
            continue
        texts = [
            text
            for (_, heading), text in columns.texts.items()
            if heading in columns.headings[role]
        ]
        if texts:
            hint = f" A cell holds {texts[0]!r}: if that is several numbers, give each a column."
        else:
            hint = ""
        raise InputError(
            f"The log has {values.shape[1]} column(s) of {role}, and the model takes {request.width(role)}. "
            f"Name them with columns={{{role!r}: [...]}}.{hint}"
        )


def _check_costs_are_no_sensor(columns: Columns, request: Request) -> None:
    """A column with a constraint's bare name may hold its cost, or the quantity that the constraint limits."""
    names = column_names(columns.headings.get("costs", []))
    if (
        "costs" in request.columns
        or not names
        or names != column_names(list(request.budgets))
        or names == ["cost"]
    ):
        return
    remedy = f"If they are costs, say so with columns={{'costs': {columns.headings['costs']}}}. If not, pass cost_function."
    typical = np.median(np.abs(np.nan_to_num(columns.values["costs"].astype(float))), axis=0)
    if (FEWEST_STEPS_IN_BUDGET * typical > list(request.budgets.values())).any():
        raise InputError(
            f"{columns.source} has no costs. The columns named like its budgets look like readings. {remedy}"
        )
    warnings.warn(
        f"The columns named like the budgets, {columns.headings['costs']}, were read as costs. {remedy}",
        stacklevel=2,
    )
