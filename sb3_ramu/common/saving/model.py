"""The side of RAMUSafe that saves and restores it: as a model, a replay buffer or a checkpoint."""

import copy
import io
from collections.abc import Iterable
from functools import partial
from typing import Any, TypeVar

import torch as th
from stable_baselines3.common.type_aliases import GymEnv

from sb3_ramu.common import migrations
from sb3_ramu.common.saving import checkpoints, formats
from sb3_ramu.common.training.runs import SupervisedAlgorithm
from sb3_ramu.common.training.settings import SETTING_NAMES, Settings
from sb3_ramu.common.utils.files import PathLike
from sb3_ramu.common.utils.validation import check_integer
from sb3_ramu.plant.uncertainty.adjustable import adjustable
from sb3_ramu.plant.uncertainty.ranges import as_text

Model = TypeVar("Model", bound="SavableAlgorithm")


class SavableAlgorithm(SupervisedAlgorithm):
    """Tensors are SB3's parameters of the policy and the learner. All other training state is in `_parts`."""

    def _excluded_save_params(self) -> list[str]:
        aliases = ["actor", "critic", "critic_target"]
        rebuilt = ["lr_schedule", "_replay_buffer", "_collector", "_perturbable", "_pace"]
        of_this_run = ["_while_learning", "_overlap", "log_summary"]
        return [*super()._excluded_save_params(), *aliases, *rebuilt, *of_this_run, *self._parts()]

    def _parts(self) -> dict[str, formats.Part]:
        return {
            name: getattr(self, name)
            for name in ("_supervisor", "_experience", "_budget_keeper", "_env_record")
        }

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "_learner"], []

    def save(
        self,
        path: PathLike | io.BufferedIOBase,
        exclude: Iterable[str] | None = None,
        include: Iterable[str] | None = None,
    ) -> None:
        """Save everything but the replay buffer. An existing file is replaced only by a whole one."""
        include = ["_replay_buffer" if name == "replay_buffer" else name for name in include or ()]
        self._follow_vec_normalize()
        if self._while_learning is not None:
            self._env_record.observe_run(self.env)
        saved = copy.copy(self)
        vars(saved).update(
            _input_scaling=self.policy.input_scaling, uncertainty=as_text(self.uncertainty)
        )
        vars(saved).update(formats.pack_parts(self._parts(), self._collector.read_costs.names))
        with formats.open_for_saving(path, ".zip") as file:
            super(SavableAlgorithm, saved).save(file, exclude, include)

    @classmethod
    def load(  # type: ignore[override]
        cls: type[Model],
        path: PathLike | io.BufferedIOBase,
        env: GymEnv | None = None,
        device: th.device | str = "auto",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Model:
        """Load a saved model, or the model in a checkpoint. Keyword arguments replace its settings.

        Like every SB3 model file, it can run code: load only files that you trust.
        """
        with formats.open_model(path, cls, kwargs) as (file, data):
            version = data[formats.FORMAT_KEY]
            n_copies = check_integer("n_envs", kwargs.pop("n_envs", data.get("_n_copies", 1)))
            env = adjustable(env, kwargs.get("uncertainty", data.get("uncertainty")), n_copies)
            # A setting that is newer than the file gets the paper's value, and not the default preset's.
            attributes = {
                name: getattr(Settings, name) for name in SETTING_NAMES if name not in data
            }
            attributes |= migrations.model_attributes(data, version)
            attributes |= kwargs | {"_n_copies": n_copies}
            # What is given here is the user's, even if it equals what the preset chose.
            attributes["_chosen"] = {
                name: value for name, value in formats.chosen_in(data).items() if name not in kwargs
            }
            custom_objects = formats.opened_attributes(data, custom_objects or {})
            model = super().load(
                file, env, device, custom_objects, print_system_info, force_reset, **attributes
            )
        formats.unpack_parts(vars(model), model._parts(), model.policy.normalizer)
        return model

    def save_replay_buffer(self, path: PathLike | io.BufferedIOBase) -> None:
        with formats.open_for_saving(path, ".pkl") as file:
            super().save_replay_buffer(file)

    def load_replay_buffer(
        self, path: PathLike | io.BufferedIOBase, truncate_last_traj: bool = True
    ) -> None:
        self._adopt(formats.read_buffer(path))

    def save_checkpoint(self, path: PathLike) -> None:
        """Atomically save all that training needs to go on: the model, its replay buffer and the random state."""
        if not all(tensor.isfinite().all() for tensor in self._learner.state().values()):
            raise FloatingPointError(
                f"The model has non-finite weights, so {path} was left as it was."
            )
        checkpoints.save(self, path)

    @classmethod
    def load_checkpoint(cls: type[Model], path: PathLike, env: GymEnv, **kwargs: Any) -> Model:
        """Restore a checkpoint. Go on with `learn(remaining_steps, reset_num_timesteps=False)`."""
        model = cls.load(path, env, **kwargs)
        model._resume(path)
        return model

    def _resume(self, checkpoint: PathLike) -> None:
        prepare_resets = partial(self._supervisor.explorer.prepare_resets, self._collector.settings)
        self._adopt(checkpoints.restore(self, checkpoint, prepare_resets))

    def _rest_of(self, total_timesteps: int) -> dict[str, Any]:
        """The arguments of `learn` that take this model, new or resumed, to so many steps in all."""
        return {
            "total_timesteps": max(total_timesteps - self.num_timesteps, 0),
            "reset_num_timesteps": not self.num_timesteps,
        }
