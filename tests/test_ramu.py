"""What a subclass of RAMUSafe can build on, and what a run tells its user."""

import numpy as np
import pytest
import torch as th
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from toys import TINY, Dial, Edit, assert_same_state, tiny_model

from sb3_ramu import RAMUSafe
from sb3_ramu.budget import BudgetWarning
from sb3_ramu.common.training import progress
from sb3_ramu.targets import RAMUTarget


class Sine(BaseFeaturesExtractor):
    n_rows = set()  # noqa: RUF012 (of each call, by any copy)

    def __init__(self, space, width=8):
        super().__init__(space, width)
        self.layer = th.nn.Linear(space.shape[0], width)

    def forward(self, observations):
        self.n_rows.add(len(observations))
        return self.layer(observations).sin()


def test_gradients_pass_through_the_critic_to_the_actor():
    model = tiny_model(Dial(dials=2), cost_budget=[3, 9])
    observations = th.rand(4, 2)
    actions = model.actor(observations)
    (costs,) = model.critic.costs(observations, actions)
    (rewards,) = model.critic(observations, actions)
    assert (rewards.shape, costs.shape) == ((4, 1), (4, 2))
    _, plain_costs = model.policy.action_values(observations.numpy(), actions.detach().numpy())
    np.testing.assert_allclose(costs.detach(), plain_costs, atol=1e-6)
    costs.sum().backward()
    assert model.actor.weights.grad.any()


def test_a_features_extractor_is_trained_on_the_perturbed_states_and_saved(tmp_path):
    extractor = {"features_extractor_class": Sine, "features_extractor_kwargs": {"width": 6}}
    model = tiny_model(policy_kwargs=TINY["policy_kwargs"] | extractor)
    layers = [
        network.features_extractor.layer
        for network in (model.actor, model.critic, model.critic_target)
    ]
    first = [layer.weight.detach().clone() for layer in layers]
    model.learn(100).save(tmp_path / "model")
    assert not any(
        th.equal(layer.weight, weights) for layer, weights in zip(layers, first, strict=True)
    )
    assert model.n_models * model.batch_size in Sine.n_rows
    observations = np.random.default_rng(0).uniform(-1, 1, (5, 2))
    loaded = RAMUSafe.load(tmp_path / "model")
    np.testing.assert_array_equal(
        *(one.predict(observations, deterministic=True)[0] for one in (model, loaded))
    )


class Anchored(RAMUSafe):
    weight = 100.0

    def extra_actor_loss(self, batch):
        mean, _ = self.actor.distribution(batch.observations)
        distance = (mean + 0.5).square().mean()
        self.logger.record("train/distance", distance.item())
        return self.weight * distance


class Gloomy(RAMUSafe):
    def extra_critic_loss(self, batch):
        (costs,) = self.critic.costs(batch.observations, batch.actions)
        return 100 * (costs - 40).square().mean()


def test_an_extra_loss_moves_the_actor_and_can_log():
    model = Anchored("MlpPolicy", Dial(), seed=0, **TINY | {"cost_budget": None}).learn(
        300, log_interval=None
    )
    assert model.predict(np.zeros(2), deterministic=True)[0] == pytest.approx([-0.5], abs=0.1)
    assert model.logger.name_to_value["train/distance"] < 0.01


def test_an_extra_loss_of_zero_changes_nothing():
    model = Anchored("MlpPolicy", Dial(), seed=0, **TINY)
    model.weight = 0.0
    assert_same_state(model.learn(100), tiny_model().learn(100))


@pytest.mark.slow
def test_an_extra_loss_moves_the_critics():
    model = Gloomy("MlpPolicy", Dial(), seed=0, **TINY).learn(400)
    assert model.policy.action_values(np.zeros(2), np.zeros(1))[1].item() == pytest.approx(
        40, rel=0.15
    )


def test_a_target_object_that_is_changed_in_a_run_takes_effect():
    def trained(scale):
        target = RAMUTarget()

        def change(local, _):
            target.perturbation_scale = scale if local["self"].num_timesteps > 60 else 0.1
            return True

        return tiny_model(target=target).learn(100, change).critic.weights

    assert not th.equal(trained(0.1), trained(0.4))


@pytest.mark.parametrize("progress_bar", [True, None])
def test_a_long_run_shows_its_reward_its_cost_and_the_time_left(progress_bar, capsys, monkeypatch):
    monkeypatch.setattr(progress, "LINE_SECONDS", 0)
    tiny_model().learn(60, progress_bar=progress_bar)
    last = capsys.readouterr().err.strip().splitlines()[-1]
    assert all(part in last for part in ("of 60", " left, reward ", ", cost ", " of 6"))


def test_a_short_run_prints_nothing(capsys):
    tiny_model().learn(60)
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_a_run_that_learned_nothing_says_so(monkeypatch, recwarn):
    monkeypatch.setattr("sb3_ramu.common.training.supervisor.SHARE_WINDOW", 100)
    tiny_model(cost_budget=99, learning_starts=200).learn(600)
    assert not [warning for warning in recwarn if "learned nothing" in str(warning.message)]
    with pytest.warns(BudgetWarning, match="learned nothing"):
        tiny_model(Edit(Dial(), lambda *_: {"reward": 0.0}), cost_budget=99).learn(300)
