"""The command that designs a controller."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from sb3_ramu.cli.policies import NOT_SAFE, keywords_of, uncertainty_of
from sb3_ramu.cli.values import typed_value
from sb3_ramu.common.utils.files import check_writable
from sb3_ramu.experiments.saved_runs import open_run
from sb3_ramu.fitting import FittedPlant
from sb3_ramu.synthesis import pipeline

NOT_AHEAD = 4


def design(args: Namespace) -> int:
    check_writable(args.out / "model.zip")
    typed = {
        name: getattr(args, name)
        for name in ("cost_budget", "max_episode_cost", "min_episode_cost")
    }
    options: dict[str, Any] = {
        name: typed_value(x, f"--{name.replace('_', '-')}")
        for name, x in typed.items()
        if x is not None
    }
    plain = (
        "structure",
        "action_rate",
        "seconds",
        "seed",
        "step_time",
        "rounds",
        "cost_key",
        "missing_cost",
        "episode_length",
        "confidence",
    )
    options |= {name: getattr(args, name) for name in plain if getattr(args, name) is not None}
    result = pipeline.design(
        FittedPlant.load(args.plant) if Path(args.plant).is_file() else args.plant,
        uncertainty=uncertainty_of(args),
        baseline=args.baseline and open_run(args.baseline).model,
        integrate=[int(name) if name.lstrip("-").isdecimal() else name for name in args.integrate],
        n_workers=args.workers,
        env_kwargs=keywords_of(args.env_kwargs),
        **options,
    )
    result.save(args.out)
    print(
        f"Wrote the model, its C{' and the report' * (result.comparison is not None)} in {args.out}"
    )
    if isinstance(result.stopped_by, KeyboardInterrupt):
        raise result.stopped_by
    if result.stopped_by is not None:
        return 1
    if not result.is_safe:
        return NOT_SAFE
    if result.has_baseline:
        is_ahead = result.beats_baseline
    else:
        is_ahead = not (result.has_abandoned_task or result.is_unstable)
    return 0 if is_ahead else NOT_AHEAD
