"""do-mpc's robust multi-stage MPC on four plants of the suite, beside the classical controller. Prints a line of
results/suite/mpc.jsonl.

Usage: python -m benchmarks.mpc PLANT

It knows the true equations and the range of the parameter, and sees the whole state. It does not know the disturbances.
"""

import ctypes
import functools
import json
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import optuna

from benchmarks.deployment import shell
from benchmarks.plants.processes import pcgym_model
from benchmarks.ranges import move_of
from benchmarks.references import MARGIN
from benchmarks.rivals import rival
from benchmarks.suite import SUITE, Plant
from sb3_ramu import RAMUSafe, compare, evaluate_safety, sweep
from sb3_ramu.export import export_c

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # of its optional features
    import do_mpc

N_TRIALS, TUNED_EPISODES = 15, 2  # at each end of the range
# Of the back-off, which is then bracketed and bisected on twice the episodes.
STRIDE, MOST_STRIDES, N_HALVINGS = 0.25, 40, 4
JUDGED_EPISODES, N_DRAWS, TIMED_STEPS = 20, 20, 200_000
SLACK_PRICE = 100  # for a whole `reach` over the limit, where a step's reward is about 1


class Task(NamedTuple):
    """
    :param step: From the state, the action and the parameter, to the next state.
    :param gain: Smooth, and as near to the step's reward as a solver can use.
    :param excess: Over each limit.
    :param reach: The unit of the back-off from the limit. The tree is cautious, so tuning also tries negative ones.
    """

    step: Callable[[Any, Any, Any], Any]
    gain: Callable[[Any], Any]
    excess: Callable[[Any], list[Any]]
    reach: float
    horizons: tuple[int, int]


def size(error: Any, rounding: float) -> Any:
    return ca.sqrt(error**2 + rounding**2)


def runge_kutta(rates: Callable[[Any], Any], x: Any, duration: float) -> Any:
    slopes = [ca.vertcat(*rates(x))]
    for share in (0.5, 0.5, 1):
        slopes.append(ca.vertcat(*rates(x + share * duration * slopes[-1])))
    return x + duration / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])


def oven(x: Any, u: Any, heater_gain: Any) -> Any:
    flow = 50 * (x[1] - x[0])
    return x + ca.vertcat((flow - 10 * (x[0] - 293)) / 120, (heater_gain * u - flow) / 80)


def crane(x: Any, u: Any, scale: Any) -> Any:
    position, speed, swing, rate = ca.vertsplit(x)
    for _ in range(4):
        speed += 0.025 * u
        rate += 0.025 * (-9.81 * ca.sin(swing) - u * ca.cos(swing)) / (3 * scale)
        position, swing = position + 0.025 * speed, swing + 0.025 * rate
    return ca.vertcat(position, speed, swing, rate)


def reactor(x: Any, u: Any, heat_transfer: Any) -> Any:
    model = pcgym_model("cstr", UA=heat_transfer, int_method="casadi")
    return runge_kutta(lambda state: model(state, u), x, 0.1)


def tanks(x: Any, u: Any, outlet: Any) -> Any:
    model = pcgym_model("four_tank", a3=outlet, k2=9.5e-4, int_method="casadi")
    return runge_kutta(lambda state: model(ca.fmax(state, 1e-4), u), x, 10)


TASKS = {
    "oven": Task(oven, lambda x: (x[0] - 400) / 10, lambda x: [x[0] - 450], 3, (4, 12)),
    "reactor": Task(reactor, lambda x: 10 * (1 - x[0]), lambda x: [x[1] - 330], 1, (4, 15)),
    "tanks": Task(
        tanks,
        lambda x: -10 * (size(x[0] - 0.2, 0.002) + size(x[1] - 0.25, 0.002)),
        lambda x: [x[2] - 0.42],
        0.02,
        (10, 40),
    ),
    "crane": Task(
        crane, lambda x: -size(x[0], 0.03), lambda x: [x[2] - 0.06, -x[2] - 0.06], 0.01, (15, 40)
    ),
}


