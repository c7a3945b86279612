"""Opens what a user points a command at: a model file, an RL Zoo run, a grid's run, or a shipped policy."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml
from stable_baselines3.common.save_util import load_from_pkl

from sb3_ramu.envs.making import import_user_module
from sb3_ramu.envs.system import System, system_to_test
from sb3_ramu.experiments.runs import MODEL, RECORD, RUN_FORMAT
from sb3_ramu.ramu import RAMUSafe
from sb3_ramu.saving import formats
from sb3_ramu.utils.files import check_format_version, existing_path, read_text
from sb3_ramu.utils.validation import InputError, check_names

PRETRAINED = Path(__file__).parents[1] / "pretrained"
# The algorithm that each policy module belongs to. A2C, TRPO and DDPG act just as PPO and TD3 do.
_ALGORITHM_OF_MODULE = {"common": "ppo", "ppo_recurrent": "ppo_lstm"}


@dataclass
class SavedRun:
    model: Any
    path: Path
    method: str
    seed: int
    system: System | None = None
    adapters: dict[str, Any] = field(default_factory=dict)  # `vec_normalize` and `frame_stack` of `sweep`

    def environment(self, env: str | None, env_kwargs: dict[str, Any]) -> System:
        """What to test in: the run's own environment, unless another is named."""
        if self.system is not None and env in (None, self.system.source):
            return self.system.nominal().changed(env_kwargs)
        named = system_to_test(getattr(self.model, "trained_on", None), env).changed(env_kwargs)
        return replace(named, wrapper=self.system.wrapper if self.system else None)


class _ZooLoader(yaml.SafeLoader):
    """Reads the Python-tagged YAML that RL Zoo saves, as plain data, without running any of it."""


def _plain(loader: yaml.SafeLoader, tag: str, node: Any) -> Any:
    if tag == "tuple":
        return loader.construct_sequence(node, deep=True)
    if tag == "object/apply:collections.OrderedDict":
        return dict(loader.construct_sequence(node, deep=True)[0])
    return None


_ZooLoader.add_multi_constructor("tag:yaml.org,2002:python/", _plain)


def zoo_file(run_folder: Path, name: str) -> dict[str, Any]:
    """An RL Zoo run's `args.yml` or `config.yml`; empty if the folder is not such a run."""
    path = _zoo_path(run_folder, name)
    return {} if path is None else yaml.load(read_text(path), _ZooLoader)


def _zoo_path(run_folder: Path, name: str) -> Path | None:
    # The Zoo keeps them in a subfolder named after the env, and names the run after it too.
    return next(
        (path for path in run_folder.glob(f"*/{name}") if run_folder.resolve().name.startswith(path.parent.name)), None
    )


def open_run(name: str, algo: str | None = None) -> SavedRun:
    path = _model_path(name)
    arguments, config = zoo_file(path.parent, "args.yml"), zoo_file(path.parent, "config.yml")
    for package in arguments.get("gym_packages", ()):
        import_user_module(package)
    model = _load(path, algo or arguments.get("algo"))
    run = SavedRun(model, path, "ramu" if path.parent == PRETRAINED else path.stem, model.seed or 0)
    if arguments:
        from rl_zoo3.utils import get_wrapper_class

        kwargs = arguments.get("env_kwargs") or config.get("env_kwargs") or {}
        run.method, run.system = arguments["algo"], System(arguments["env"], kwargs, get_wrapper_class(config))
        run.adapters["frame_stack"] = config.get("frame_stack")
        if config.get("vec_env_wrapper"):
            raise InputError(f"{path} trained under a vec_env_wrapper. Wrap a VecEnv yourself and call evaluate_safety.")
        if config.get("normalize"):
            statistics = _zoo_path(path.parent, "vecnormalize.pkl")
            if statistics is None:
                raise InputError(f"{path} trained with `normalize`, but its vecnormalize.pkl is missing. Restore that file.")
            run.adapters["vec_normalize"] = load_from_pkl(statistics)
    elif (path.parent / RECORD).exists():
        record = json.loads(read_text(path.parent / RECORD))
        check_format_version(str(path.parent / RECORD), record.get("format_version"), RUN_FORMAT)
        run.method, run.system = record["method"], System(record["env"], record["settings"].get("env_kwargs", {}))
    return run


def _model_path(name: str) -> Path:
    if name.startswith("pretrained:"):
        shipped = {path.stem: path for path in PRETRAINED.glob("*.zip")}
        check_names("pretrained policy", [name.removeprefix("pretrained:")], shipped)
        return shipped[name.removeprefix("pretrained:")]
    if (folder := Path(name)).is_dir():
        settings = _zoo_path(folder, "args.yml")
        final = folder / (MODEL if settings is None else f"{settings.parent.name}.zip")
        if final.exists():
            return final
    return existing_path(name, ".zip")


def _load(path: Path, algo: str | None) -> Any:
    data = formats.read_model_data(path, path)
    if formats.FORMAT_KEY in data:
        return RAMUSafe.load(path)
    from rl_zoo3 import ALGOS

    if algo is None:
        module = [*data.get("policy_class", {}).get("__module__", "").split("."), ""][1]
        algo = _ALGORITHM_OF_MODULE.get(module, module)
        if algo not in ALGOS:
            raise InputError(f"The algorithm of {path} is not clear from the file. Name it with --algo.")
    check_names("algorithm", [algo], ALGOS)
    return ALGOS[algo].load(path, custom_objects={"buffer_size": 1})
