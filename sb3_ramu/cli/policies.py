"""The commands that take controllers: `evaluate`, `compare`, `record` and `export`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import load_from_pkl

from sb3_ramu.cli.values import typed_value
from sb3_ramu.common.utils.files import check_writable, existing_path, safe_name
from sb3_ramu.common.utils.validation import InputError, check_integer
from sb3_ramu.evaluation.presenting.tables import CURVE, read_curves, write_table
from sb3_ramu.evaluation.sweeps import plan_sweep, sweep, system_of_model
from sb3_ramu.experiments.hyperparams import merge, parse_yaml
from sb3_ramu.experiments.runs import curve_rows
from sb3_ramu.experiments.saved_runs import PRETRAINED, SavedRun, open_run
from sb3_ramu.export import export_c, export_onnx
from sb3_ramu.plant.conditions import DEFAULT_POINTS, spaced_values, stated_values
from sb3_ramu.plant.describing.system import System
from sb3_ramu.plant.uncertainty.faults import FAULTS
from sb3_ramu.plant.uncertainty.points import make_at
from sb3_ramu.ramu import RAMUSafe

BOX_POINTS = 5
NOT_SAFE = 3


def evaluate(args: Namespace) -> int:
    run = open_run(args.model, args.algo)
    env, env_kwargs = run.environment(args.env, keywords_of(args.env_kwargs))
    parameter = args.parameter
    values = args.values and parse_yaml(f"[{','.join(args.values)}]".replace(",,", ","), "--values")
    if args.range is not None:
        values = _spaced(
            parameter,
            args.range[0],
            args.range[1],
            DEFAULT_POINTS if args.points is None else args.points,
        )
    if args.box is not None:
        if parameter is not None:
            raise InputError("--box names its own parameters. Leave --parameter out.")
        parameter = dict(
            _side(side, BOX_POINTS if args.points is None else args.points) for side in args.box
        )
    system = _system(run, env, env_kwargs)
    uncertainty = uncertainty_of(args)
    planned, stated = plan_sweep(run.model, system, parameter, values, args.nominal, uncertainty)
    if args.points is not None and stated and len(stated) > 1:
        parameter = stated_values(system, stated, check_integer("points", args.points, 2, 10_000))
    elif args.points is not None and args.values is None and args.box is None:
        values = _spaced(
            planned.parameters[0], planned.values[0][0], planned.values[0][-1], args.points
        )
    out = (
        args.out
        or _folder_for(run)
        / f"episodes-{safe_name('-'.join([run.path.stem, *planned.parameters]))}.csv"
    )
    check_writable(out)

    options: dict[str, Any] = _sweep_options(args, run) | {
        "uncertainty": uncertainty if args.points is None else None
    }
    if args.points is not None and parameter is None:
        parameter = planned.parameters[0]
    result = sweep(
        run.model, env, parameter, values, env_kwargs=env_kwargs, nominal=args.nominal, **options
    )
    print(result)
    method = args.method or run.method
    seed = run.seed if args.train_seed is None else args.train_seed
    result.to_csv(out, method, seed)
    if isinstance(run.model, RAMUSafe):
        _add_curve(
            out.with_name(CURVE),
            [row | {"seed": seed} for row in curve_rows(run.model, result.task, method)],
        )
    print(f"Episodes: {out}")
    if result.is_interrupted:
        raise KeyboardInterrupt
    if args.require_safe and not result.all_safe:
        print("Not every point is shown to be safe.")
        return NOT_SAFE
    return 0


def compare(args: Namespace) -> None:
    from sb3_ramu.evaluation import comparison, report

    runs = [open_run(name, args.algo) for name in args.controllers]
    if len({run.method for run in runs}) == len(runs):
        names = [run.method for run in runs]
    else:
        names = args.controllers
    # The first that was trained says what the env is.
    trained = next(
        (run for run in runs if hasattr(run.model, "trained_on") or run.settings), runs[0]
    )
    if any(any(run.adapters.values()) for run in runs):
        raise InputError(
            "A run trained under VecNormalize or stacked frames. Export it, and compare that file."
        )
    env, env_kwargs = trained.environment(args.env, keywords_of(args.env_kwargs))
    check_writable(args.out / "report.html")
    options = {
        name: value for name, value in _sweep_options(args, trained).items() if value is not None
    }
    models = {name: run.model for name, run in zip(names, runs, strict=True)}
    result = comparison.compare(
        models, env, env_kwargs=env_kwargs, uncertainty=uncertainty_of(args), **options
    )
    print(result)
    report.write_report(result, args.out)
    print(f"Report: {args.out / 'report.html'}")
    if result.is_interrupted:
        raise KeyboardInterrupt


def _sweep_options(args: Namespace, run: SavedRun) -> dict[str, Any]:
    bounds = {name: getattr(args, name) for name in ("max_episode_cost", "min_episode_cost")}
    options = {
        name: typed_value(text, f"--{name.replace('_', '-')}")
        for name, text in bounds.items()
        if text is not None
    }
    options |= {
        "n_eval_episodes": args.episodes,
        "max_episodes": args.max_episodes,
        "draws": args.draws,
    }
    return (
        options
        | {"n_workers": args.workers, "confidence": args.confidence}
        | _episode_options(args, run)
    )


def uncertainty_of(args: Namespace) -> dict[str, Any] | None:
    spans: dict[str, Any] = {}
    for text in args.uncertainty or ():
        name, *parts = text.split(":")
        if len(parts) not in (1, 2) or not all(parts) or name in spans:
            raise InputError(
                f"Write each parameter of --uncertainty once, as mass:0.8:1.2 or fluid:water,oil, not {text!r}."
            )
        values = [
            typed_value(part, f"--uncertainty {name}")
            for part in (parts if len(parts) == 2 else parts[0].split(","))
        ]
        spans[name] = tuple(values) if len(parts) == 2 else values
    return spans or None


def _side(text: str, points: int) -> tuple[str, list[float]]:
    try:
        name, low, high = text.split(":")
        ends = float(low), float(high)
    except ValueError:
        raise InputError(
            f"Write each side of --box as NAME:LOW:HIGH, such as mass:0.8:1.2, not {text!r}."
        ) from None
    return name, _spaced(name, *ends, points)


def _spaced(name: str | None, low: float, high: float, points: int) -> list[float]:
    return spaced_values(low, high, points, whole=name in FAULTS and name.endswith("_delay"))


def _system(run: SavedRun, env: Any, env_kwargs: dict[str, Any]) -> System:
    return system_of_model(run.model, env).nominal().changed(env_kwargs)


def _add_curve(path: Path, rows: list[dict[str, Any]]) -> None:
    """Put a policy's learning curve beside its episodes, for the report, keeping those of other policies."""
    if not rows:
        return
    try:
        existing = read_curves(path) if path.exists() else []
    except InputError:
        print(f"{path} is some other file, so the learning curve was not written.")
        return
    others = [
        row
        for row in existing
        if any(row[key] != rows[0][key] for key in ("task", "method", "seed"))
    ]
    write_table(path, [*others, *rows])


