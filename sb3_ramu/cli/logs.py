"""The command that shows a log with no model."""

from argparse import Namespace
from typing import Any

from sb3_ramu.cli.values import typed_value
from sb3_ramu.data.costs import CostReader, named_budgets
from sb3_ramu.logs.reader import read_log
from sb3_ramu.logs.request import OPTIONS, Request
from sb3_ramu.logs.summary import summarize
from sb3_ramu.utils.files import check_writable
from sb3_ramu.utils.validation import InputError, check_integer


def inspect(args: Namespace) -> None:
    if args.plot is not None:
        check_writable(args.plot)
    budget = None if args.cost_budget is None else typed_value(args.cost_budget, "--cost-budget")
    length = None if args.episode_length is None else check_integer("--episode-length", args.episode_length)
    options: dict[str, Any] = {name: getattr(args, name) for name in OPTIONS} | {
        "columns": dict(map(_role_and_names, args.columns))
    }
    request = Request(
        budgets=named_budgets(budget), read_costs=CostReader(budget), full_length=length, never_ends=True, **options
    )
    log = read_log(args.log, request)
    print(summarize(*log, request))
    if args.plot is not None:
        from sb3_ramu.logs.plot import plot_log

        plot_log(log, args.plot)
        print(f"Wrote {args.plot}")


def _role_and_names(text: str) -> tuple[str, list[str] | None]:
    role, colon, names = text.partition(":")
    if not colon:
        raise InputError(f"Write --columns as ROLE:NAMES, such as observations:T1,T2 or time:None, not {text!r}.")
    return role, None if names in ("", "None") else names.split(",")
