"""The commands that show a log, and fit a plant to it."""

import warnings
from argparse import Namespace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from sb3_ramu.cli.values import typed_value
from sb3_ramu.common.data.costs import CostReader, named_budgets
from sb3_ramu.common.utils.files import check_writable
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.logs.reader import read_log
from sb3_ramu.logs.request import OPTIONS, Request
from sb3_ramu.logs.summary import summarize
from sb3_ramu.plant.describing.making import import_user_module

DOUBTED = 3


def inspect(args: Namespace) -> None:
    if args.plot is not None:
        check_writable(args.plot)
    budget = None if args.cost_budget is None else typed_value(args.cost_budget, "--cost-budget")
    if args.episode_length is None:
        length = None
    else:
        length = check_integer("--episode-length", args.episode_length)
    request = Request(
        budgets=named_budgets(budget),
        read_costs=CostReader(budget),
        full_length=length,
        never_ends=True,
        **_options(args),
    )
    log = read_log(args.log, request)
    print(summarize(*log, request))
    if args.plot is not None:
        from sb3_ramu.logs.plot import plot_log

        plot_log(log, args.plot)
        print(f"Wrote {args.plot}")


def fit(args: Namespace) -> int:
    from sb3_ramu.fitting import fit_plant

    check_writable(args.out)
    try:
        low, high = np.array([text.split(":") for text in args.actions], np.float32).T
        actions = Box(low, high)
    except ValueError:
        raise InputError(
            f"Write --actions as LOW:HIGH for each action, such as 0:100, not {args.actions}."
        ) from None
    named = {"reward_function": args.reward_function, "cost_function": args.cost_function}
    functions = {name: _function(text) for name, text in named.items() if text}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the second reading gives them
        width = (
            read_log(args.log, Request(never_ends=True, **_options(args)))
            .columns.values["observations"]
            .shape[1]
        )
    exogenous = [int(name) if name.isdecimal() else name for name in args.exogenous]
    options: dict[str, Any] = (
        _options(args) | functions | {"episode_length": args.episode_length, "exogenous": exogenous}
    )
    plant = fit_plant(args.log, Box(-np.inf, np.inf, (width,)), actions, **options)
    print(plant)
    plant.save(args.out)
    picture = args.out.with_name(f"{args.out.name}.png")
    plant.quality.plot(picture)
    print(f"Wrote {args.out} and {picture}")
    return DOUBTED if plant.quality.doubts else 0


def _function(text: str) -> Any:
    module, _, name = text.partition(":")
    function = getattr(import_user_module(module), name, None)
    if not callable(function):
        raise InputError(f"{text!r} names no function. Write it as module:function.")
    return function


def _options(args: Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in OPTIONS} | {
        "columns": dict(map(_role_and_names, args.columns))
    }


def _role_and_names(text: str) -> tuple[str, list[str] | None]:
    role, colon, names = text.partition(":")
    if not colon:
        raise InputError(
            f"Write --columns as ROLE:NAMES, such as observations:T1,T2 or time:None, not {text!r}."
        )
    return role, None if names in ("", "None") else names.split(",")
