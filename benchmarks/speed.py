"""Prints the speed and memory figures of docs/results/speed.md. Run it on a quiet machine: `make benchmark`.

Each case runs in a process of its own. What it compares takes turns, so that drift in the machine cancels in the ratio.
"""

import argparse
import contextlib
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import gymnasium as gym
import numpy as np
import psutil
import torch as th
from stable_baselines3 import SAC

from sb3_ramu import RAMUSafe, sweep
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.envs.graphics import choose_backend
from sb3_ramu.envs.oven import Oven
from sb3_ramu.envs.quadruped import UprightStart
from sb3_ramu.envs.tasks import TASKS
from sb3_ramu.experiments.hyperparams import PRESETS, preset_settings
from sb3_ramu.export import export_c

WALKER, CARTPOLE, QUADRUPED = (
    TASKS[name].env_id for name in ("walker-walk", "cartpole-swingup", "quadruped-walk")
)
ROUNDS = 15
Timer = Callable[[], float]


def timer(work: Callable[[], object], count: int) -> Timer:
    """Milliseconds per unit, for `work` that does `count` units."""

    def run() -> float:
        start = time.perf_counter()
        work()
        return 1e3 * (time.perf_counter() - start) / count

    return run


def take_turns(timers: dict[str, Timer], n_rounds: int = ROUNDS) -> dict[str, np.ndarray]:
    rounds = [[run() for run in timers.values()] for _ in range(n_rounds + 2)][2:]  # two to warm up
    return dict(zip(timers, np.array(rounds).T, strict=True))


def show(label: str, times: np.ndarray, reference: np.ndarray, reference_name: str) -> None:
    low, ratio, high = np.percentile(times / reference, [25, 50, 75])
    print(
        f"{label:<46}{np.median(times):8.3f} ms {ratio:6.2f} x {reference_name} (quartiles {low:.2f} to {high:.2f})"
    )


def update_timer(model: Any, count: int) -> Timer:
    return timer(lambda: model.train(gradient_steps=count, batch_size=model.batch_size), count)


def filled(algorithm: Any, env_id: str, **settings: Any) -> Any:
    """A model with data in its buffer and no update made yet."""
    env = gym.make(env_id, **settings.pop("env_kwargs", {}))
    return algorithm(
        "MlpPolicy", env, device="cpu", seed=0, **(settings | {"learning_starts": 2000})
    ).learn(2000)


def gigaflops(model: RAMUSafe) -> float:
    """The matrix products of one update with one cost. A backward pass counts as two forward ones."""
    networks = (model.actor.function.mlp, model.critic.function.mlp)
    actor, critic = (
        sum(2 * rows * columns for rows, columns in mlp.shapes if rows > 1) for mlp in networks
    )
    actor_passes = model.n_models + 4
    critic_passes = model.n_action_samples + model.n_cost_samples + 2 * (model.n_models + 3)
    return (
        model.batch_size
        * (actor * actor_passes + critic * model.policy.n_critics * critic_passes)
        / 1e9
    )


def small_settings(env_id: str = CARTPOLE) -> dict[str, Any]:
    settings = preset_settings(PRESETS["small"], env_id)
    return {"preset": "paper"} | {
        name: value for name, value in settings.items() if name not in ("policy", "n_timesteps")
    }


