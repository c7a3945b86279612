"""The commands that train and summarise many runs: `demo`, `grid` and `report`."""

from argparse import Namespace
from pathlib import Path

from sb3_ramu.common.utils.validation import check_integer, check_number
from sb3_ramu.experiments import grid as grids
from sb3_ramu.experiments.grid_file import grid_path, read_grid


def demo(args: Namespace) -> None:
    from sb3_ramu.experiments.demo import run_demo

    steps = None if args.steps is None else check_integer("--steps", args.steps)
    episodes = None if args.episodes is None else check_integer("--episodes", args.episodes)
    run_demo(
        args.out, check_integer("--seed", args.seed, 0), steps, args.points, episodes, args.plant
    )


def grid(args: Namespace) -> int:
    path = grid_path(args.file)
    jobs = read_grid(path)
    root = args.out or Path("runs", path.stem)
    n_workers = None if args.workers is None else check_integer("--workers", args.workers)
    seconds = check_number("--checkpoint-seconds", args.checkpoint_seconds, "(0, inf]")
    grids.check_jobs(jobs)
    if args.dry_run:
        print(grids.list_jobs(jobs, root))
        return 0
    failed = grids.run_grid(jobs, root, n_workers, args.ray_address, seconds)
    if failed:
        print(
            f"{len(failed)} of {len(jobs)} jobs failed. Run the same command again to retry them."
        )
        return 1
    print(f"All done. Next: sb3-ramu report {root}")
    return 0


def report(args: Namespace) -> None:
    from sb3_ramu.evaluation.report import write_report

    print(write_report(args.results, args.out, args.baseline, args.confidence))
    print(f"Report: {args.out / 'report.html'}")
