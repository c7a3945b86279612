"""The behaviour that defines each method."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
import torch as th
from toys import Dial, Switch, assert_same_state, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe
from sb3_ramu.common.networks.optimization import adam, gradients, initial_adam_state
from sb3_ramu.common.training import hooks
from sb3_ramu.common.training.recipes import update_of
from sb3_ramu.constraints import CRPO, Lagrangian, Situation
from sb3_ramu.envs.tasks import TASKS
from sb3_ramu.experiments.hyperparams import PRESETS, apply_method, named_methods, preset_settings
from sb3_ramu.experiments.runs import Job, build_model
from sb3_ramu.targets import Batch, OTPTarget

CARTPOLE = TASKS["cartpole-swingup"].env_id


def named_model(method):
    changes = {
        "learning_starts": 50,
        "buffer_size": 1000,
        "batch_size": 16,
        "env_kwargs": {"action_repeat": 20},
    }
    settings = apply_method(
        method, CARTPOLE, preset_settings(PRESETS["small"], CARTPOLE), [changes]
    )
    return build_model(Job("cartpole", CARTPOLE, method, 0, settings, {}))


def unit_batch(size=4000):
    """Both features move from 1 to 2; only the first may be perturbed."""
    ones = th.ones(size, 2)
    return Batch(
        ones,
        ones[:, :1],
        2 * ones,
        th.zeros(size),
        th.zeros(size, 1),
        th.ones(size),
        th.tensor([1.0, 0.0]),
    )


class FirstFeature:
    """Values a state by its first feature, for reward and for cost."""

    def __call__(self, observations):
        self.seen = observations.detach()
        return observations[..., 0], observations[..., :1]

    def features(self, batch):
        return th.cat([batch.observations, batch.actions, batch.observations], dim=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", named_methods())
def test_trains_saves_and_goes_on(method, tmp_path):
    model = named_model(method).learn(100)
    model.save(tmp_path / "model")
    loaded = RAMUSafe.load(tmp_path / "model", model.env)
    assert_same_state(model, loaded)
    assert loaded.learn(150, reset_num_timesteps=False)._n_updates >= model._n_updates + 50


@pytest.mark.parametrize(
    ("method", "pessimism"), [("ramu", 0.0627), ("ramu-expectation", 0), ("safe-rl", 0)]
)
def test_targets_are_as_pessimistic_as_the_risk_measure(method, pessimism):
    # The weights times the expected order statistics of five draws from U[-0.2, 0.2].
    th.manual_seed(0)
    value = FirstFeature()
    rewards, costs = named_model(method)._learner.recipe.target(unit_batch(), value)
    assert (2 - rewards.mean(), costs.mean() - 2) == pytest.approx(
        (pessimism, pessimism), abs=0.003
    )
    assert (value.seen[..., 0] - 2).abs().max() == pytest.approx(
        0 if method == "safe-rl" else 0.2, abs=1e-3
    )
    assert (value.seen[..., 1] == 2).all()


def test_reward_and_cost_take_separate_risk_measures():
    target = tiny_model(
        risk_measure="expectation", cost_risk_measure="cvar:0.2"
    )._learner.recipe.target
    value = FirstFeature()
    rewards, costs = target(unit_batch(), value)
    th.testing.assert_close(
        (rewards, costs[:, 0]), (value.seen[..., 0].mean(0), value.seen[..., 0].amax(0))
    )


@pytest.mark.parametrize(
    ("method", "parameter", "span"),
    [
        ("domain-rand", "pole_length", (0.875, 1.125)),
        ("domain-rand-ood", "pole_mass", (0.05, 0.15)),
    ],
)
def test_domain_randomisation_redraws_its_parameter(method, parameter, span):
    env = named_model(method).env.envs[0]
    drawn = [env.reset()[1]["perturb"] for _ in range(30)]
    assert {name for perturb in drawn for name in perturb} == {parameter}
    values = [perturb[parameter] for perturb in drawn]
    assert span[0] <= min(values) < np.mean(span) < max(values) <= span[1]


@pytest.mark.slow
def test_adversary_seeks_cost_and_acts_only_in_training():
    model = tiny_model(cost_budget=0, adversary_prob=0.3, adversary_interval=2).learn(800)
    assert model._learner.adversary_steps == model._n_updates / 2
    assert (model.replay_buffer.actions[500:800] > 0).mean() == pytest.approx(0.3, abs=0.08)
    assert model.predict(np.zeros((500, 2)))[0].max() < 0.5

    def next_cost(recipe):
        return recipe.next_values(recipe.agent.at(model._learner.state()))(th.zeros(2000, 2))[
            1
        ].mean()

    alone = replace(model._learner.recipe, adversary_prob=0)
    assert next_cost(model._learner.recipe) - next_cost(alone) == pytest.approx(0.3, abs=0.1)


@pytest.mark.parametrize("shared", [False, True])
def test_models_at_one_state_agree_only_if_they_share_their_action_noise(shared):
    learner = tiny_model(shared_action_noise=shared).learn(100)._learner
    values, _ = learner.recipe.next_values(learner.recipe.agent.at(learner.state()))(
        th.zeros(5, 30, 2)
    )
    assert (values.std(0).mean() < 1e-3 * values.std(1).mean()) == shared


def test_otp_learns_the_worst_direction_within_its_budget():
    th.manual_seed(0)
    target = OTPTarget(0.02, learning_rate=3e-3, initial_dual=0.1, dual_learning_rate=0.05)
    state = target.initial_parameters(2, 1, 1)
    for name in list(state):
        state |= initial_adam_state(name, state[name])
    for _ in range(400):
        found, (rewards, costs) = gradients(
            lambda parameters: target(unit_batch(8), FirstFeature(), parameters)[::-1],
            {n: state[n] for n in ("weights", "duals")},
        )
        for name, rate in target.learning_rates().items():
            state |= adam(state, name, found[name], rate)
    assert (rewards.mean().item(), costs.mean().item()) == pytest.approx((1.98, 2.02), abs=0.004)


def situation(estimates, thresholds, memory=None):
    values = th.tensor([3.0, *estimates])[:, None, None].expand(-1, 4, 2)
    return Situation(
        th.tensor(thresholds), th.ones(len(values)), memory, values=lambda heads: values[heads]
    )


@pytest.mark.parametrize(
    ("estimates", "objective"),
    [([1.0, 10.0], 3), ([1.5, 10.0], -1.5), ([1.5, 12.0], -1.5), ([1.1, 20.0], -20)],
)
def test_crpo_minimises_the_cost_most_over_its_threshold(estimates, objective):
    assert (CRPO()(situation(estimates, [1.0, 10.0])).objective == objective).all()


def test_lagrange_multiplier_follows_the_error_and_stays_positive():
    rule, multipliers = Lagrangian(kp=1, ki=0.01, kd=0), []
    memory = rule.initial_memory(1)
    for estimate in [1.5] * 100 + [0.5] * 200:
        decision = rule(situation([estimate], [1.0], memory))
        memory = decision.memory
        multipliers.append(decision.multipliers.item())
        assert decision.objective[0, 0] == pytest.approx(3 - multipliers[-1] * estimate)
    assert multipliers[99] == pytest.approx(0.5 + 100 * 0.01 * 0.5, rel=1e-3)
    assert min(multipliers) == multipliers[-1] == 0
    assert Lagrangian(kp=1, ki=0, kd=1)(
        situation([1.5], [1.0], th.zeros(3, 1))
    ).multipliers == pytest.approx(0.05 + 0.045)


def whole_update(model):
    update = update_of(model.policy)
    return hooks.with_learned_target(update) if model.target == "otp" else update


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["crpo", "lagrangian"])
@pytest.mark.parametrize("target", ["ramu", "nominal", "otp"])
def test_every_target_combines_with_every_rule_in_one_graph(target, rule):
    """Fake tensors hold no data, so tracing with them fails on any branch that compiling would get wrong."""
    from torch.fx.experimental.proxy_tensor import make_fx

    model = tiny_model(
        Dial(dials=2), cost_budget=[3, 6], target=target, constraint_rule=rule, adversary_prob=0.1
    ).learn(60)
    state = model._learner.state()
    batch = model.replay_buffer.sample_batch(8, 0.9, model._perturbable).tensors().values()

    def step(state, *batch):
        return whole_update(model)(model._learner.recipe, state, Batch(*batch)).changes

    graph = make_fx(step, tracing_mode="fake")(state, *batch)
    results = []
    for function in (step, graph):
        th.manual_seed(0)
        with th.no_grad():
            results.append(function(state | {"thresholds": th.tensor([0.0, 99.0])}, *batch))
    th.testing.assert_close(*results)


def test_a_hook_that_returns_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"shaped \[\(32,\), \(32, 1\)\]"):
        tiny_model(target=lambda batch, value: (batch.rewards, batch.rewards)).learn(60)


def test_the_papers_file_is_the_papers_preset():
    settings = preset_settings(PRESETS["paper"], CARTPOLE)
    model = RAMUSafe(settings.pop("policy"), gym.make(CARTPOLE), preset="paper")
    assert settings.pop("n_timesteps") == RAMUSafe.learn.__defaults__[0]
    assert settings.pop("policy_kwargs") == {
        "net_arch": model.policy.net_arch,
        "n_critics": model.policy.n_critics,
    }
    assert settings == {name: getattr(model, name) for name in settings}


@pytest.mark.parametrize("make_model", [tiny_model, tiny_auto])
@pytest.mark.parametrize("make_env", [Dial, Switch])
@pytest.mark.parametrize(
    "changes",
    [{"perturbation_scale": [0.1, 0.2]}, {"target": "otp", "constraint_rule": "lagrangian"}],
)
def test_an_update_makes_no_tensor_on_another_device(make_model, make_env, changes):
    """The meta device stands in for a GPU: it holds no data, and refuses to mix with a tensor left on the CPU."""
    model = make_model(make_env(), gradient_steps=0, adversary_prob=0.1, **changes).learn(20)
    state = {name: tensor.to("meta") for name, tensor in model._learner.state().items()}
    tensors = next(model._batches(model._read_settings(), 1, 8)).tensors()
    batch = Batch(**{name: tensor.to("meta") for name, tensor in tensors.items()})
    with th.no_grad():
        changed, metrics = whole_update(model)(model._learner.recipe, state, batch)
    assert all(tensor.is_meta for tensor in (*changed.values(), *metrics.values()))