def paper() -> None:
    """The paper's sizes on walker, with two threads."""
    th.set_num_threads(2)
    variants: dict[str, dict[str, Any]] = {
        "paper": {},
        "float32": {"mixed_precision": False},
        "plain safe RL": {"perturbation_scale": 0},
        "eager float32": {"mixed_precision": False, "compile": False},
    }
    models = {
        name: filled(RAMUSafe, WALKER, preset="paper", **changes)
        for name, changes in variants.items()
    }
    timers = {"SAC": update_timer(filled(SAC, WALKER), 20)} | {
        name: update_timer(model, 10) for name, model in models.items()
    }
    if find_spec("sbx"):
        import jax
        import sbx

        peer = filled(sbx.SAC, WALKER)
        timers["SBX"] = timer(
            lambda: (peer.train(20, 256), jax.block_until_ready(peer.policy.actor_state)), 20
        )
    for dtype in (th.bfloat16, th.float32):
        rows, weight = th.randn(5120, 256).to(dtype), th.randn(256, 256).to(dtype)
        timers[str(dtype)] = timer(
            lambda rows=rows, weight=weight: [(rows @ weight).shape for _ in range(20)], 20
        )
    times = take_turns(timers)

    print(
        f"walker, paper sizes, 2 threads; bfloat16 is used here: {models['paper']._learner.recipe.agent.bfloat16}"
    )
    for name in ("SAC", *models, "SBX"):
        if name in times:
            show(f"  {name}", times[name], times["SAC"], "SAC")
    show("  paper", times["paper"], times["plain safe RL"], "plain safe RL")
    for name in ("paper", "float32"):
        dtype = th.bfloat16 if models[name]._learner.recipe.agent.bfloat16 else th.float32
        rate = 2 * 5120 * 256 * 256 / 1e6 / np.median(times[str(dtype)])
        needed = gigaflops(models[name])
        share = needed / np.median(times[name]) * 1e3 / rate
        print(
            f"  {name}: {needed:.1f} GFLOP at {share:.0%} of the measured {dtype} rate ({rate:.0f} GFLOP/s)"
        )


def default() -> None:
    """A step of learn() on walker, with the default and with the paper's settings, in a run of a million steps."""
    th.set_num_threads(1)
    timers = {}
    for preset, n_steps in (("cpu", 1000), ("paper", 50)):
        model = RAMUSafe("MlpPolicy", WALKER, preset=preset, learning_starts=2000, seed=0).learn(
            2000
        )
        timers[preset] = _first_steps(model, n_steps)
    times = take_turns(timers)
    show(
        "a step of learn() on walker with the paper's settings",
        times["paper"],
        times["cpu"],
        "the default",
    )


def _first_steps(model: RAMUSafe, n_steps: int) -> Timer:
    """The next steps of a long run."""

    def run() -> None:
        end = model.num_timesteps + n_steps
        model.learn(
            10**6,
            lambda *_: model.num_timesteps <= end,
            reset_num_timesteps=False,
            progress_bar=False,
        )

    return timer(run, n_steps)


def small() -> None:
    """The small preset on cartpole, with one thread: the update, and all else that learn() does."""
    th.set_num_threads(1)
    model, eager = (
        filled(RAMUSafe, CARTPOLE, **small_settings(), compile=compile)
        for compile in ("auto", False)
    )
    timers = {
        "SAC": update_timer(filled(SAC, CARTPOLE), 20),
        "small": update_timer(model, 100),
        "small, eager": update_timer(eager, 20),
        "auto": update_timer(filled(RAMUSafe, CARTPOLE, preset="auto"), 100),
        "auto, eager": update_timer(filled(RAMUSafe, CARTPOLE, preset="auto", compile=False), 20),
    }
    times = take_turns(timers)
    print("cartpole, small sizes, 1 thread")
    for name in times:
        show(f"  {name}", times[name], times["SAC"], "SAC")

    inside = []
    env = model.env.envs[0].unwrapped
    for owner, name in ((env, "step"), (env, "reset"), (model, "train")):
        setattr(owner, name, _timed(getattr(owner, name), inside))
    total = timer(lambda: model.learn(3000, reset_num_timesteps=False), 1)()
    print(
        f"  learn() outside train() and the environment: {(total - 1e3 * sum(inside)) / 3000:.3f} ms per step"
    )


def recurrent() -> None:
    """A step of learn() with `memory=True` and without, on the oven, whose own step takes almost no time."""
    th.set_num_threads(1)
    timers = {}
    for has_memory in (False, True):
        model = RAMUSafe(
            "MlpPolicy", Oven(), cost_budget=5, preset="auto", memory=has_memory, compile=True
        ).learn(5000)
        timers[f"memory={has_memory}"] = timer(
            lambda model=model: model.learn(1000, reset_num_timesteps=False), 1000
        )
    times = take_turns(timers)
    show("a step of learn() with memory", times["memory=True"], times["memory=False"], "without")


