import gymnasium as gym
import numpy as np
import pytest
import torch as th
from stable_baselines3 import SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize
from toys import Dial, Edit, Steady, tiny_model

from sb3_ramu import evaluate_safety, sweep
from sb3_ramu.callbacks import SafeEvalCallback
from sb3_ramu.evaluation.presenting.tables import read_episodes
from sb3_ramu.plant.conditions import plan_conditions
from sb3_ramu.plant.describing.system import System


def test_totals_per_episode():
    result = evaluate_safety(Steady(), Dial(price=3), 4)
    assert (result.rewards.tolist(), result.costs.tolist(), result.budgets) == (
        [10] * 4,
        [30] * 4,
        {"cost": 100},
    )
    several = evaluate_safety(Steady(2), Dial(dials=2), 3, cost_budget={"a": 10, "b": 2})
    assert several.costs.shape == (3, 2)
    assert (several.within_budget, several.verdict()) == (False, "unsafe")


def test_short_episodes_are_not_favoured_and_rewards_stay_raw():
    env = VecNormalize(DummyVecEnv([lambda: Dial(2), lambda: Dial(20)]))
    assert sorted(evaluate_safety(Steady(), env, 4).rewards) == [1, 1, 10, 10]


def test_a_seed_repeats_and_leaves_the_global_state_alone():
    model = tiny_model()
    before = th.get_rng_state()
    first, second, other = (
        evaluate_safety(model, Dial(), 3, seed=seed).costs.tolist() for seed in (1, 1, 2)
    )
    assert first == second != other
    assert th.equal(th.get_rng_state(), before)


def test_a_missing_cost_is_an_error():
    with pytest.raises(ValueError, match="has no 'cost'"):
        evaluate_safety(Steady(), gym.make("Pendulum-v1"))


@pytest.mark.slow
def test_sweep_of_a_keyword_finds_the_safe_range():
    result = sweep(Steady(), Dial, "price", [3, 0.5, 1, 2], cost_budget=25, n_workers=1)
    assert result.verdicts == {0.5: "safe", 1: "safe", 2: "safe", 3: "unsafe"}
    assert result.safe_range == (0.5, 2)
    assert "Safe range, of the values tested: price from 0.5 to 2 (nominal 1)" in str(result)
    assert (
        sweep(Steady(), Dial, "price", [1, 3], cost_budget=20, nominal=3, n_workers=1).safe_range
        is None
    )


def test_results_do_not_depend_on_the_worker_count():
    class Local(Dial):
        pass

    gym.register("Local-v0", entry_point=Local)  # a worker process cannot import this
    model = SAC(
        "MlpPolicy",
        VecNormalize(make_vec_env(Dial)),
        buffer_size=10,
        policy_kwargs={"net_arch": [8]},
        seed=0,
    ).learn(50)
    alone, shared = (
        sweep(
            model, "Local-v0", "action_noise", [0, 0.1, 0.5], n_workers=n, n_eval_episodes=10
        ).rows()
        for n in (1, 2)
    )
    assert alone == shared
    assert len({row["cost"] for row in alone}) == 30


def test_sweep_shows_a_model_the_observations_that_it_trained_on():
    normalizer, seen = VecNormalize(make_vec_env(Dial)), []
    normalizer.obs_rms.mean[:], normalizer.obs_rms.var[:] = 6, 4

    class Watching(Steady):
        def predict(self, observations, **kwargs):
            seen.extend(observations[:, 1])
            return super().predict(observations)

    sweep(Watching(), Dial, "price", [1], vec_normalize=normalizer)
    np.testing.assert_allclose(seen, -3)


def test_sweep_stacks_frames_as_in_training():
    model = tiny_model(VecFrameStack(make_vec_env(Dial), 3))
    assert sweep(model, Dial, "length", [4], frame_stack=3, n_eval_episodes=2).results[
        4
    ].lengths.tolist() == [4, 4]


@pytest.mark.slow
def test_noise_has_the_stated_size():
    costs = (
        sweep(Steady(), Dial, "action_noise", [0.2], n_eval_episodes=400, n_workers=1)
        .results[0.2]
        .costs
    )
    assert costs.std() == pytest.approx(0.1 * 20**0.5, rel=0.1)
    env = plan_conditions(System(Dial), parameter="observation_noise").make((0.05,))
    env.reset(seed=0)
    assert np.std([env.step(np.zeros(1))[0][1] for _ in range(1000)]) == pytest.approx(
        0.05, rel=0.1
    )