def record(args: Namespace) -> None:
    from sb3_ramu.evaluation.video import record_episode

    run = open_run(args.model, args.algo)
    env_kwargs = keywords_of(args.env_kwargs)
    faults = {name: env_kwargs.pop(name) for name in FAULTS if name in env_kwargs}
    system = _system(run, *run.environment(args.env, env_kwargs))
    check_writable(args.out)
    with make_at(system, faults, render_mode="rgb_array") as env:
        result = record_episode(
            run.model, env, args.out, max_frames=args.max_frames, **_episode_options(args, run)
        )
    print(f"Reward {result.mean_reward:.4g}, cost {result.costs[0]}. Wrote {args.out}")


def export(args: Namespace) -> None:
    run = open_run(args.model)
    kind = args.format or ("c" if args.out and args.out.suffix in (".c", ".h") else "onnx")
    out = args.out or _folder_for(run) / f"{run.path.stem}.{kind}"
    if kind == "onnx":
        export_onnx(run.model, out, args.stochastic, args.opset_version)
        print(f"Wrote {out}")
    elif args.stochastic or args.opset_version:
        raise InputError(
            "--stochastic and --opset-version are for ONNX. C is always the deterministic policy."
        )
    else:
        print("Wrote {} and {}".format(*export_c(run.model, out)))


def _folder_for(run: SavedRun) -> Path:
    return Path() if run.path.parent == PRETRAINED else run.path.parent


def _episode_options(args: Namespace, run: SavedRun) -> dict[str, Any]:
    budget = None if args.cost_budget is None else typed_value(args.cost_budget, "--cost-budget")
    costs = {"cost_budget": budget, "cost_key": args.cost_key, "missing_cost": args.missing_cost}
    adapters = run.adapters | (
        {} if args.frame_stack is None else {"frame_stack": args.frame_stack}
    )
    if args.vec_normalize is not None:
        adapters["vec_normalize"] = load_from_pkl(existing_path(args.vec_normalize, ".pkl"))
    return {"deterministic": args.deterministic, "seed": args.seed} | costs | adapters


def keywords_of(pairs: list[str]) -> dict[str, Any]:
    """KEY:VALUE pairs. `perturb.pole_length:1.2` sets one key of a dict."""
    keywords = {}
    for pair in pairs:
        key, colon, text = pair.partition(":")
        if not colon:
            raise InputError(
                f"Write --env-kwargs as KEY:VALUE, such as action_repeat:2, not {pair!r}."
            )
        keywords[f"env_kwargs.{key}"] = typed_value(text, f"--env-kwargs {key}")
    return merge({"env_kwargs": {}}, keywords)["env_kwargs"]
