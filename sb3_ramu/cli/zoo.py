"""Runs RL Zoo's own commands, after checking the arguments that it would answer with a traceback."""

import argparse
import importlib
import io
import sys
import traceback
from contextlib import redirect_stdout
from pathlib import Path

from sb3_ramu.common.utils.files import existing_path
from sb3_ramu.common.utils.validation import InputError, check_names
from sb3_ramu.envs.graphics import choose_backend, has_display
from sb3_ramu.plant.describing.making import import_user_module, resolve


def run_zoo_command(name: str, argv: list[str]) -> None:
    choose_backend()
    from sb3_ramu.experiments.zoo import register
    from sb3_ramu.experiments.zoo_costs import plot_train_with_costs

    register()
    if name in ("train", "enjoy"):
        module = importlib.import_module(f"rl_zoo3.{name}")
        if not {"-h", "--help"} & set(argv):
            argv = _checked(name, argv)
    else:
        try:
            module = importlib.import_module(f"rl_zoo3.plots.{name}")
        except ImportError as error:
            raise InputError(
                f"{name} needs {error.name}. In the project's folder, run: pip install '.[plots]'"
            ) from None
    typed = sys.argv
    sys.argv = [f"sb3-ramu {name}", *argv]  # the Zoo's commands take no arguments
    try:
        if name == "plot_train":
            plot_train_with_costs(module)
        else:
            getattr(module, name)()
    except (NameError, SyntaxError) as error:
        if (
            getattr(error, "filename", traceback.extract_tb(error.__traceback__)[-1].filename)
            != "<string>"
        ):
            raise
        raise InputError(
            f"RL Zoo reads KEY:VALUE as Python, and could not ({error}). Quote text twice: risk_measure:\"'cvar:0.4'\"."
        ) from None
    finally:
        sys.argv = typed


def _checked(name: str, argv: list[str]) -> list[str]:
    """The arguments, with defaults that suit this package, and a short task name spelt out."""
    from rl_zoo3.utils import ALGOS

    parser = argparse.ArgumentParser(add_help=False)  # it takes abbreviations, as the Zoo's does
    parser.add_argument("--algo", default="ramu")
    parser.add_argument("--env")
    parser.add_argument("--gym-packages", nargs="+", default=[])
    parser.add_argument(
        "-f", "--folder" if name == "enjoy" else "--log-folder", dest="folder", default="logs"
    )
    if name == "train":
        parser.add_argument("-i", "--trained-agent")
    args, rest = parser.parse_known_args(argv)

    check_names("algorithm", [args.algo], ALGOS)
    if args.env is None:
        flags = [flag for flag in rest if flag.startswith("--")]
        raise InputError(
            f"{name} needs --env, such as rwrl/cartpole-swingup-v0.{f' It got {flags}.' if flags else ''}"
        )
    for package in args.gym_packages:
        import_user_module(package)
    env = resolve(args.env)
    if not isinstance(env, str):
        raise InputError(
            f"RL Zoo needs a registered id, and {args.env} is a function. Register it with gymnasium.register."
        )
    packages = [*args.gym_packages, *args.env.split(":")[:-1]]
    checked = [*rest, "--algo", args.algo, "--env", env, "-f", args.folder]
    checked += ["--gym-packages", *packages] if packages else []

    if name == "train" and args.trained_agent:
        checked += ["-i", str(existing_path(args.trained_agent, ".zip"))]
    if name == "enjoy":
        _check_run_exists(Path(args.folder), args.algo, env, rest)
        if not has_display() and "--no-render" not in rest:
            print(
                "There is no display, so this runs with --no-render. `sb3-ramu record` makes a GIF."
            )
            checked.append("--no-render")
    return checked


def _check_run_exists(folder: Path, algo: str, env: str, argv: list[str]) -> None:
    from rl_zoo3.utils import EnvironmentName, get_model_path

    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--exp-id", type=int, default=0)
    parser.add_argument("--load-best", action="store_true")
    parser.add_argument("--load-checkpoint")
    parser.add_argument("--load-last-checkpoint", action="store_true")
    choice, _ = parser.parse_known_args(argv)
    if "rl-trained-agents" in str(folder):  # the Zoo downloads these itself
        return
    runs = [run.name for run in existing_path(folder / algo).iterdir() if run.is_dir()]
    try:
        with redirect_stdout(io.StringIO()):
            get_model_path(
                folder=str(folder), algo=algo, env_name=EnvironmentName(env), **vars(choice)
            )
    except (AssertionError, ValueError) as error:
        if choice.load_best:
            reason = " A run has a best model only if some evaluation was within budget."
        else:
            reason = ""
        raise InputError(
            f"{error}. The runs there: {', '.join(sorted(runs)[:10])}.{reason}"
        ) from None
