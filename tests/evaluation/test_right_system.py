"""A sweep tests the user's system, or refuses."""

import threading
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import PPO, SAC, HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.envs import BitFlippingEnv
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)
from toys import Dial, Edit, Lag, Steady, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety, sweep
from sb3_ramu.wrappers import CostWrapper

FEW = {"n_eval_episodes": 5}


def far_from_zero(price=1.0):
    return gym.wrappers.TransformObservation(
        Dial(price=price), lambda x: x + 300, gym.spaces.Box(0, 999, (2,))
    )


@pytest.mark.parametrize("restarts_at_a_seed", [False, True])
def test_an_env_that_goes_through_its_days_shows_them_all(restarts_at_a_seed):
    class Days(Dial):
        day = -1

        def reset(self, *, seed=None, options=None):
            self.day = 0 if seed is not None and restarts_at_a_seed else self.day + 1
            return super().reset(seed=seed)

        def step(self, action):
            return *super().step(action)[:4], {"cost": self.day}

    assert sweep(Steady(), Days, "price", [1], **FEW).results[1].costs.tolist() == [
        0,
        20,
        40,
        60,
        80,
    ]


def test_only_one_client_of_a_simulator_is_open_at_a_time():
    class Client(Dial):
        connections = threading.Lock()

        def __init__(self, price=1.0):
            super().__init__(price=price)
            assert self.connections.acquire(blocking=False)

        def close(self):
            self.connections.release()

    assert [
        found.costs.mean()
        for found in sweep(Steady(), Client, "price", [1, 2], **FEW).results.values()
    ] == [10, 20]


class Unread(Dial):
    def __init__(self, mass=1.0):
        super().__init__()
        self.mass, self.own = mass, np.random.default_rng()

    def _observe(self):
        return self.own.uniform(-1, 1, 2).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "parameter"),
    [
        (lambda **kwargs: Dial(), {"prize": [1, 2]}),
        (lambda **kwargs: Dial(), {"prize": [7]}),
        (Unread, {"mass": [1, 2]}),
        (lambda price=1.0, mass=1.0: Dial(price=price), {"price": [1, 2], "mass": [1, 2]}),
        (
            lambda price=1.0, length=2, mass=1.0: Dial(length, price=price),
            {"price": [1, 2], "length": [1, 2], "mass": [1, 2]},
        ),
    ],
)
def test_a_parameter_with_no_effect_is_an_error(make, parameter):
    with pytest.raises(ValueError, match=f"'{list(parameter)[-1]}' has no effect"):
        sweep(Steady(), make, parameter, **FEW)


def test_a_keyword_that_leaves_no_trace_is_judged_by_the_episodes_if_they_repeat():
    def hidden(**kwargs):
        return CostWrapper(Dial(), lambda *step: kwargs["price"])

    assert sweep(Steady(), hidden, "price", [1, 2], **FEW).results[2].costs.mean() == 40
    days = iter(range(999))
    with pytest.raises(ValueError, match="no effect"):
        sweep(
            Steady(),
            lambda **kwargs: CostWrapper(Dial(), lambda *step: next(days)),
            "price",
            [1, 2],
            **FEW,
        )


def test_a_built_in_task_with_stacked_frames_and_few_episodes():
    model = tiny_model(
        VecFrameStack(
            make_vec_env("rwrl/cartpole-swingup-v0", env_kwargs={"action_repeat": 500}), 2
        )
    ).learn(20)
    assert (
        sweep(model, values=[1], frame_stack=2, n_eval_episodes=3).results[1].lengths.tolist()
        == [2] * 3
    )


@pytest.mark.parametrize("source", [None, "Dial-v0", Dial])
@pytest.mark.parametrize("when", ["before", "after", "then saved"])
def test_an_env_configured_after_make_is_not_rebuilt(source, when, tmp_path):
    env = gym.make("Dial-v0")
    env.unwrapped.price = 1 if when == "after" else 9
    model = tiny_model(env).learn(20)
    env.unwrapped.price = 9
    if when == "then saved":
        model.save(tmp_path / "model")
        model = RAMUSafe.load(tmp_path / "model")
    with pytest.raises(ValueError, match=r"in: price\. Pass a function"):
        sweep(model, source, "action_noise", [0], **FEW)
    assert (
        sweep(model, source, "action_noise", [0], env_kwargs={"price": 9}, **FEW)
        .results[0]
        .costs.min()
        > 50
    )


def test_a_used_env_is_still_the_same_system_and_edited_physics_is_not():
    env = gym.make("rwrl/cartpole-swingup-v0", action_repeat=250)
    model = tiny_model(env).learn(20).learn(3)
    assert len(sweep(model, values=[1], n_eval_episodes=1).results) == 1
    env.unwrapped.physics.model.dof_damping[:] = 1
    with pytest.raises(ValueError, match="dof_damping"):
        sweep(model, values=[1])


def test_wrappers_are_not_dropped():
    class Delay(VecEnvWrapper):
        def reset(self):
            return self.venv.reset()

        def step_wait(self):
            return self.venv.step_wait()

    for name, env in {
        "CostWrapper": CostWrapper(Dial(), lambda *step: 1),
        "Delay": Delay(make_vec_env(Dial)),
    }.items():
        model = tiny_model(env).learn(20)
        with pytest.raises(ValueError, match=f"trained inside {name}"):
            sweep(model, "Dial-v0", "price", [1])
        with pytest.warns(UserWarning, match=f"trained inside {name}"):
            sweep(model, lambda price=1: Dial(price=price), "price", [1], **FEW)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("make", "message"),
    [(Dial, "another process"), (lambda: Edit(Dial(), lambda *_: {}), "inside Edit")],
)
def test_an_env_in_another_process_is_not_rebuilt_from_its_id(make, message):
    model = tiny_model(SubprocVecEnv([make], "fork")).learn(20)
    with pytest.raises(ValueError, match=message):
        sweep(model, "Dial-v0", "price", [1])
    model.env.close()


