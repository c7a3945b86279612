"""What each `sb3-ramu` command does with its parsed arguments."""

import ast
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from sb3_ramu.envs.making import make_env
from sb3_ramu.evaluation.conditions import DEFAULT_POINTS, plan_conditions, spaced_values
from sb3_ramu.evaluation.sweeps import sweep
from sb3_ramu.evaluation.tables import CURVE, read_curves, write_table
from sb3_ramu.experiments import grid as grids
from sb3_ramu.experiments.grid_file import grid_path, read_grid
from sb3_ramu.experiments.runs import curve_rows
from sb3_ramu.experiments.saved_runs import PRETRAINED, SavedRun, open_run
from sb3_ramu.experiments.settings import merge, parse_yaml
from sb3_ramu.export import export_onnx
from sb3_ramu.files import check_writable, safe_name
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.validation import InputError, check_integer, check_number


def demo(args: Namespace) -> None:
    from sb3_ramu.experiments.demo import run_demo

    steps = None if args.steps is None else check_integer("--steps", args.steps)
    run_demo(args.out, check_integer("--seed", args.seed, 0), steps, args.points, check_integer("--episodes", args.episodes))


def evaluate(args: Namespace) -> None:
    run = open_run(args.model, args.algo)
    env, env_kwargs = run.environment(args.env, _keywords(args.env_kwargs))
    values = None if args.values is None else parse_yaml(f"[{','.join(args.values)}]".replace(",,", ","), "--values")
    if args.range is not None:
        values = spaced_values(args.range[0], args.range[1], DEFAULT_POINTS if args.points is None else args.points)
    conditions = plan_conditions(env, env_kwargs, args.parameter, values, args.nominal)
    if args.points is not None and args.values is None:
        conditions = replace(conditions, values=tuple(spaced_values(conditions.values[0], conditions.values[-1], args.points)))
    out = args.out or _folder_for(run) / f"episodes-{safe_name(f'{run.path.stem}-{conditions.parameter}')}.csv"
    check_writable(out)

    result = sweep(
        run.model,
        env,
        conditions.parameter,
        conditions.values,
        env_kwargs=env_kwargs,
        nominal=conditions.nominal,
        n_eval_episodes=args.episodes,
        n_workers=args.workers,
        confidence=args.confidence,
        **_episode_options(args, run),
    )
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
    source, env_kwargs = run.environment(args.env, _keywords(args.env_kwargs))
    check_writable(args.out)
    with make_env(source, env_kwargs | {"render_mode": "rgb_array"}) as env:
        result = record_episode(run.model, env, args.out, max_frames=args.max_frames, **_episode_options(args, run))
    print(f"Reward {result.mean_reward:.4g}, cost {result.costs[0]}. Wrote {args.out}")


def grid(args: Namespace) -> int:
    path = grid_path(args.file)
    jobs, root = read_grid(path), args.out or Path("runs", path.stem)
    n_workers = None if args.workers is None else check_integer("--workers", args.workers)
    seconds = check_number("--checkpoint-seconds", args.checkpoint_seconds, "(0, inf]")
    grids.check_jobs(jobs)
    if args.dry_run:
        print(grids.list_jobs(jobs, root))
        return 0
    if failed := grids.run_grid(jobs, root, n_workers, args.ray_address, seconds):
        print(f"{len(failed)} of {len(jobs)} jobs failed. Run the same command again to retry them.")
        return 1
    print(f"All done. Next: sb3-ramu report {root}")
    return 0


def report(args: Namespace) -> None:
    from sb3_ramu.evaluation.report import write_report

    print(write_report(args.results, args.out, args.baseline))
    print(f"Report: {args.out / 'report.html'}")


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
