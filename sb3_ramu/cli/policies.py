"""The commands that take one saved policy: `evaluate`, `record` and `export`."""

import ast
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from sb3_ramu.evaluation.conditions import DEFAULT_POINTS, plan_conditions, spaced_values
from sb3_ramu.evaluation.sweeps import sweep
from sb3_ramu.evaluation.tables import CURVE, read_curves, write_table
from sb3_ramu.experiments.hyperparams import merge, parse_yaml
from sb3_ramu.experiments.runs import curve_rows
from sb3_ramu.experiments.saved_runs import PRETRAINED, SavedRun, open_run
from sb3_ramu.export import export_onnx
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.utils.files import check_writable, safe_name
from sb3_ramu.utils.validation import InputError


def evaluate(args: Namespace) -> None:
    run = open_run(args.model, args.algo)
    system = run.environment(args.env, _keywords(args.env_kwargs))
    values = None if args.values is None else parse_yaml(f"[{','.join(args.values)}]".replace(",,", ","), "--values")
    if args.range is not None:
        values = spaced_values(args.range[0], args.range[1], DEFAULT_POINTS if args.points is None else args.points)
    conditions = plan_conditions(system, args.parameter, values, args.nominal)
    if args.points is not None and args.values is None:
        conditions = replace(conditions, values=tuple(spaced_values(conditions.values[0], conditions.values[-1], args.points)))
    out = args.out or _folder_for(run) / f"episodes-{safe_name(f'{run.path.stem}-{conditions.parameter}')}.csv"
    check_writable(out)

    options = {"n_eval_episodes": args.episodes, "n_workers": args.workers, "confidence": args.confidence}
    options |= _episode_options(args, run)
    result = sweep(run.model, system, conditions.parameter, conditions.values, nominal=conditions.nominal, **options)
    print(result)
    method, seed = args.method or run.method, run.seed if args.train_seed is None else args.train_seed
    result.to_csv(out, method, seed)
    if isinstance(run.model, RAMUSafe):
        _add_curve(out.with_name(CURVE), [row | {"seed": seed} for row in curve_rows(run.model, result.task, method)])
    print(f"Episodes: {out}")


def _add_curve(path: Path, rows: list[dict[str, Any]]) -> None:
    """Put a policy's learning curve beside its episodes, for the report, keeping those of other policies."""
    if not rows:
        return
    try:
        existing = read_curves(path) if path.exists() else []
    except InputError:
        print(f"{path} is some other file, so the learning curve was not written.")
        return
    others = [row for row in existing if any(row[key] != rows[0][key] for key in ("task", "method", "seed"))]
    write_table(path, [*others, *rows])


def record(args: Namespace) -> None:
    from sb3_ramu.evaluation.video import record_episode

    run = open_run(args.model, args.algo)
    system = run.environment(args.env, _keywords(args.env_kwargs))
    check_writable(args.out)
    with system(render_mode="rgb_array") as env:
        result = record_episode(run.model, env, args.out, max_frames=args.max_frames, **_episode_options(args, run))
    print(f"Reward {result.mean_reward:.4g}, cost {result.costs[0]}. Wrote {args.out}")


def export(args: Namespace) -> None:
    run = open_run(args.model)
    out = args.out or _folder_for(run) / f"{run.path.stem}.onnx"
    export_onnx(run.model, out, args.stochastic)
    print(f"Wrote {out}")


def _folder_for(run: SavedRun) -> Path:
    return Path() if run.path.parent == PRETRAINED else run.path.parent


def _episode_options(args: Namespace, run: SavedRun) -> dict[str, Any]:
    budget = None if args.cost_budget is None else _value(args.cost_budget, "--cost-budget")
    costs = {"cost_budget": budget, "cost_key": args.cost_key, "missing_cost": args.missing_cost}
    return {"deterministic": args.deterministic, "seed": args.seed} | costs | run.adapters


def _value(text: str, source: str) -> Any:
    """YAML, or a Python literal as RL Zoo's flags take. Nothing is executed."""
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return parse_yaml(text, source)


def _keywords(pairs: list[str]) -> dict[str, Any]:
    """KEY:VALUE pairs. `perturb.pole_length:1.2` sets one key of a dict."""
    keywords = {}
    for pair in pairs:
        key, colon, text = pair.partition(":")
        if not colon:
            raise InputError(f"Write --env-kwargs as KEY:VALUE, such as action_repeat:2, not {pair!r}.")
        keywords[f"env_kwargs.{key}"] = _value(text, f"--env-kwargs {key}")
    return merge({"env_kwargs": {}}, keywords)["env_kwargs"]
