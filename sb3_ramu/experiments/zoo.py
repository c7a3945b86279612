"""Registers the named methods with the stock RL Zoo. Its other algorithms behave as before."""

import functools
import inspect
import io
from collections import OrderedDict
from collections.abc import Callable
from contextlib import redirect_stdout
from importlib.util import find_spec
from pathlib import Path
from pprint import pprint
from types import SimpleNamespace
from typing import Any
from unittest import mock

import optuna
from rl_zoo3 import enjoy, exp_manager, hyperparams_opt
from rl_zoo3.exp_manager import ExperimentManager
from rl_zoo3.utils import ALGOS, create_test_env
from stable_baselines3.common.callbacks import EvalCallback

from sb3_ramu.callbacks import SafeCheckpointCallback, SafeEvalCallback
from sb3_ramu.common.saving import checkpoints
from sb3_ramu.common.utils.validation import InputError, check_integer, check_names
from sb3_ramu.experiments.hyperparams import (
    PRESETS,
    apply_method,
    named_methods,
    preset_path,
    preset_settings,
)
from sb3_ramu.experiments.runs import CHECKPOINT, RAMU_ARGUMENTS, SETTING_NAMES
from sb3_ramu.experiments.saved_runs import check_whole, is_whole, zoo_file
from sb3_ramu.experiments.zoo_costs import PrintCosts, WriteMonitorFiles
from sb3_ramu.experiments.zoo_format import FILE_PRESET, load_named_log, with_dicts
from sb3_ramu.plant.describing.making import make_env
from sb3_ramu.plant.uncertainty.adjustable import AdjustableEnv
from sb3_ramu.ramu import RAMUSafe

# A trial over budget scores below this, and lower the further over it is, so that any trial within budget beats it.
OVER_BUDGET_SCORE = -1e12


@functools.cache
def register() -> None:
    for method in named_methods():
        ALGOS[method] = RAMUSafe
        hyperparams_opt.HYPERPARAMS_SAMPLER[method] = _sample
        hyperparams_opt.HYPERPARAMS_CONVERTER[method] = _convert
    # The methods are replaced on the class itself, because a user's script may have imported it already.
    _extend("read_hyperparameters", _read_hyperparameters)
    _extend("create_envs", _create_envs)
    _extend("create_callbacks", _create_callbacks)
    _extend("learn", _learn)
    _extend("hyperparameters_optimization", _optimize)
    _extend("objective", _objective)
    enjoy.create_test_env = _create_test_env  # type: ignore[assignment]


def _create_test_env(*args: Any, hyperparams: dict[str, Any], **kwargs: Any) -> PrintCosts:
    return PrintCosts(create_test_env(*args, hyperparams=hyperparams, **kwargs), hyperparams)  # type: ignore[misc]


def _extend(name: str, extension: Callable[..., Any]) -> None:
    stock = getattr(ExperimentManager, name)

    @functools.wraps(stock)
    def method(manager: Any, *args: Any, **kwargs: Any) -> Any:
        if issubclass(ALGOS.get(manager.algo, object), RAMUSafe):
            return extension(manager, functools.partial(stock, manager), *args, **kwargs)
        return stock(manager, *args, **kwargs)

    setattr(ExperimentManager, name, method)


