"""One job of a grid: train, or resume, then sweep. Everything that it leaves is in its own folder."""

import hashlib
import inspect
import json
import platform
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from sb3_ramu.callbacks import SafeCheckpointCallback
from sb3_ramu.common.data.steps import explain_other_conventions
from sb3_ramu.common.training.sac_arguments import SAC_ARGUMENTS
from sb3_ramu.common.utils.files import safe_name, write_bytes
from sb3_ramu.common.utils.validation import check_integer, check_names
from sb3_ramu.evaluation.presenting.tables import CURVE, write_table
from sb3_ramu.evaluation.results import SweepResult
from sb3_ramu.evaluation.sweeps import plan_sweep, sweep
from sb3_ramu.experiments import zoo_format
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.plant.describing.system import System
from sb3_ramu.ramu import RAMUSafe

RUN_FORMAT = 1
MODEL = "model.zip"
CHECKPOINT = "checkpoint.zip"
RECORD = "run.json"
LOG = "log.txt"
_SET_BY_THE_JOB = ("env", "seed", "_init_setup_model", "sac_arguments")
RAMU_ARGUMENTS = (
    *(name for name in inspect.signature(RAMUSafe).parameters if name not in _SET_BY_THE_JOB),
    *SAC_ARGUMENTS,
)
SETTING_NAMES = (*RAMU_ARGUMENTS, *zoo_format.ZOO_KEYS)
_PACKAGES = ("sb3-ramu", "stable-baselines3", "torch", "gymnasium", "dm_control", "mujoco", "numpy")


@dataclass(frozen=True)
class Job:
    """
    :param task: The name in results.
    :param env: What `make_env` takes.
    :param method: The name in results, with any varied settings.
    :param settings: RAMUSafe's arguments, and RL Zoo's other keys.
    :param sweep: The arguments of `sweep`.
    """

    task: str
    env: str
    method: str
    seed: int
    settings: dict[str, Any]
    sweep: dict[str, Any]

    @property
    def system(self) -> System:
        return zoo_format.system_of(self.env, self.settings)

    @property
    def folder(self) -> Path:
        """Named by a hash of all that decides the training, so that a changed setting never meets an old result."""
        digest = _digest(self.task, self.env, self.method, self.seed, self.settings)
        return Path(safe_name(self.task), safe_name(self.method), f"seed{self.seed}-{digest}")

    @property
    def episodes_file(self) -> str:
        """A changed sweep gets a new file from the same model."""
        return f"episodes-{_digest(self.sweep)}.csv"

    def __str__(self) -> str:
        return f"{self.task} {self.method} seed {self.seed}"


# Each job as it ends, with its error if it failed.
Outcomes = Generator[tuple[Job, BaseException | None], None, None]


def _digest(*content: Any) -> str:
    # 1e6 and 1000000 are one setting.
    canonical = json.loads(json.dumps(content, default=str), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:12]


def status(job: Job, root: Path) -> str:
    folder = root / job.folder
    stages = {job.episodes_file: "done", MODEL: "trained", CHECKPOINT: "interrupted"}
    return next((stage for name, stage in stages.items() if (folder / name).exists()), "new")


def build_model(job: Job) -> RAMUSafe:
    env = zoo_format.training_env(job.system, job.settings)
    model = RAMUSafe(env=env, seed=job.seed, **zoo_format.model_arguments(job.settings, env))
    zoo_format.load_named_log(model, job.settings.get("transitions"))
    return model


def check_job(job: Job) -> None:
    """Raise now whatever error in the job's settings would surface in training or in the sweep."""
    check_names("setting", job.settings, SETTING_NAMES)
    check_integer("n_timesteps", job.settings.get("n_timesteps"))
    model = build_model(job)
    assert model.env is not None
    model.env.reset()
    with explain_other_conventions():
        info = model.env.step(np.array([model.action_space.sample()] * model.n_envs))[3][0]
    for budget in (None, job.sweep.get("cost_budget")):
        CostSettings.of(model, budget).reader()(info, 1)
    model.env.close()
    zoo_format.callbacks_of(job.settings)
    plan_sweep(
        model,
        job.system.nominal(),
        *(job.sweep.get(name) for name in ("parameter", "values", "nominal", "uncertainty")),
    )


def run_job(
    job: Job,
    folder: Path,
    checkpoint_seconds: float = 300.0,
    on_checkpoint: Callable[[Path], None] | None = None,
    callbacks: Sequence[BaseCallback] = (),
) -> SweepResult:
    """Do whatever of the job is not yet in `folder`."""
    if not (folder / MODEL).exists():
        checkpointer = SafeCheckpointCallback(
            folder / CHECKPOINT, save_seconds=checkpoint_seconds, on_save=on_checkpoint
        )
        _train(job, folder, [checkpointer, *callbacks, *zoo_format.callbacks_of(job.settings)])
    model = RAMUSafe.load(folder / MODEL, device=job.settings.get("device", "auto"))
    # Test episodes differ from policy to policy, and from the first episodes of training.
    options: dict[str, Any] = {"seed": 1_000_000 + 1000 * (job.seed % 1_000_000)} | job.sweep
    options["frame_stack"] = job.settings.get("frame_stack")
    result = sweep(model, job.system.nominal(), n_workers=1, **options)
    if result.is_interrupted:
        raise KeyboardInterrupt
    curve = curve_rows(model, job.task, job.method)
    if curve:
        write_table(folder / CURVE, curve)
    replace(result, task=job.task).to_csv(folder / job.episodes_file, job.method, job.seed)
    return result


def _train(job: Job, folder: Path, callbacks: list[BaseCallback]) -> None:
    resumed = (folder / CHECKPOINT).exists()
    if resumed:
        env = zoo_format.training_env(job.system, job.settings)
        device = job.settings.get("device", "auto")
        model = RAMUSafe.load_checkpoint(folder / CHECKPOINT, env, device=device)
        print(f"Resuming {job} from step {model.num_timesteps}")
    else:
        model = build_model(job)
    record = {
        "format_version": RUN_FORMAT,
        **vars(job),
        "resumed_from_step": model.num_timesteps if resumed else None,
        "versions": {
            "python": platform.python_version(),
            **{name: _version(name) for name in _PACKAGES},
        },
    }
    write_bytes(folder / RECORD, json.dumps(record, indent=2, default=str).encode())
    model.learn(
        **model._rest_of(int(job.settings["n_timesteps"])), callback=callbacks, progress_bar=False
    )
    model.save(folder / MODEL)
    (folder / CHECKPOINT).unlink(missing_ok=True)


def _version(package: str) -> str | None:
    try:
        return version(package)
    except PackageNotFoundError:  # the tasks' packages may be absent
        return None


def curve_rows(model: RAMUSafe, task: str, method: str) -> list[dict[str, Any]]:
    """The model's training episodes, one row per point and constraint."""
    return [
        {
            "task": task,
            "method": method,
            "seed": model.seed or 0,
            "timesteps": timesteps,
            "reward": round(reward / count, 6),
            "constraint": name,
            "cost": round(cost / count, 6),
        }
        for timesteps, count, reward, *costs in model._experience.curve
        for name, cost in zip(model._collector.read_costs.logged_names, costs, strict=True)
    ]
