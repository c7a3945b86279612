"""One job of a grid: train, or resume, then sweep. Everything that it leaves is in its own folder."""

import hashlib
import inspect
import json
import platform
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from sb3_ramu.callbacks import SafeCheckpointCallback
from sb3_ramu.data.costs import explain_six_value_step
from sb3_ramu.envs.system import System
from sb3_ramu.evaluation.conditions import plan_conditions
from sb3_ramu.evaluation.episodes import CostSettings
from sb3_ramu.evaluation.sweeps import SweepResult, sweep
from sb3_ramu.evaluation.tables import CURVE, write_table
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.utils.files import safe_name, write_bytes
from sb3_ramu.utils.validation import check_integer, check_names

RUN_FORMAT = 1
MODEL, CHECKPOINT, RECORD, LOG = "model.zip", "checkpoint.zip", "run.json", "log.txt"
SETTING_NAMES = (
    *(name for name in inspect.signature(RAMUSafe).parameters if name not in ("env", "seed", "_init_setup_model")),
    *("n_timesteps", "env_kwargs"),
)
_PACKAGES = ("sb3-ramu", "stable-baselines3", "torch", "gymnasium", "dm_control", "mujoco", "numpy")


@dataclass(frozen=True)
class Job:
    """
    :param task: The name in results.
    :param env: What `make_env` takes.
    :param method: The name in results, with any varied settings.
    :param settings: RAMUSafe's arguments, `n_timesteps` and `env_kwargs`.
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
        return System(self.env, self.settings.get("env_kwargs") or {})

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
    canonical = json.loads(json.dumps(content, default=str), parse_int=float)  # 1e6 and 1000000 are one setting
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:12]


def status(job: Job, root: Path) -> str:
    folder = root / job.folder
    stages = {job.episodes_file: "done", MODEL: "trained", CHECKPOINT: "interrupted"}
    return next((stage for name, stage in stages.items() if (folder / name).exists()), "new")


def build_model(job: Job) -> RAMUSafe:
    arguments = {name: value for name, value in job.settings.items() if name not in ("n_timesteps", "env_kwargs")}
    arguments.setdefault("policy", "MlpPolicy")
    return RAMUSafe(env=job.system(), seed=job.seed, **arguments)


def check_job(job: Job) -> None:
    """Raise now whatever error in the job's settings would surface in training or in the sweep."""
    check_names("setting", job.settings, SETTING_NAMES)
    check_integer("n_timesteps", job.settings.get("n_timesteps"))
    model = build_model(job)
    assert model.env is not None
    model.env.reset()
    with explain_six_value_step():
        info = model.env.step(model.action_space.sample()[None])[3][0]
    for budget in (None, job.sweep.get("cost_budget")):
        CostSettings.of(model, budget).reader()(info, 1)
    model.env.close()
    plan_conditions(job.system.nominal(), *(job.sweep.get(name) for name in ("parameter", "values", "nominal")))


def run_job(
    job: Job,
    folder: Path,
    checkpoint_seconds: float = 300.0,
    on_checkpoint: Callable[[Path], None] | None = None,
    callbacks: Sequence[BaseCallback] = (),
) -> SweepResult:
    """Do whatever of the job is not yet in `folder`."""
    if not (folder / MODEL).exists():
        checkpointer = SafeCheckpointCallback(folder / CHECKPOINT, save_seconds=checkpoint_seconds, on_save=on_checkpoint)
        _train(job, folder, [checkpointer, *callbacks])
    model = RAMUSafe.load(folder / MODEL)
    # Test episodes differ from policy to policy, and from the first episodes of training.
    options: dict[str, Any] = {"seed": 1_000_000 + 1000 * (job.seed % 1_000_000)} | job.sweep
    result = sweep(model, job.system.nominal(), n_workers=1, **options)
    if curve := curve_rows(model, job.task, job.method):
        write_table(folder / CURVE, curve)
    write_table(folder / job.episodes_file, [row | {"task": job.task} for row in result.rows(job.method, job.seed)])
    return result


def _train(job: Job, folder: Path, callbacks: list[BaseCallback]) -> None:
    if resumed := (folder / CHECKPOINT).exists():
        model = RAMUSafe.load_checkpoint(folder / CHECKPOINT, job.system())
        print(f"Resuming {job} from step {model.num_timesteps}")
    else:
        model = build_model(job)
    record = {
        "format_version": RUN_FORMAT,
        **vars(job),
        "resumed_from_step": model.num_timesteps if resumed else None,
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
    }
    write_bytes(folder / RECORD, json.dumps(record, indent=2, default=str).encode())
    model.learn(**model._rest_of(int(job.settings["n_timesteps"])), callback=callbacks)
    model.save(folder / MODEL)
    (folder / CHECKPOINT).unlink(missing_ok=True)


def curve_rows(model: RAMUSafe, task: str, method: str) -> list[dict[str, Any]]:
    """The model's training episodes, one row per point and constraint."""
    return [
        {"task": task, "method": method, "seed": model.seed or 0, "timesteps": timesteps}
        | {"reward": round(reward / count, 6), "constraint": name, "cost": round(cost / count, 6)}
        for timesteps, count, reward, *costs in model._experience.curve
        for name, cost in zip(model._collector.read_costs.logged_names, costs, strict=True)
    ]