class MPC:
    """The tree branches once, on the middle and the ends of the range. The filtered error of its last prediction is added
    to the model, which removes offsets."""

    def __init__(
        self, name: str, horizon: int, back_off: float, move_price: float, filter_gain: float
    ) -> None:
        plant, task, model = SUITE[name], TASKS[name], do_mpc.model.Model("discrete")
        env, (low, _, self._nominal, _, high) = plant.make(), plant.values(plant.parameter)
        self._space, n_states = env.action_space, env.observation_space.shape[0]
        x, bias = (
            model.set_variable("_x", "x", (n_states, 1)),
            model.set_variable("_tvp", "bias", (n_states, 1)),
        )
        u, share = (
            model.set_variable("_u", "u", (*self._space.shape, 1)),
            model.set_variable("_p", "share"),
        )
        self._predict = ca.Function(
            "predict", [x, u, share], [task.step(x, self._scaled(u), share * self._nominal)]
        )
        model.set_rhs("x", self._predict(x, u, share) + bias)
        model.setup()  # it makes new symbols
        x, self._filter_gain = model.x["x"], filter_gain
        following = self._predict(x, model.u["u"], model.p["share"]) + model.tvp["bias"]

        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(
            n_horizon=horizon,
            n_robust=1,
            t_step=1,
            store_lagr_multiplier=False,
            store_solver_stats=[],
        )
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts |= {
            "ipopt.tol": 1e-5,
            "ipopt.warm_start_init_point": "yes",
            "ipopt.mu_init": 1e-3,
        }
        mpc.set_objective(lterm=-task.gain(x), mterm=-task.gain(x))
        mpc.set_rterm(u=move_price)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = 0, 1
        for index, excess in enumerate(task.excess(following)):
            mpc.set_nl_cons(f"limit{index}", excess / task.reach + back_off, 0, True, SLACK_PRICE)
        mpc.set_uncertainty_values(share=np.array([self._nominal, low, high]) / self._nominal)
        self._biases = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self._biases)
        mpc.setup()
        self.seconds: list[float] = []
        self.reset()

    def __deepcopy__(self, _: Any) -> None:
        raise TypeError("it holds a solver")

    def _scaled(self, u: Any) -> Any:
        return self._space.low + (self._space.high - self._space.low) * u

    def reset(self) -> None:
        self._expected, self._bias = None, 0.0

    def __call__(self, observation: np.ndarray) -> np.ndarray:
        start, mpc, x = time.process_time(), self._mpc, observation.astype(float)[:, None]
        if self._expected is None:
            mpc.x0, mpc.u0, self._expected = x, np.full(self._space.shape, 0.5), x
            mpc.set_initial_guess()
            # Otherwise the last episode's multipliers would start the solver.
            mpc.flags["initial_run"] = False
        self._bias += self._filter_gain * (x - self._expected - self._bias)
        self._biases.master = ca.repmat(ca.DM(self._bias), mpc.settings.n_horizon + 1, 1)
        mpc.reset_history()
        u = mpc.make_step(x)
        self._expected = self._predict(x, u, 1).full()
        self.seconds.append(time.process_time() - start)
        return self._scaled(u.ravel())


