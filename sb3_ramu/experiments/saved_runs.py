"""Opens what a user points a command at: a model file, an RL Zoo run, a grid's run, a shipped policy, or module:name."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import yaml
from stable_baselines3.common.save_util import load_from_pkl

from sb3_ramu.common.saving import formats
from sb3_ramu.common.utils.files import check_format_version, existing_path, read_text
from sb3_ramu.common.utils.validation import InputError, check_names
from sb3_ramu.evaluation.jobs import NO_BUFFER
from sb3_ramu.experiments.runs import MODEL, RECORD, RUN_FORMAT
from sb3_ramu.experiments.zoo_format import system_of
from sb3_ramu.plant.describing.making import import_user_module, resolve
from sb3_ramu.plant.describing.system import system_to_test
from sb3_ramu.plant.exported import is_exported, opened
from sb3_ramu.ramu import RAMUSafe

PRETRAINED = Path(__file__).parents[1] / "pretrained"
# The algorithm that each policy module belongs to. A2C, TRPO and DDPG act just as PPO and TD3 do.
_ALGORITHM_OF_MODULE = {"common": "ppo", "ppo_recurrent": "ppo_lstm"}


@dataclass
class SavedRun:
    model: Any
    path: Path
    method: str
    seed: int
    env: str | None = None
    # `vec_normalize` and `frame_stack` of `sweep`.
    adapters: dict[str, Any] = field(default_factory=dict)

    settings: dict[str, Any] | None = None  # of RL Zoo or a grid

    def environment(
        self, env: str | None, env_kwargs: dict[str, Any]
    ) -> tuple[Any, dict[str, Any]]:
        """The `env` and `env_kwargs` of a sweep: the run's own environment, unless another is named."""
        if self.settings is None:
            return env, env_kwargs
        is_own_env = env is None or resolve(env) == resolve(self.env or "")
        names = ("env_wrapper", "env_kwargs") if is_own_env else ("env_wrapper",)
        needed = {name: self.settings.get(name) for name in names}
        if not (is_own_env or isinstance(resolve(env or ""), str) or is_whole(needed)):
            return env, env_kwargs  # the user's function stands in for what was lost
        for name, value in needed.items():
            check_whole(
                name, value, "Name a function that makes the whole env: --env module:function."
            )
        if is_own_env:
            return system_of(self.env or "", self.settings).nominal(), env_kwargs
        named = system_to_test(getattr(self.model, "trained_on", None), env).nominal()
        return replace(named, wrapper=system_of(env or "", needed).wrapper), env_kwargs


_LOST = object()


class _ZooLoader(yaml.SafeLoader):
    """Reads the Python-tagged YAML that RL Zoo saves, as plain data, without running any of it."""


def _plain(loader: yaml.SafeLoader, tag: str, node: Any) -> Any:
    if tag == "tuple":
        return loader.construct_sequence(node, deep=True)
    if tag == "object/apply:collections.OrderedDict":
        return dict(loader.construct_sequence(node, deep=True)[0])
    name = tag.removeprefix("name:")
    # The Zoo takes a class by its dotted name too, unless it was defined in the config file or the script itself.
    if name != tag and not name.startswith(("builtins.", "__main__.")) and "<" not in name:
        return name
    return _LOST


def is_whole(value: Any) -> bool:
    """Whether a saved setting holds no object that could not be read back."""
    inner = value if isinstance(value, list) else []
    if isinstance(value, dict):
        inner = [*value, *value.values()]
    return value is not _LOST and all(map(is_whole, inner))


def check_whole(name: str, value: Any, remedy: str) -> None:
    if not is_whole(value):
        raise InputError(
            f"This run's {name} holds a Python object, which RL Zoo's saved config does not keep. {remedy}"
        )


_ZooLoader.add_multi_constructor("tag:yaml.org,2002:python/", _plain)


def zoo_file(run_folder: Path, name: str) -> dict[str, Any]:
    """An RL Zoo run's `args.yml` or `config.yml`; empty if the folder is not such a run."""
    path = _zoo_path(run_folder, name)
    return {} if path is None else yaml.load(read_text(path), _ZooLoader)


def _zoo_path(run_folder: Path, name: str) -> Path | None:
    # The Zoo keeps them in a subfolder named after the env, and names the run after it too.
    return next(
        (
            path
            for path in run_folder.glob(f"*/{name}")
            if run_folder.resolve().name.startswith(path.parent.name)
        ),
        None,
    )


def open_run(name: str, algo: str | None = None) -> SavedRun:
    module, _, attribute = name.partition(":")
    if (
        module != "pretrained"
        and all(part.isidentifier() for part in (*module.split("."), attribute))
        and not Path(name).exists()
    ):
        imported = import_user_module(module)
        check_names(
            f"controller in {module}",
            [attribute],
            [key for key in vars(imported) if not key.startswith("__")],
        )
        return SavedRun(opened(getattr(imported, attribute)), Path(attribute), attribute, 0)
    path = _model_path(name)
    if is_exported(path):
        return SavedRun(opened(path), path, path.name, 0)
    arguments = zoo_file(path.parent, "args.yml")
    config = zoo_file(path.parent, "config.yml")
    for package in arguments.get("gym_packages", ()):
        import_user_module(package)
    model = _load(path, algo or arguments.get("algo"))
    run = SavedRun(model, path, path.stem, model.seed or 0)
    if path.parent == PRETRAINED:
        run.method = "ramu"
    if arguments:
        kwargs = arguments.get("env_kwargs") or config.get("env_kwargs") or {}
        run.method = arguments["algo"]
        run.env = arguments["env"]
        run.settings = config | {"env_kwargs": kwargs}
        if config.get("vec_env_wrapper"):
            raise InputError(
                f"{path} trained under a vec_env_wrapper. Wrap a VecEnv yourself and call evaluate_safety."
            )
        if config.get("normalize") and not isinstance(model, RAMUSafe):  # that keeps its own
            statistics = _zoo_path(path.parent, "vecnormalize.pkl")
            if statistics is None:
                raise InputError(
                    f"{path} trained with `normalize`, but its vecnormalize.pkl is missing. Restore that file."
                )
            run.adapters["vec_normalize"] = load_from_pkl(statistics)
    elif (path.parent / RECORD).exists():
        record = json.loads(read_text(path.parent / RECORD))
        check_format_version(str(path.parent / RECORD), record.get("format_version"), RUN_FORMAT)
        run.method = record["method"]
        run.env = record["env"]
        run.settings = record["settings"]
    run.adapters["frame_stack"] = (run.settings or {}).get("frame_stack")
    return run


def _model_path(name: str) -> Path:
    if name.startswith("pretrained:"):
        shipped = {path.stem: path for path in PRETRAINED.glob("*.zip")}
        check_names("pretrained policy", [name.removeprefix("pretrained:")], shipped)
        return shipped[name.removeprefix("pretrained:")]
    folder = Path(name)
    if folder.is_dir():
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
            raise InputError(
                f"The algorithm of {path} is not clear from the file. Name it with --algo."
            )
    check_names("algorithm", [algo], ALGOS)
    return ALGOS[algo].load(path, custom_objects=dict(NO_BUFFER))