def _read_hyperparameters(
    manager: Any, stock: Callable[[], Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    env_id = manager.env_name.gym_id
    changes = [manager.custom_hyperparams or {}, {"env_kwargs": manager.env_kwargs}]
    if manager.storage and manager.study_name and manager.trial_id is not None:
        changes.insert(0, manager.load_trial(manager.storage, manager.study_name, manager.trial_id))
    method = manager.algo if manager.algo in named_methods() else "ramu"
    settings = apply_method(method, env_id, _base_settings(manager, stock), specific=changes)
    settings.setdefault("policy", "MlpPolicy")
    if not manager.continue_training:
        settings.setdefault("preset", FILE_PRESET)
    check_names(
        "hyperparameter",
        settings,
        [*SETTING_NAMES, "vec_env_wrapper", *_own_arguments(ALGOS[manager.algo])],
    )
    if manager.n_timesteps > 0:
        settings["n_timesteps"] = manager.n_timesteps
    settings["n_timesteps"] = check_integer("n_timesteps", settings.get("n_timesteps"))

    # The Zoo lets --env-kwargs replace a preset's keywords, and evaluates without those. Here they merge, everywhere.
    manager.env_kwargs = manager.args.env_kwargs = dict(settings["env_kwargs"])
    manager.eval_env_kwargs = manager.env_kwargs | (manager._eval_env_kwargs_args or {})
    for kwargs in (manager.env_kwargs, manager.eval_env_kwargs):
        make_env(env_id, kwargs).close()
    manager.has_budget = settings.get("cost_budget", True) is not None
    uncertainty = with_dicts({"uncertainty": settings.get("uncertainty")})["uncertainty"]
    if uncertainty:
        settings["uncertainty"] = uncertainty
    manager.has_uncertainty = bool(uncertainty)
    pprint(settings)
    saved = OrderedDict(sorted(settings.items()))
    manager.transitions = settings.pop("transitions", None)
    if manager.transitions is not None and manager.optimize_hyperparameters:
        raise InputError(
            "RL Zoo builds each trial's model itself, so --optimize cannot start from transitions. Use a grid."
        )
    return settings, saved


def _own_arguments(algorithm: type) -> list[str]:
    """Those that subclasses of RAMUSafe add."""
    subclasses = algorithm.__mro__[: algorithm.__mro__.index(RAMUSafe)]
    parameters = [
        parameter for cls in subclasses for parameter in inspect.signature(cls).parameters.values()
    ]
    return [parameter.name for parameter in parameters if parameter.default is not parameter.empty]


def _base_settings(manager: Any, stock: Callable[[], Any]) -> dict[str, Any]:
    config = str(manager.config)
    zoo_folder = Path(exp_manager.__file__).parent
    if Path(config) in (
        folder / "hyperparams" / f"{manager.algo}.yml" for folder in (zoo_folder, zoo_folder.parent)
    ):
        # There was no --conf-file, so the Zoo guessed at one of its own.
        if manager.continue_training:
            continued = zoo_file(Path(manager.trained_agent).parent, "config.yml")
        else:
            continued = {}
        if continued:
            print(f"Continuing with the settings of {manager.trained_agent}")
            return {
                name: value for name, value in continued.items() if not _is_in_model(name, value)
            }
        config = "paper"
    if (
        config.lower() in PRESETS
        or config.lower().endswith((".yml", ".yaml"))
        or not _is_python(config)
    ):
        print(f"Loading hyperparameters from: {preset_path(config)}")
        return preset_settings(preset_path(config), manager.env_name.gym_id)
    with redirect_stdout(io.StringIO()):
        return stock()[0]


def _is_in_model(name: str, value: Any) -> bool:
    """An object cannot be read back from the Zoo's YAML. If it is one of RAMUSafe's arguments, the model has kept it."""
    if name in RAMU_ARGUMENTS and name != "policy":
        return not is_whole(value) or name in ("replay_buffer_class", "policy_kwargs")
    check_whole(name, value, "Pass its config with -conf to continue it.")
    return False


def _is_python(config: str) -> bool:
    return config.endswith(".py") or "." in config or find_spec(config) is not None


def _create_envs(
    manager: Any,
    stock: Callable[..., Any],
    n_envs: int,
    eval_env: bool = False,
    no_log: bool = False,
) -> Any:
    """The Zoo has no hook below its Monitor, so its first wrapper puts there an env that can be varied."""
    if eval_env or not getattr(manager, "has_uncertainty", False):
        return stock(n_envs, eval_env, no_log=True)  # `WriteMonitorFiles` logs, with costs
    env_id = manager.env_name.gym_id
    kwargs = manager.env_kwargs
    own_wrapper = manager.env_wrapper

    def wrap(monitor: Any) -> Any:
        monitor.env.close()
        monitor.env = AdjustableEnv(str(env_id), **kwargs)
        return monitor if own_wrapper is None else own_wrapper(monitor)

    with mock.patch.object(manager, "env_wrapper", wrap):
        return stock(n_envs, eval_env, no_log=True)


def _create_callbacks(manager: Any, stock: Callable[[], None]) -> None:
    if manager.has_budget:
        manager.deterministic_eval = False  # the sampled policy is the one that training constrains
    stock()
    if manager.has_budget and manager.callbacks and type(manager.callbacks[-1]) is EvalCallback:
        plain = manager.callbacks.pop()
        kept = (
            "eval_env",
            "callback_on_new_best",
            "n_eval_episodes",
            "eval_freq",
            "best_model_save_path",
            "deterministic",
        )
        manager.callbacks.append(
            SafeEvalCallback(
                log_path=manager.save_path, **{name: getattr(plain, name) for name in kept}
            )
        )
    manager.callbacks.append(
        WriteMonitorFiles(manager.save_path, manager.env_name.gym_id, manager.monitor_kwargs)
    )
    save_freq = manager.save_freq * manager.n_envs if manager.save_freq > 0 else None
    manager.callbacks.append(SafeCheckpointCallback(Path(manager.save_path, CHECKPOINT), save_freq))


def _learn(manager: Any, stock: Callable[[Any], None], model: RAMUSafe) -> None:
    """Given a checkpoint, -i resumes the run and takes it to n_timesteps in all. Given a model, it is the Zoo's own."""
    if not (manager.continue_training and checkpoints.is_checkpoint(manager.trained_agent)):
        if not (manager.continue_training and model._has_log and model.replay_buffer.size()):
            load_named_log(model, manager.transitions)
        return stock(model)
    model._resume(manager.trained_agent)
    print(f"Resuming from step {model.num_timesteps} of {manager.n_timesteps}")
    rest = model._rest_of(manager.n_timesteps)
    return stock(
        SimpleNamespace(learn=lambda _, **kwargs: model.learn(**rest, **kwargs), env=model.env)
    )


class _SafeTrialCallback(SafeEvalCallback):
    """Stands in for the Zoo's TrialEvalCallback, whose `last_mean_reward` is the tuning objective."""

    def __init__(self, eval_env: Any, trial: optuna.Trial, **kwargs: Any) -> None:
        super().__init__(eval_env, verbose=0, **kwargs)
        self.trial = trial
        self.is_pruned = False

    def _on_step(self) -> bool:
        previous = self.last_result
        super()._on_step()
        result = self.last_result
        if result is None or result is previous:
            return True
        if not result.within_budget:
            self.last_mean_reward = OVER_BUDGET_SCORE * (1 + result.excess)
        self.trial.set_user_attr("within_budget", result.within_budget)
        self.trial.set_user_attr("last_evaluation", str(result))
        self.trial.report(self.last_mean_reward, self.n_calls // self.eval_freq)
        self.is_pruned = self.trial.should_prune()
        return not self.is_pruned


def _optimize(manager: Any, stock: Callable[[], None]) -> None:
    # For a subclass that brings none.
    hyperparams_opt.HYPERPARAMS_SAMPLER.setdefault(manager.algo, _sample)
    hyperparams_opt.HYPERPARAMS_CONVERTER.setdefault(manager.algo, _convert)
    callback = _SafeTrialCallback if manager.has_budget else exp_manager.TrialEvalCallback
    # The Zoo builds it mid-method, from this global.
    with mock.patch.object(exp_manager, "TrialEvalCallback", callback):
        stock()


def _objective(manager: Any, stock: Callable[[optuna.Trial], float], trial: optuna.Trial) -> float:
    try:
        return stock(trial)
    except FloatingPointError as error:  # one diverged trial must not end the study
        raise optuna.TrialPruned(str(error)) from error
    except optuna.TrialPruned as pruned:
        if isinstance(pruned.__cause__, InputError):  # every other trial would meet it too
            raise pruned.__cause__ from None
        raise


def _sample(
    trial: optuna.Trial, n_actions: int, n_envs: int, additional_args: dict[str, Any]
) -> dict[str, Any]:
    # The perturbation scale and risk measure are left alone: tuning on the nominal system would tune robustness away.
    trial.suggest_float("learning_rate", 5e-5, 2e-3, log=True)
    trial.suggest_float("one_minus_gamma", 0.005, 0.05, log=True)
    trial.suggest_float("tau", 0.002, 0.05, log=True)
    trial.suggest_float("mean_kl_bound", 2e-3, 5e-2, log=True)
    trial.suggest_float("std_kl_bound", 1e-6, 1e-3, log=True)
    return _convert(trial.params)


def _convert(sampled_params: dict[str, Any]) -> dict[str, Any]:
    settings = dict(sampled_params)
    settings["gamma"] = 1 - settings.pop("one_minus_gamma")
    return settings