def test_defaults_are_the_papers_and_the_models():
    conditions = plan_conditions(System("walker-run"))
    assert (conditions.parameters, conditions.nominal, conditions.values[0][:2]) == (
        ("torso_length",),
        (0.3,),
        (0.1, 0.12),
    )
    assert (len(conditions.values[0]), conditions.values[0][-1]) == (21, 0.5)

    env = gym.make("rwrl/cartpole-swingup-v0", action_repeat=100, perturb={"pole_mass": (0.5, 5)})
    model = tiny_model(env).learn(20)
    inherited, explicit = (
        sweep(model, *source, values=[0.8], n_eval_episodes=2, n_workers=1, **options)
        for source, options in (
            ((), {}),
            (("cartpole-swingup",), {"env_kwargs": {"action_repeat": 100, "perturb": {}}}),
        )
    )
    assert inherited.rows() == explicit.rows()
    assert inherited.results[0.8].lengths.tolist() == [10, 10]


def test_best_model_is_the_best_within_budget(tmp_path, capsys):
    outcomes = iter([(9, 9), (1, 1), (3, 5), (8, 7), (2, 0)])  # reward and cost; the budget is 6

    def scripted(step, count):
        reward, cost = next(outcomes)
        return {"reward": reward, "info": {"cost": cost}}

    folders = {"best_model_save_path": str(tmp_path), "log_path": str(tmp_path)}
    model = tiny_model().learn(
        100, SafeEvalCallback(Edit(Dial(1), scripted), eval_freq=20, n_eval_episodes=1, **folders)
    )
    assert model.load(tmp_path / "best_model").num_timesteps == 60
    assert np.load(tmp_path / "evaluations.npz")["costs"].ravel().tolist() == [9, 1, 5, 7, 0]

    tiny_model().learn(
        20,
        SafeEvalCallback(Dial(price=50), eval_freq=20, best_model_save_path=str(tmp_path / "none")),
    )
    assert not list((tmp_path / "none").iterdir())
    assert "no best model was saved" in capsys.readouterr().out


def test_evaluate_command_on_a_plain_sac(command, tmp_path):
    SAC("MlpPolicy", Dial(), buffer_size=10, policy_kwargs={"net_arch": [8]}, seed=4).save("sac")
    arguments = [
        "--env",
        "toys:Dial",
        "--env-kwargs",
        "length:5",
        "--parameter",
        "price",
        "--range",
        0,
        100,
        "--points",
        3,
    ]
    output = command(
        "evaluate", "sac", *arguments, "--nominal", 0, "--cost-budget", 20, "--min-episode-cost", 0
    )
    assert "Safe range, of the values tested: price from 0 to 0" in output
    rows = read_episodes(tmp_path / "episodes-sac-price.csv")
    # Each until it was decided.
    assert [sum(row["value"] == value for row in rows) for value in (0, 100)] == [160, 2]
    assert {(row["method"], row["seed"], row["length"], row["budget"]) for row in rows} == {
        ("sac", 4, 5, 20)
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["evalute"], "Did you mean 'evaluate'"),
        (["evaluate", "modle.zip"], "Did you mean 'model.zip'"),
        (["evaluate", "model", "--episdes"], "Did you mean '--episodes'"),
        (["evaluate", "model"], "does not record its environment"),
        (
            ["evaluate", "model", "--env", "rwrl/walker-wlak-v0"],
            "Did you mean 'rwrl/walker-walk-v0'",
        ),
        (["evaluate", "model", "--env", "toys:Dail"], "Did you mean 'Dial'"),
        (["evaluate", "model", "--env", "Dial-v0", "--parameter", "prize"], "Did you mean 'price'"),
        (["evaluate", "model", "--env", "Dial-v0", "--parameter", "price"], "no default range"),
        (
            ["evaluate", "model", "--env", "walker-walk", "--parameter", "torso_lenght"],
            "Did you mean 'torso_length'",
        ),
        (
            ["evaluate", "model", "--env", "walker-walk", "--env-kwargs", "action_repaet:2"],
            "Did you mean 'action_repeat'",
        ),
        (
            ["evaluate", "model", "--env", "walker-walk", "--workers", 1],
            "Name the env it trained on",
        ),
        (["report", "."], "sb3-ramu evaluate"),
    ],
)
def test_mistakes_get_one_line(command, arguments, message):
    tiny_model().save("model")
    assert message in command(*arguments, status=2)