def tune(name: str) -> dict[str, Any]:
    """The most reward at the ends of the range, with room in the budget."""
    plant = SUITE[name]
    envs = [plant.make(**{plant.parameter: value}) for value in plant.uncertainty[plant.parameter]]

    def tried(settings: dict[str, Any], n_episodes: int) -> tuple[float, float]:
        mpc = MPC(name, **settings)
        results = [evaluate_safety(mpc, env, n_episodes, seed=0) for env in envs]
        reward = float(np.mean([result.mean_reward for result in results]))
        share = max(result.costs.mean() for result in results) / plant.budget
        print(name, settings, reward, share, np.mean(mpc.seconds), file=sys.stderr)
        return reward, share

    def loss(trial: optuna.Trial) -> float:
        trial.suggest_int("horizon", *TASKS[name].horizons)
        trial.suggest_float("back_off", -1, 1)
        trial.suggest_float("move_price", 0.01, 10, log=True)
        trial.suggest_float("filter_gain", 0, 0.5)
        reward, share = tried(trial.params, TUNED_EPISODES)
        return -reward if share <= MARGIN else 1e9 * share

    study = optuna.create_study(
        sampler=optuna.samplers.TPESampler(n_startup_trials=N_TRIALS // 3, seed=0)
    )
    study.optimize(loss, N_TRIALS)
    best = study.best_params

    @functools.cache
    def is_safe(strides: float) -> bool:
        return (
            tried(best | {"back_off": best["back_off"] + STRIDE * strides}, 2 * TUNED_EPISODES)[1]
            <= MARGIN
        )

    strides = 0.0
    while not is_safe(strides) or is_safe(strides - 1):
        strides += -1 if is_safe(strides) else 1
        if abs(strides) > MOST_STRIDES:
            raise RuntimeError(
                f"On the {name}, no back-off near {best['back_off']:.3g} moves MPC across its budget."
            )
    for halving in range(1, N_HALVINGS + 1):
        strides -= 0.5**halving * is_safe(strides - 0.5**halving)
    return best | {"back_off": best["back_off"] + STRIDE * strides}


def c_step_seconds(plant: Plant) -> float:
    """Of the larger of the networks that `design` makes, which is that of `auto`. Its weights do not matter."""
    model = RAMUSafe(
        "MlpPolicy",
        env := plant.make(),
        cost_budget=plant.budget,
        preset="auto",
        memory=True,
        seed=0,
    )
    readings = ", ".join(f"{x:e}f" for x in env.reset(seed=0)[0])
    loop = f"""#include "pilot.h"
        volatile float sink;
        void loop(long count) {{
            pilot_state state; float observation[] = {{{readings}}}, action[{env.action_space.shape[0]}];
            pilot_reset(&state);
            while (count--) {{ pilot_step(&state, observation, action); sink = action[0]; }}
        }}"""
    with tempfile.TemporaryDirectory() as name:
        export_c(model.learn(200), (folder := Path(name)) / "pilot.c")
        (folder / "loop.c").write_text(loop)
        shell("cc -std=c99 -O2 -shared -fPIC loop.c pilot.c -lm -o loop.so", folder)
        library, start = ctypes.CDLL(folder / "loop.so"), time.process_time()
        library.loop(ctypes.c_long(TIMED_STEPS))
        return (time.process_time() - start) / TIMED_STEPS


def run(name: str) -> dict[str, Any]:
    plant, mpc, theirs = SUITE[name], MPC(name, **(settings := tune(name))), rival(name)
    given = {"cost_budget": plant.budget, "n_workers": 1}
    ends = sweep(
        mpc,
        plant.make,
        plant.parameter,
        plant.uncertainty[plant.parameter],
        n_eval_episodes=JUDGED_EPISODES,
        **given,
    )
    paired = compare(
        {"pid": theirs, "mpc": mpc},
        plant.make,
        uncertainty=plant.uncertainty,
        n_eval_episodes=1,
        draws=N_DRAWS,
        **given,
    )
    observation, start = plant.make().reset(seed=0)[0], time.process_time()
    for _ in range(TIMED_STEPS):
        theirs(observation)
    seconds = {
        "pid": (time.process_time() - start) / TIMED_STEPS,
        "mpc": np.mean(mpc.seconds),
        "design": c_step_seconds(plant),
    }
    row = {
        "plant": name,
        "settings": settings,
        "verdict": ends.verdict,
        "lead": paired.leads["mpc"],
        "seconds": seconds,
    }
    return row | {
        "cost": max(one.costs.mean() for one in ends.results.values()) / plant.budget,
        "move": move_of(plant, mpc),
    }


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    print(json.dumps(run(sys.argv[1]), default=float), flush=True)
