"""SB3 callbacks: keep the best model within budget, and never lose a run."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.callbacks import (
    BaseCallback,
    EvalCallback,
    StopTrainingOnNoModelImprovement,
)
from stable_baselines3.common.vec_env import VecEnv, sync_envs_normalization

from sb3_ramu.common.saving.formats import with_default_suffix
from sb3_ramu.common.training import logs
from sb3_ramu.common.utils.files import PathLike, atomic_write, check_writable
from sb3_ramu.common.utils.validation import InputError, check_integer, check_number
from sb3_ramu.evaluation.safety import run_on_vec_env
from sb3_ramu.evaluation.verdicts.safety_result import SafetyResult
from sb3_ramu.plant.costs import CostSettings
from sb3_ramu.ramu import RAMUSafe

__all__ = ["SafeCheckpointCallback", "SafeEvalCallback"]

DETERMINISTIC_POSITION = 6  # among EvalCallback's arguments after the env


class SafeEvalCallback(EvalCallback):
    """SB3's EvalCallback, except that `best_model.zip` is the model with the most reward among those within budget.

    If no evaluation is within budget, no best model is saved, and the callback says so at the end. It takes
    EvalCallback's arguments, and `cost_budget`, `cost_key` and `missing_cost`, which default to the model's.
    Actions are sampled by default, because that is the policy that training constrains. While over budget,
    a new lowest cost counts as an improvement for StopTrainingOnNoModelImprovement.
    """

    def __init__(self, eval_env: gym.Env | VecEnv, *args: Any, **kwargs: Any) -> None:
        self._cost_options = {
            name: kwargs.pop(name)
            for name in ("cost_budget", "cost_key", "missing_cost")
            if name in kwargs
        }
        if len(args) <= DETERMINISTIC_POSITION:
            kwargs.setdefault("deterministic", False)
        super().__init__(eval_env, *args, **kwargs)
        self.last_result: SafetyResult | None = None
        self.evaluations_costs: list[Any] = []
        self._least_excess = np.inf

    def _on_step(self) -> bool:
        if self.eval_freq <= 0 or self.n_calls % self.eval_freq:
            return True
        if self.model.get_vec_normalize_env() is not None:
            try:
                sync_envs_normalization(self.training_env, self.eval_env)
            except (AttributeError, AssertionError) as error:
                raise InputError(
                    "The training env has a VecNormalize. Wrap the evaluation env in the same way."
                ) from error
        self._is_success_buffer = []
        costs = CostSettings.of(self.model, **self._cost_options)
        n_episodes = check_integer("n_eval_episodes", self.n_eval_episodes)
        result = run_on_vec_env(
            self.model,
            self.eval_env,
            n_episodes,
            self.deterministic,
            costs,
            on_step=self._on_evaluation_step,
            monitored=True,
        )
        if not result.within_budget and result.excess < self._least_excess:
            _note_progress(self.callback)
        if result.within_budget:
            self._least_excess = np.inf
        else:
            self._least_excess = min(self._least_excess, result.excess)
        self.last_result = result
        self.last_mean_reward = result.mean_reward
        self._record(result)

        keep_training = True
        if result.within_budget and result.mean_reward > self.best_mean_reward:
            self.best_mean_reward = result.mean_reward
            if self.verbose >= 1:
                print("New best mean reward within budget!")
            if self.best_model_save_path is not None:
                self.model.save(os.path.join(self.best_model_save_path, "best_model"))
            if self.callback_on_new_best is not None:
                keep_training = self.callback_on_new_best.on_step()
        return keep_training and self._on_event()

    def _on_evaluation_step(self, info: dict[str, Any], done: bool) -> None:
        self._log_success_callback({"info": info, "done": done}, {})
        if self.render:
            self.eval_env.render()

    def _record(self, result: SafetyResult) -> None:
        if self.verbose >= 1:
            costs = [
                f"{name} {costs.mean():.4g} (budget {result.budgets[name]:g})"
                for name, costs in result.costs_by_name.items()
            ]
            print(
                f"Eval num_timesteps={self.num_timesteps}: reward {result.mean_reward:.4g}, {', '.join(costs)}"
            )
        self.logger.record("eval/mean_reward", result.mean_reward)
        self.logger.record("eval/mean_ep_length", float(result.lengths.mean()))
        self.logger.record("eval/within_budget", float(result.within_budget))
        means = [costs.mean() for costs in result.costs_by_name.values()]
        logs.record(self.logger, "eval/mean_cost", means, list(result.costs_by_name))
        if self._is_success_buffer:
            self.logger.record("eval/success_rate", float(np.mean(self._is_success_buffer)))
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)
        if self.log_path is not None:
            self.evaluations_timesteps.append(self.num_timesteps)
            self.evaluations_results.append(result.rewards.tolist())
            self.evaluations_length.append(result.lengths.tolist())
            self.evaluations_costs.append(result.costs.tolist())
            history: dict[str, Any] = {
                "timesteps": self.evaluations_timesteps,
                "results": self.evaluations_results,
            }
            history |= {"ep_lengths": self.evaluations_length, "costs": self.evaluations_costs}
            if self._is_success_buffer:
                self.evaluations_successes.append(self._is_success_buffer)
                history["successes"] = self.evaluations_successes
            with atomic_write(f"{self.log_path}.npz") as file:
                np.savez(file, **history)

    def _on_training_end(self) -> None:
        if (
            self.last_result is not None
            and self.best_model_save_path is not None
            and self.best_mean_reward == -np.inf
        ):
            print("No evaluation was within budget, so no best model was saved.")


def _note_progress(callback: BaseCallback | None) -> None:
    if (
        isinstance(callback, StopTrainingOnNoModelImprovement)
        and callback.n_calls >= callback.min_evals
    ):
        callback.no_improvement_evals = -1  # it is about to count this evaluation
    for child in getattr(callback, "callbacks", ()):
        _note_progress(child)


class SafeCheckpointCallback(BaseCallback):
    """Keeps one whole checkpoint at `path`: periodically, at the end, and before an error, Ctrl-C or SIGTERM ends the run.

    :param path: The checkpoint file, for `RAMUSafe.load_checkpoint`
    :param save_freq: Save every so many timesteps
    :param save_seconds: Save every so many seconds
    :param on_save: Called with the path after each save, to copy the file elsewhere
    """

    model: RAMUSafe

    def __init__(
        self,
        path: PathLike,
        save_freq: int | None = None,
        save_seconds: float = 600.0,
        on_save: Callable[[Any], None] | None = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(verbose)
        self.path = with_default_suffix(path, ".zip")
        self.save_freq = None if save_freq is None else check_integer("save_freq", save_freq)
        self.save_seconds = check_number("save_seconds", save_seconds, "(0, inf]")
        self.on_save = on_save
        self._signal: int | None = None
        self._is_collecting = False

    def _on_training_start(self) -> None:
        if not isinstance(self.model, RAMUSafe):
            raise InputError(
                "SafeCheckpointCallback is for RAMUSafe. Use SB3's CheckpointCallback for other algorithms."
            )
        check_writable(self.path)
        self._saved_step = self.model.num_timesteps
        self._saved_time = time.monotonic()
        self._signal = None
        cleanup = self.model._while_learning
        self._is_collecting = False
        if cleanup is not None:
            cleanup.push(self._save_if_failed)
        if cleanup is not None and threading.current_thread() is threading.main_thread():
            cleanup.push(self._exit_if_signalled)
            for number in (signal.SIGINT, signal.SIGTERM):
                cleanup.callback(
                    signal.signal,
                    number,
                    signal.signal(number, self._note_signal) or signal.SIG_DFL,
                )

    def _note_signal(self, number: int, frame: FrameType | None) -> None:
        # Mid-update the state is torn, so saving waits for the next rollout. A second Ctrl-C does not wait.
        if self._signal == number == signal.SIGINT:
            self._signal = None
            raise KeyboardInterrupt
        self._signal = number

    def _on_rollout_start(self) -> None:
        if self._signal is not None:
            raise _Signalled
        steps = self.model.num_timesteps
        by_steps = (
            self.save_freq is not None
            and steps // self.save_freq > self._saved_step // self.save_freq
        )
        if by_steps or time.monotonic() - self._saved_time >= self.save_seconds:
            self._save()
        self._is_collecting = True

    def _on_rollout_end(self) -> None:
        self._is_collecting = False

    def _save_if_failed(
        self, kind: type[BaseException] | None, error: object, traceback: object
    ) -> None:
        # While steps are collected, nothing changes the networks, and a step is stored only once it has been checked.
        if (
            kind is None
            or not issubclass(kind, Exception)
            or not self._is_collecting
            or self._signal is not None
        ):
            return
        try:
            self._save()
            print(
                f"Training failed at step {self.model.num_timesteps}. The checkpoint is {self.path}",
                flush=True,
            )
        except Exception as second:  # the first error is the one to raise
            warnings.warn(f"Training failed, and then so did saving it: {second}", stacklevel=1)

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        # RL Zoo calls this again after learn() has returned or failed, when the state may be torn.
        if self.model._while_learning is not None and self._signal is None:
            self._save()

    def _exit_if_signalled(
        self, kind: type[BaseException] | None, error: object, traceback: object
    ) -> None:
        # The same signal may have killed the workers of a SubprocVecEnv. That leaves the model whole.
        if self._signal is None or not (
            kind is None or issubclass(kind, _Signalled | EOFError | ConnectionError)
        ):
            return
        self._save()
        print(
            f"Interrupted at step {self.model.num_timesteps}. The checkpoint is {self.path}",
            flush=True,
        )
        raise (
            KeyboardInterrupt() if self._signal == signal.SIGINT else SystemExit(128 + self._signal)
        ) from None

    def _save(self) -> None:
        try:
            self.model.save_checkpoint(self.path)
        except OSError as error:
            advice = "An earlier checkpoint there is whole. Make room, or choose another path"
            raise OSError(
                error.errno,
                f"The checkpoint could not be saved: {error.strerror or error}. {advice}",
                str(self.path),
            ) from error
        self._saved_step = self.model.num_timesteps
        self._saved_time = time.monotonic()
        if self.verbose >= 1:
            print(f"Saved a checkpoint at step {self._saved_step} to {self.path}")
        if self.on_save is not None:
            self.on_save(self.path)


class _Signalled(Exception):
    """Unwinds learn() from a point where the state is whole."""