def copies() -> None:
    """learn() with 16 copies of the oven and a memory: a step outside the update and the env, and an update."""
    th.set_num_threads(1)
    settings: dict[str, Any] = {
        "uncertainty": {"heater_gain": (0.8, 1.2)},
        "memory": True,
        "n_envs": 16,
        "compile": True,
    }
    model, updating = (
        RAMUSafe("MlpPolicy", Oven, cost_budget=5, preset="auto", seed=0, **settings),
        [],
    )
    model.learn(10_000)
    model.train, before = _timed(model.train, updating), model._n_updates
    total = timer(lambda: model.learn(200_000), 1)() - 1e3 * sum(updating)
    own = np.median(take_turns({"env": _stepping(Oven(), 2000)}, 5)["env"])
    print(f"a step of 16 envs, each, beyond the env's own: {1e3 * (total / 200_000 - own):.1f} µs")
    print(f"an update: {1e3 * sum(updating) / (model._n_updates - before):.2f} ms")


def _stepping(env: gym.Env, count: int) -> Timer:
    action = env.action_space.sample()
    return timer(
        lambda: [env.step(action) if step % 200 else env.reset(seed=0) for step in range(count)],
        count,
    )


class Slower(Oven):
    """Its step takes about 20 µs."""

    def step(self, action: np.ndarray) -> Any:
        end, found = time.perf_counter() + 20e-6, super().step(action)
        while time.perf_counter() < end:
            pass
        return found


def sweeping() -> None:
    """A sweep of a network with a memory, and of its C, against the env's own steps. It stays in one process."""
    th.set_num_threads(1)
    model = RAMUSafe("MlpPolicy", Slower, cost_budget=5, preset="auto", memory=True, seed=0)
    with tempfile.TemporaryDirectory() as folder:
        tested = {"network": model, "C": export_c(model, f"{folder}/pilot.c")[0]}
        options: dict[str, Any] = {
            "values": [0.8, 0.9, 1.0, 1.1, 1.2],
            "n_eval_episodes": 100,
            "n_workers": 1,
        }
        timers = {
            name: timer(lambda one=one: sweep(one, Slower, "heater_gain", **options), 100_000)
            for name, one in tested.items()
        }
        times = take_turns(timers | {"env": _stepping(Slower(), 20_000)}, 3)
    for name in tested:
        show(f"a step of a sweep of the {name}", times[name], times["env"], "the env's own")


def _timed(function: Callable[..., Any], seconds: list[float]) -> Callable[..., Any]:
    def timed(*args: Any, **kwargs: Any) -> Any:
        start = time.perf_counter()
        result = function(*args, **kwargs)
        seconds.append(time.perf_counter() - start)
        return result

    return timed


