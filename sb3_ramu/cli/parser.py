"""The arguments of every command."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from sb3_ramu import __version__
from sb3_ramu.common.utils.validation import InputError

ZOO_COMMANDS = {
    "train": "RL Zoo's train, with the named methods as --algo; `-conf auto` needs no tuning",
    "enjoy": "RL Zoo's enjoy",
    "plot_train": "RL Zoo's plot of training",
    "all_plots": "RL Zoo's plot of evaluations",
    "plot_from_file": "RL Zoo's plot of saved results",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


_CONTROLLER = "a model file, an exported .c or .onnx file, the folder of a run, pretrained:TASK, or module:name of a callable"


def _add_verdict_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--max-episode-cost", help="the most that an episode can cost, for a guaranteed verdict"
    )
    parser.add_argument(
        "--min-episode-cost", help="the least that an episode can cost, if costs can be negative"
    )
    parser.add_argument("--confidence", type=float, default=0.95)


def _add_sweep_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--uncertainty",
        nargs="+",
        action="extend",
        metavar="NAME:LOW:HIGH",
        help="ranges, or NAME:A,B,C for a list (default: the model's)",
    )
    parser.add_argument(
        "--draws",
        type=int,
        help="episodes on plants drawn at random (default: 300 for an uncertainty)",
    )
    parser.add_argument(
        "--episodes",
        type=int,
        help="exactly this many at each value (default: until it is decided)",
    )
    parser.add_argument(
        "--max-episodes", type=int, help="where to give up as undecided (default: 500)"
    )
    _add_verdict_arguments(parser)
    parser.add_argument(
        "--workers",
        type=int,
        help="the most processes (default: one per core if the env can be copied)",
    )


def _add_policy_arguments(parser: argparse.ArgumentParser, several: bool = False) -> None:
    if several:
        parser.add_argument(
            "controllers", nargs="+", help=f"each is {_CONTROLLER}; leads are over the first"
        )
    else:
        parser.add_argument("model", help=_CONTROLLER)
    parser.add_argument(
        "--algo", help="the algorithm of a model that is not RAMUSafe's, if it cannot be detected"
    )
    parser.add_argument(
        "--env",
        help="a Gymnasium id, module:Id or module:function (default: what the model trained on)",
    )
    parser.add_argument(
        "--env-kwargs",
        nargs="+",
        default=[],
        metavar="KEY:VALUE",
        help="keywords for the environment",
    )
    parser.add_argument(
        "--deterministic", action="store_true", help="use the mean action instead of sampling"
    )
    parser.add_argument("--seed", type=int, default=0, help="seed of the episodes")
    parser.add_argument(
        "--cost-budget", help="a number, [list] or {name: number} (default: the model's, else 100)"
    )
    parser.add_argument(
        "--cost-key", help="the entry of info that holds the cost (default: the model's, else cost)"
    )
    parser.add_argument(
        "--vec-normalize", type=Path, help="the saved VecNormalize that the model trained under"
    )
    parser.add_argument(
        "--frame-stack",
        type=int,
        help="the number of frames that the model's VecFrameStack stacked",
    )
    parser.add_argument("--missing-cost", type=float, help="the cost of a step that reports none")


def _add_log_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", help="a CSV, workbook, Parquet, NumPy or HDF5 file, or minari:ID")
    parser.add_argument(
        "--columns",
        nargs="+",
        default=[],
        metavar="ROLE:NAMES",
        help="as in observations:T1,T2 actions:power",
    )
    parser.add_argument(
        "--episode-length", type=int, help="the steps that the budget covers, if episodes never end"
    )
    parser.add_argument(
        "--gaps",
        choices=["error", "split", "hold"],
        default="error",
        help="split: end the episode at a hole",
    )
    parser.add_argument(
        "--decimal", choices=[".", ","], help="the decimal mark, where the file leaves it open"
    )
    parser.add_argument(
        "--date-format", help="as in %%d/%%m/%%Y %%H:%%M, where the file leaves it open"
    )
    parser.add_argument("--timezone", help="of local times, as in Europe/Berlin")
    parser.add_argument("--sheet", help="of a workbook")
    parser.add_argument(
        "--encoding", help="of a text file in neither Unicode nor Windows-1252, such as shift_jis"
    )


def build_parser() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = _Parser(
        prog="sb3-ramu",
        description="Safe RL that stays within budget when the real system differs.",
    )
    parser.add_argument("--version", action="version", version=__version__)
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        subparser._negative_number_matcher = re.compile(r"-\.?\d")  # so that -1:1 is no option
        return subparser

    demo = command(
        "demo",
        "train a robust policy and a plain one on one plant, and compare them as that plant changes",
    )
    demo.add_argument(
        "--plant",
        choices=["cartpole", "oven"],
        default="cartpole",
        help="the oven shows a stated uncertainty",
    )
    demo.add_argument(
        "--out", type=Path, default=Path("demo"), help="output folder (default: demo)"
    )
    demo.add_argument("--seed", type=int, default=0)
    demo.add_argument("--steps", type=int, help="training steps (default: 30,000)")
    demo.add_argument(
        "--points", type=int, default=11, help="values of the parameter to test (default: 11)"
    )
    demo.add_argument(
        "--episodes", type=int, help="episodes at each value (default: until it is decided)"
    )

    design = command(
        "design", "from a plant, and your controller, to a verified controller in C that beats it"
    )
    design.add_argument(
        "plant", help="a Gymnasium id, module:function, or the file of a fitted plant"
    )
    design.add_argument(
        "--budget",
        "--cost-budget",
        dest="cost_budget",
        required=True,
        help="a number, [list] or {name: number}",
    )
    design.add_argument(
        "--uncertainty",
        nargs="+",
        action="extend",
        metavar="NAME:LOW:HIGH",
        help="ranges, or NAME:A,B,C for a list",
    )
    design.add_argument("--baseline", help=f"the controller to beat: {_CONTROLLER}")
    design.add_argument(
        "--integrate",
        nargs="+",
        default=[],
        metavar="ERROR",
        help="observations to drive to zero, by index or name",
    )
    design.add_argument(
        "--structure",
        choices=["linear", "network"],
        help="PI loops with feed-forward, whose gains it prints, or a network",
    )
    design.add_argument(
        "--action-rate",
        type=float,
        help="the largest move in one step, as a share of the action's range",
    )
    design.add_argument(
        "--out", type=Path, default=Path("design"), help="output folder (default: design)"
    )
    design.add_argument(
        "--seconds", type=float, help="about how long to take in all (default: 300)"
    )
    design.add_argument("--seed", type=int, default=0)
    design.add_argument(
        "--step-time",
        type=float,
        help="the one that a run printed, to repeat it (default: measured)",
    )
    design.add_argument(
        "--rounds",
        type=int,
        help="likewise (default: as many rounds of descent as there is time for)",
    )
    design.add_argument("--workers", type=int, help="1 keeps all the work in this process")
    design.add_argument(
        "--env-kwargs",
        nargs="+",
        default=[],
        metavar="KEY:VALUE",
        help="keywords for the environment",
    )
    design.add_argument("--cost-key", help="the entry of info that holds the cost (default: cost)")
    design.add_argument("--missing-cost", type=float, help="the cost of a step that reports none")
    design.add_argument(
        "--episode-length", type=int, help="the steps that the budget covers, if episodes never end"
    )
    _add_verdict_arguments(design)

    evaluate = command("evaluate", "sweep a policy over a parameter and find its safe range")
    _add_policy_arguments(evaluate)
    evaluate.add_argument(
        "--parameter",
        help="an env keyword, a task parameter or a fault (default: the model's uncertainty)",
    )
    span = evaluate.add_mutually_exclusive_group()
    span.add_argument("--values", nargs="+", help="the values to test (default: the paper's)")
    span.add_argument(
        "--range", nargs=2, type=float, metavar=("LOW", "HIGH"), help="evenly spaced values to test"
    )
    span.add_argument(
        "--box",
        nargs="+",
        metavar="NAME:LOW:HIGH",
        help="several parameters: a grid of two, the corners of more",
    )
    evaluate.add_argument(
        "--points", type=int, help="how many values in the range (default: 21; in a box, 5)"
    )
    evaluate.add_argument(
        "--nominal",
        type=float,
        help="the parameter's usual value, if it is not the keyword's default",
    )
    _add_sweep_arguments(evaluate)
    evaluate.add_argument(
        "--require-safe", action="store_true", help="exit with status 3 unless every point is safe"
    )
    evaluate.add_argument(
        "--out",
        type=Path,
        help="CSV of episodes (default: episodes-MODEL-PARAMETER.csv by the model)",
    )
    evaluate.add_argument("--method", help="the policy's name in reports")
    evaluate.add_argument(
        "--train-seed",
        type=int,
        help="the policy's seed in reports (default: the one it trained with)",
    )

    compare = command(
        "compare", "sweep several controllers over the same plants and seeds, and write a report"
    )
    _add_policy_arguments(compare, several=True)
    _add_sweep_arguments(compare)
    compare.add_argument(
        "--out", type=Path, default=Path("report"), help="output folder (default: report)"
    )

    grid = command("grid", "train and sweep tasks x methods x seeds; run it again to resume")
    grid.add_argument("file", help="a grid file, or the name of a shipped one, such as paper")
    grid.add_argument("--out", type=Path, help="output folder (default: runs/NAME)")
    grid.add_argument("--dry-run", action="store_true", help="check the grid and list its jobs")
    grid.add_argument("--workers", type=int, help="jobs at once (default: one per core)")
    grid.add_argument("--ray-address", help="run on the Ray cluster at this address")
    grid.add_argument(
        "--checkpoint-seconds",
        type=float,
        default=300.0,
        help="time between checkpoints (default: 300)",
    )

    report = command("report", "summarise results as tables, plots and one HTML page")
    report.add_argument("results", nargs="+", help="CSV files, or folders of runs")
    report.add_argument(
        "--out", type=Path, default=Path("report"), help="output folder (default: report)"
    )
    report.add_argument(
        "--baseline", help="the method that ratios are relative to (default: safe-rl)"
    )
    report.add_argument(
        "--confidence", type=float, help="of intervals and verdicts (default: that of the sweeps)"
    )

    record = command("record", "record an episode with its violations marked; needs no display")
    _add_policy_arguments(record)
    record.add_argument(
        "--out",
        type=Path,
        default=Path("episode.gif"),
        help="a .gif or .mp4 file (default: episode.gif)",
    )
    record.add_argument("--max-frames", type=int, default=1000)

    export = command("export", "write a policy as ONNX or as C")
    export.add_argument("model", help="a model file, the folder of a run, or pretrained:TASK")
    export.add_argument(
        "--out", type=Path, help="the file to write (default: the model's name with .onnx or .c)"
    )
    export.add_argument(
        "--format",
        choices=["onnx", "c"],
        type=str.lower,
        help="by default that of --out, else onnx",
    )
    export.add_argument("--opset-version", type=int, help="of ONNX, for an older runtime")
    export.add_argument(
        "--stochastic", action="store_true", help="add a noise input, for the sampled policy"
    )

    inspect = command("inspect", "say what a plant's log holds, as load_transitions would read it")
    _add_log_arguments(inspect)
    inspect.add_argument(
        "--cost-budget", help="count the episodes within it: a number, [list] or {name: number}"
    )
    inspect.add_argument(
        "--plot",
        type=Path,
        nargs="?",
        const=Path("log.png"),
        help="draw the log (default: log.png)",
    )

    fit = command("fit", "fit a plant to a log, for design to take in place of a simulator")
    _add_log_arguments(fit)
    fit.add_argument(
        "--actions", nargs="+", required=True, metavar="LOW:HIGH", help="the bounds of each action"
    )
    for role in ("reward", "cost"):
        fit.add_argument(
            f"--{role}-function",
            help=f"module:function (default: the {role} is learned from the log's)",
        )
    fit.add_argument(
        "--exogenous", nargs="+", default=[], help="the observations that no action affects"
    )
    fit.add_argument(
        "--out",
        type=Path,
        default=Path("plant.fit"),
        help="with a plot beside it (default: plant.fit)",
    )

    for name, summary in ZOO_COMMANDS.items():
        command(name, summary)
    return parser, dict(subparsers.choices)
