"""The faults that users' own environments bring."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import HerReplayBuffer
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize
from toys import Dial, Edit, tiny_model

from sb3_ramu import evaluate_safety, sweep
from sb3_ramu.wrappers import CostWrapper, SafetyGymnasiumWrapper


def with_info(info):
    return Edit(Dial(), lambda step, count: {"info": info(count) if callable(info) else dict(info)})


def stored_costs(model):
    return model.replay_buffer.costs[: model.replay_buffer.size()]


@pytest.mark.parametrize("key", ["Cost", "costs", "constraint_violation"])
def test_a_cost_under_another_key_is_an_error_on_the_first_step(key):
    with pytest.raises(ValueError, match=rf"At step 1 .*\['{key}'\].*cost_key.*missing_cost=0"):
        tiny_model(with_info({key: 2})).learn(10)
    assert (stored_costs(tiny_model(with_info({key: 2}), cost_key=key).learn(20)) == 2).all()


def test_cost_on_some_steps_only():
    def sometimes(count):
        return {"cost": 1} if count % 4 == 1 else {}

    with pytest.raises(ValueError, match=r"At step 2 .*missing_cost"):
        tiny_model(with_info(sometimes)).learn(20)
    model = tiny_model(with_info(sometimes), missing_cost=0).learn(20)
    assert stored_costs(model).sum() == 5
    assert evaluate_safety(model, with_info(sometimes), 1).costs == [5]
    with pytest.warns(UserWarning, match="No step reported a cost"):
        tiny_model(with_info({"Cost": 1}), missing_cost=0).learn(20)


@pytest.mark.parametrize(
    "cost", [True, 1, np.bool_(True), np.float16(1), np.ones(1), np.array(1), [1], th.tensor(1.0)]
)
def test_every_kind_of_number_is_a_cost(cost):
    assert (stored_costs(tiny_model(with_info({"cost": cost})).learn(20)) == 1).all()


@pytest.mark.parametrize(
    ("info", "budget", "message"),
    [
        ({"cost": [1, 2]}, 5, "holds 2 cost.*list"),
        ({"cost": 1}, [5, 5], "holds 1 cost"),
        ({"cost": {"heat": 1}}, 5, "as a dict"),
        ({"costs": {"heat": 1}}, {"haet": 5}, "Did you mean 'heat'"),
        ({"costs": [1]}, {"heat": 5}, "must be a dict"),
        ({"cost": None}, 5, "must be a number"),
        ({"cost": "1"}, 5, "must be a number"),
    ],
)
def test_a_cost_that_does_not_fit_its_budget_is_refused(info, budget, message):
    with pytest.raises(ValueError, match=message):
        tiny_model(with_info(info), cost_budget=budget).learn(10)


def test_negated_costs_are_flagged():
    with pytest.warns(UserWarning, match="flip the sign"):
        tiny_model(with_info({"cost": -1})).learn(20)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("step", [7, 20])  # 20 is the last step before an automatic reset
@pytest.mark.parametrize("field", ["cost", "reward", "observation"])
def test_non_finite_data_never_reaches_the_buffer(field, step, bad):
    change = {
        "cost": {"info": {"cost": bad}},
        "reward": {"reward": bad},
        "observation": {"observation": np.array([0, bad])},
    }
    model = tiny_model(Edit(Dial(), lambda _, count: change[field] if count == step else {}))
    with pytest.raises(ValueError, match=f"At step {step} the {field}"):
        model.learn(30)
    assert model.replay_buffer.size() == step - 1


def test_six_value_step():
    class SixValues(Dial):
        def step(self, action):
            observation, reward, terminated, truncated, _ = super().step(action)
            return observation, reward, 3.0, terminated, truncated, {}

    with pytest.raises(ValueError, match="SafetyGymnasiumWrapper"):
        tiny_model(SixValues()).learn(10)
    with pytest.raises(ValueError, match="SafetyGymnasiumWrapper"):
        evaluate_safety(tiny_model(), gym.wrappers.PassiveEnvChecker(SixValues()))
    assert (stored_costs(tiny_model(SafetyGymnasiumWrapper(SixValues())).learn(20)) == 3).all()


def test_cost_from_a_function():
    env = CostWrapper(
        Dial(), lambda before, action, after, info: {"jump": abs(after[0] - before[0])}
    )
    buffer = tiny_model(env, cost_budget={"jump": 5}).learn(40).replay_buffer
    np.testing.assert_allclose(
        buffer.costs[..., 0], np.abs(buffer.next_observations - buffer.observations)[..., 0]
    )


def dial_with_observed_cost(length):
    return Edit(
        Dial(length, terminates=length % 2 == 1),
        lambda step, _: {"info": {"cost": 1 + step["observation"][0]}},
    )


@pytest.mark.slow
@pytest.mark.parametrize("start_method", [None, "spawn", "forkserver"])
def test_each_cost_stays_with_its_transition(start_method):
    makers = [partial(dial_with_observed_cost, length) for length in (3, 4)]
    env = DummyVecEnv(makers) if start_method is None else SubprocVecEnv(makers, start_method)
    model = tiny_model(env, buffer_size=50).learn(120)
    env.close()
    assert model.replay_buffer.full
    batch = model.replay_buffer.sample_batch(500, 0.8, None)
    th.testing.assert_close(batch.costs[:, 0], 1 + batch.next_observations[:, 0])
    assert th.equal(batch.discounts == 0, batch.next_observations[:, 1] == 1)


@pytest.mark.slow
def test_a_lambda_in_a_subprocess_env_is_harmless():
    def make():
        return CostWrapper(gym.make("rwrl/cartpole-swingup-v0", action_repeat=5), lambda *step: 2)

    model = tiny_model(SubprocVecEnv([make], "forkserver")).learn(60)
    model.env.close()
    assert model.trained_on["kwargs"]["action_repeat"] == 5
    assert model.logger.name_to_value["train/cost_threshold"] == pytest.approx(6 / 200 / 0.2)
    with pytest.raises(ValueError, match="inside CostWrapper"):
        sweep(tiny_model(make()).learn(20))


def test_a_run_stopped_by_a_callback_does_not_merge_two_episodes():
    model = (
        tiny_model()
        .learn(99, lambda local, _: not local["dones"][0])
        .learn(40, reset_num_timesteps=False)
    )
    assert [episode.length for episode in model._experience.recent] == [20, 20]


def test_frame_stack_keeps_raw_costs_and_is_refused_around_vec_normalize(tmp_path):
    model = tiny_model(VecFrameStack(make_vec_env(partial(with_info, {"cost": 40})), 3)).learn(60)
    assert (stored_costs(model) == 40).all()
    normalized = VecFrameStack(VecNormalize(make_vec_env(Dial)), 3)
    model.save(tmp_path / "model")
    for use in (tiny_model, model.set_env, partial(model.load, tmp_path / "model")):
        with pytest.raises(ValueError, match="outermost wrapper"):
            use(normalized)


@pytest.mark.parametrize(
    ("attribute", "space", "message"),
    [
        ("action_space", gym.spaces.Dict(valve=gym.spaces.Discrete(2)), "[Aa]ction"),
        ("action_space", gym.spaces.Box(-np.inf, 1, (1,)), "finite bounds"),
        ("action_space", gym.spaces.Box(np.finfo("f").min, np.finfo("f").max, (1,)), "unbounded"),
        ("observation_space", gym.spaces.Box(0, 255, (40, 40, 3), np.uint8), "image"),
        ("observation_space", gym.spaces.Tuple([gym.spaces.Discrete(2)]), "FlattenObservation"),
    ],
)
def test_unsupported_spaces_are_refused_at_construction(attribute, space, message):
    env = Dial()
    setattr(env, attribute, space)
    with pytest.raises(ValueError, match=message):
        tiny_model(env)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"use_sde": True}, "use_sde is not supported"),
        ({"n_steps": 0}, "n_steps must be a whole number from 1"),
        ({"ent_coef": 0.1}, "no entropy bonus"),
        ({"policy_kwargs": {"activation_fn": th.nn.PReLU}}, "no parameters of its own"),
        ({"policy_kwargs": {"optimizer_class": th.optim.SGD}}, "built-in Adam"),
        ({"optimize_memory_usage": True}, "time limit"),
        ({"replay_buffer_class": HerReplayBuffer}, "do not keep costs"),
        ({"buffer_size": 10**12}, r"memory limit here is [\d.]+ GB"),
        ({"gamma": 1}, r"gamma must be a number in \[0, 1\)"),
        ({"tau": float("nan")}, r"tau must be a number in \(0, 1\]"),
        ({"learning_rate": "1e-4"}, "learning_rate must be a number"),
        ({"batch_size": 0}, "batch_size must be a whole number from 1"),
        ({"train_freq": 0}, "train_freq must be a whole number of at least 1"),
        ({"cost_budget": -1}, r"cost_budget must be a number in \[0, inf\)"),
        ({"cost_budget": {}}, "empty"),
        ({"perturbation_scale": -0.1}, r"perturbation_scale must be a number in \[0, inf\)"),
        ({"n_models": 2.5}, "n_models must be a whole number"),
        ({"n_action_samples": 1}, "from 2 to"),
        ({"unperturbed": [2]}, "from -2 to 1"),
        ({"target": "otp", "perturbation_scale": 0.05}, "would be ignored"),
        ({"target": "opt"}, "Did you mean 'otp'"),
        ({"constraint_rule": "lagrange"}, "Did you mean 'lagrangian'"),
        ({"constraint_rule": "lagrangian:0,0,1"}, "ignore the budget"),
        ({"cost_budget": None, "adversary_prob": 0.1}, "need a cost_budget"),
        ({"budget_calibration": True}, r"\(0, 1\]"),
        ({"compile": "yes"}, "True, False or 'auto'"),
        ({"policy_kwargs": {"n_critic": 1}}, "Did you mean 'n_critics'"),
        ({"policy_kwargs": {"net_arch": 64}}, "list of widths"),
        ({"policy": "MLPPolicy"}, "Did you mean 'MlpPolicy'"),
    ],
)
def test_bad_arguments_are_refused_at_construction(changes, message):
    with pytest.raises(ValueError, match=message):
        tiny_model(**changes)