def overlap() -> None:
    """learn() with "auto" on Ant, with and without `overlap_updates`, against its two halves alone on a core each."""
    steps = 300

    def stepping(**settings: Any) -> RAMUSafe:
        model = RAMUSafe(
            "MlpPolicy",
            "velocity/Ant-v0",
            preset="auto",
            compile=True,
            learning_starts=1000,
            seed=0,
            **settings,
        )
        return model.learn(1200)

    def learning(model: RAMUSafe) -> Timer:
        return _first_steps(model, steps)  # so that none is in its trial

    def with_two_threads(work: Callable[[], Any]) -> Any:
        th.set_num_threads(2)
        result = work()
        th.set_num_threads(1)
        return result

    wide = with_two_threads(stepping)
    serial, overlapped, collecting = (
        stepping(),
        stepping(overlap_updates=True),
        stepping(gradient_steps=0),
    )
    timers = {
        "collection alone": learning(collecting),
        "updates alone": timer(lambda: serial.train(steps // 2, 128), steps),
    }
    timers |= {"in turn": learning(serial), "overlapped": learning(overlapped)}
    with contextlib.redirect_stderr(None):
        times = take_turns(
            timers | {"in turn, updates on two threads": lambda: with_two_threads(learning(wide))}
        )
    print("Ant, auto, 2 cores, per step")
    for name in times:
        show(
            f"  {name}",
            times[name],
            np.maximum(times["collection alone"], times["updates alone"]),
            "the slower half",
        )


def start() -> None:
    """Importing, the help, and compiling with an empty cache and with a full one."""

    def command(*arguments: str, **variables: str) -> Timer:
        options = {"env": os.environ | variables, "capture_output": True, "check": True}
        return timer(lambda: subprocess.run([sys.executable, *arguments], **options), 1)

    statements = ("import stable_baselines3", "import sb3_ramu", "from sb3_ramu import RAMUSafe")
    timers = {text: command("-c", text) for text in statements} | {
        "sb3-ramu --help": command("-m", "sb3_ramu", "--help")
    }
    times = take_turns(timers, 3)
    for name in times:
        show(name, times[name], times[statements[0]], "SB3")
    for preset in ("small", "auto"):
        run = f"import sb3_ramu as r; r.RAMUSafe('MlpPolicy', '{CARTPOLE}', preset='{preset}', learning_starts=0, compile=%s)"
        with tempfile.TemporaryDirectory() as cache:
            eager, cold, warm = (
                command("-c", run % compile + ".learn(100)", TORCHINDUCTOR_CACHE_DIR=cache)()
                for compile in (False, True, True)
            )
        print(
            f"compiling {preset}: {(cold - eager) / 1e3:.0f} s with an empty cache, then {(warm - eager) / 1e3:.0f} s"
        )


def memory() -> None:
    """The size of a full buffer, the cost of sampling from it, and growth over many updates."""
    th.set_num_threads(1)

    def resident() -> float:
        return psutil.Process().memory_info().rss / 1e6

    model = filled(RAMUSafe, QUADRUPED, **small_settings(QUADRUPED))
    model.train(100, model.batch_size)
    buffer, before = model.replay_buffer, resident()
    for array in (value for value in vars(buffer).values() if isinstance(value, np.ndarray)):
        array.reshape(-1, 2000, *array.shape[1:])[1:] = array[:2000]
    # Two observations, an action, a reward, a cost and a flag, times a million, in MB.
    raw = 4 * (2 * 78 + 12 + 3)
    print(
        f"quadruped, 1e6 steps: {resident() - before:.0f} MB resident, {(resident() - before) / raw:.2f} x their raw size"
    )

    def at_size(size: int) -> Timer:
        return timer(
            lambda: (setattr(buffer, "pos", size), model.train(100, model.batch_size)), 100
        )

    times = take_turns({"1e5": at_size(10**5), "1e6": at_size(10**6 - 1)})
    show("  small update with 1e6 steps stored", times["1e6"], times["1e5"], "with 1e5")
    buffer.pos, buffer.full, sizes = 0, True, []
    for _ in range(4):
        sizes.append(model.learn(3000, reset_num_timesteps=False) and resident())
    print(
        f"  resident MB after each 3,000 further steps of learn(): {', '.join(f'{size:.1f}' for size in sizes)}"
    )


def tasks() -> None:
    """A step of each task against a bare dm_control step, on the same trajectory."""
    choose_backend()
    for name in ("walker-walk", "quadruped-walk"):
        show(f"{name} step", *take_turns(_step_timers(name)).values(), "dm_control")


def _step_timers(name: str) -> dict[str, Timer]:
    from dm_control import suite

    task = TASKS[name]
    env, bare = gym.make(task.env_id), suite.load(task.domain.name, task.name)
    if task.domain.name == "quadruped":
        bare.task.initialize_episode = UprightStart(bare.task)
    spec = bare.action_spec()
    actions = np.random.default_rng(0).uniform(-1, 1, (300, *spec.shape))
    controls = spec.minimum + (actions + 1) / 2 * (spec.maximum - spec.minimum)

    def ours() -> float:
        env.reset(seed=0)
        return timer(lambda: [env.step(action) for action in actions], len(actions))()

    def theirs() -> float:
        bare.task.random.seed(0)
        bare.reset()
        return timer(lambda: [bare.step(control) for control in controls], len(actions))()

    return {"ours": ours, "theirs": theirs}


if __name__ == "__main__":
    cases = {
        case.__name__: case
        for case in (
            default,
            paper,
            small,
            recurrent,
            copies,
            sweeping,
            overlap,
            start,
            memory,
            tasks,
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", choices=cases, help="default: all")
    if chosen := parser.parse_args().case:
        warnings.simplefilter("ignore", BudgetWarning)  # these models are only timed
        cases[chosen]()
    else:
        print(
            f"torch {th.__version__}, {th.backends.cpu.get_cpu_capability()}, {os.cpu_count()} cores",
            flush=True,
        )
        for case in cases:
            subprocess.run([sys.executable, __file__, case], check=True)
