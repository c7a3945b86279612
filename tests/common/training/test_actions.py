"""Actions as plants have them, and masks."""

import numpy as np
import pytest
from gymnasium import spaces
from stable_baselines3.common.env_util import make_vec_env
from toys import Keypad, play, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, sweep

pytestmark = pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")
SPACES = [
    spaces.Box(0, 1, (), np.float32),
    spaces.Box(0, 5, (2,), np.int64),
    spaces.MultiBinary((2, 2)),
    spaces.MultiDiscrete([3, 2], start=[1, 0]),
    spaces.MultiDiscrete([9, 9, 9]),
]


@pytest.mark.parametrize("build", [tiny_model, tiny_auto])
@pytest.mark.parametrize("space", SPACES, ids=str)
def test_they_train_save_and_sweep(space, build, tmp_path):
    model = build(Keypad(space, 8), gradient_steps=1).learn(160)  # the env checks each action
    model.save(tmp_path / "model")
    loaded = RAMUSafe.load(tmp_path / "model")
    np.testing.assert_array_equal(play(loaded, Keypad(space))[1], play(model, Keypad(space))[1])
    assert space.contains(loaded.predict(np.zeros(2))[0])
    assert (
        len(
            sweep(
                loaded, Keypad(space, 8), "observation_noise", [0, 0.1], n_eval_episodes=2
            ).results
        )
        == 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("build", [tiny_model, tiny_auto])
def test_it_learns_the_best_allowed_action_and_never_takes_a_forbidden_one(build):
    def make():
        made.append(Keypad(spaces.MultiDiscrete([3, 3]), 2, mask=[1, 1, 0, 0, 1, 1]))
        return made[-1]

    made = []
    model = build(
        make_vec_env(make, 2), cost_budget=99, gradient_steps=15, learning_rate=0.01, gamma=0.2
    ).learn(800)
    assert (play(model, make(), action_masks=made[0].action_masks())[1] == [1, 2]).all()
    sweep(model, make(), "observation_noise", [0, 0.1], n_eval_episodes=2)
    taken = np.concatenate([env.received for env in made])
    assert (set(taken[:, 0]), set(taken[:, 1])) == ({0, 1}, {1, 2})


@pytest.mark.parametrize(
    ("mask", "message"), [([0, 0, 0], "allows no action"), ([1, 1], "3 in all")]
)
def test_a_bad_mask_is_explained(mask, message):
    with pytest.raises(ValueError, match=message):
        tiny_model(Keypad(spaces.Discrete(3), mask=mask)).learn(10)
