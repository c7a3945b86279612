import gymnasium as gym
import numpy as np
import onnx
import onnxruntime
import pytest
import torch as th
from toys import Dial, Keypad, Lag, dict_dial, tiny_model

from sb3_ramu import sweep
from sb3_ramu.export import export_onnx


@pytest.mark.slow
def test_onnx_equals_predict(command):
    env = Dial(dials=2)
    env.action_space = gym.spaces.Box(np.float32([2, -7]), np.float32([6, 1]))
    model = tiny_model(env, cost_budget={"a": 99, "b": 0}, learning_rate=0.03).learn(200)
    model.policy.actor.weights.data *= 3  # so that some actions reach the bounds
    model.save("model")
    command("export", "model.zip")
    observations = np.random.default_rng(0).normal(0, 2, (50, 2)).astype(np.float32)
    (actions,) = onnxruntime.InferenceSession("model.onnx").run(None, {"observation": observations})
    np.testing.assert_allclose(
        actions, model.predict(observations, deterministic=True)[0], atol=1e-4
    )
    assert 0 < np.isin(actions, [2, 6, -7, 1]).mean() < 1


@pytest.mark.slow
def test_dict_observations_and_sampled_actions(tmp_path):
    env = dict_dial()
    model = tiny_model(env, "MultiInputPolicy").learn(100)
    export_onnx(model, tmp_path / "model.onnx", stochastic=True)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for seed in range(6):
        observation, _ = env.reset(seed=seed)
        th.manual_seed(seed)
        inputs = {key: np.array([value], np.float32) for key, value in observation.items()} | {
            "noise": th.randn(1, 1).numpy()
        }
        th.manual_seed(seed)
        np.testing.assert_allclose(
            session.run(None, inputs)[0][0], model.predict(observation)[0], atol=1e-4
        )


def test_a_dicts_keys_may_be_any_word(tmp_path):
    keys, box = ("action", "noise", "mean", "cat"), gym.spaces.Box(-1, 1, (2,))
    env = gym.wrappers.TransformObservation(
        Dial(), lambda x: dict.fromkeys(keys, x), gym.spaces.Dict(dict.fromkeys(keys, box))
    )
    model = tiny_model(env, "MultiInputPolicy").learn(60)
    export_onnx(model, tmp_path / "model.onnx", stochastic=True)
    observation = {key: np.float32([[0.1 * index, 0]]) for index, key in enumerate(keys)}
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    (action,) = session.run(["action_"], observation | {"noise_": np.zeros((1, 1), np.float32)})
    np.testing.assert_allclose(action, model.predict(observation, deterministic=True)[0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("opset", "env"),
    [(13, Lag()), (18, Keypad(gym.spaces.MultiDiscrete([3, 2]), 2, [1, 1, 0, 1, 1]))],
)
def test_the_state_and_the_mask_go_through_at_any_opset(opset, env, tmp_path):
    model, path = tiny_model(env, memory=True).learn(100), tmp_path / "policy.onnx"
    export_onnx(model, path, opset_version=opset)
    assert [entry.version for entry in onnx.load(path).opset_import if not entry.domain] == [opset]
    sweeps = [
        sweep(one, env, "observation_noise", [0, 0.1], n_eval_episodes=2, deterministic=True)
        for one in (model, path)
    ]
    np.testing.assert_allclose(
        sweeps[1].results[0.1].rewards, sweeps[0].results[0.1].rewards, atol=1e-4
    )