class Reuses(Dial):
    """One info dict and one observation array. The last step costs 50."""

    def __init__(self):
        super().__init__()
        self.info, self.array = {}, np.zeros(2, np.float32)

    def reset(self, **kwargs):
        self.array[:], self.info["cost"] = super().reset(**kwargs)[0], 0
        return self.array, self.info

    def step(self, action):
        _, *outcome, _ = super().step(action)
        self.array[1], self.info["cost"] = self.steps / 20, 50 * (self.steps == 20)
        return self.array, *outcome, self.info


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_reset_does_not_overwrite_the_last_step():
    for env in (Reuses(), DummyVecEnv([Reuses])):
        buffer = tiny_model(env).learn(20).replay_buffer
        assert (buffer.costs.sum(), buffer.next_observations[19, 0, 1]) == (50, 1)
        assert evaluate_safety(Steady(), env).costs.mean() == 50
    assert sweep(Steady(), Reuses, "action_noise", [0], **FEW).results[0].costs.mean() == 50
    remote = SubprocVecEnv([Reuses], "fork")
    with pytest.raises(ValueError, match="one info dict"):
        evaluate_safety(Steady(), remote)
    remote.close()


@pytest.mark.parametrize(
    ("algorithm", "options"), [(SAC, {"buffer_size": 99}), (PPO, {"n_steps": 32, "batch_size": 32})]
)
def test_lost_vec_normalize_statistics_are_noticed(algorithm, options, tmp_path):
    normalizer = VecNormalize(DummyVecEnv([far_from_zero]))
    algorithm("MlpPolicy", normalizer, **options).learn(30).save(tmp_path / "normalized")
    algorithm("MlpPolicy", far_from_zero(), **options).learn(30).save(tmp_path / "raw")
    loaded = algorithm.load(tmp_path / "normalized")
    with pytest.raises(ValueError, match="trained under VecNormalize"):
        sweep(loaded, far_from_zero, "price", [1], **FEW)
    with pytest.raises(ValueError, match="VecNormalize has no statistics"):
        evaluate_safety(loaded, VecNormalize(DummyVecEnv([far_from_zero])))
    assert sweep(loaded, far_from_zero, "price", [1], vec_normalize=normalizer, **FEW).results
    assert sweep(algorithm.load(tmp_path / "raw"), far_from_zero, "price", [1], **FEW).results


def test_a_normalising_wrapper_is_frozen_or_refused():
    with pytest.raises(ValueError, match="start again from zero"):
        sweep(Steady(), lambda: gym.wrappers.NormalizeObservation(Dial()), "action_noise", [0])
    env = gym.wrappers.NormalizeObservation(Dial())
    model = tiny_model(env).learn(20)
    count = env.obs_rms.count
    sweep(model, env, "action_noise", [0, 0.1], **FEW)
    assert (env.obs_rms.count, env.update_running_mean) == (count, True)


def test_gsde_noise_is_redrawn():
    still = gym.wrappers.TransformObservation(Dial(), lambda x: np.ones(2, np.float32), None)
    model = SAC(
        "MlpPolicy", still, use_sde=True, buffer_size=9, policy_kwargs={"net_arch": [8]}, seed=0
    )
    assert len(set(sweep(model, still, "action_noise", [0], **FEW).results[0].costs)) == 5


def test_near_seeds_share_no_episode():
    def rewards(seed):
        (swept,) = sweep(Steady(), Lag, "gain", [1], seed=seed, **FEW).results.values()
        return {
            *swept.rewards,
            *evaluate_safety(Steady(), make_vec_env(Lag, 5), 5, seed=seed).rewards,
        }

    assert len(rewards(0)) >= 5
    assert not rewards(0) & rewards(1)


def test_what_cannot_go_to_a_worker_runs_here():
    lock = threading.Lock()
    assert (
        len(
            sweep(
                Steady(),
                lambda price=1: lock and Dial(price=price),
                "price",
                [1, 2],
                n_workers=2,
                **FEW,
            ).results
        )
        == 2
    )

    def bits():
        return CostWrapper(BitFlippingEnv(3, continuous=True), lambda *step: 1)

    her = SAC(
        "MultiInputPolicy",
        bits(),
        replay_buffer_class=HerReplayBuffer,
        buffer_size=9,
        policy_kwargs={"net_arch": [8]},
    )
    assert len(sweep(her, bits, "action_noise", [0, 0.1], n_workers=2, **FEW).results) == 2


@pytest.mark.slow
def test_a_worker_ignores_modules_in_the_working_folder(command):
    from sb3_ramu.common.utils.processes import Workers

    Path("random.py").write_text("raise SystemExit(9)")
    with Workers() as workers:
        assert workers.call(lambda: __import__("random").Random(0).random()) == pytest.approx(
            0.8444, abs=1e-4
        )


def test_errors_name_the_wrapper_to_use():
    class FourValues(Dial):
        def step(self, action):
            return th.zeros(2).numpy(), 0.0, False, {}

    with pytest.raises(ValueError, match="frame_stack=3"):
        sweep(tiny_model(VecFrameStack(make_vec_env(Dial), 3)), Dial, "price", [1])
    for run in (
        lambda: tiny_model(FourValues()).learn(5),
        lambda: sweep(Steady(), FourValues, "price", [1]),
    ):
        with pytest.raises(ValueError, match="GymV21CompatibilityV0"):
            run()
    with pytest.raises(ValueError, match="GymV21CompatibilityV0"):
        sweep(Steady(), lambda: object(), "action_noise", [0])
