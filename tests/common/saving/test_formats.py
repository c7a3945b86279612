"""Files that earlier releases wrote must open, whole."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from toys import PI, Dial, Loop, assert_same_state, play, tiny_auto, tiny_model

from sb3_ramu import RAMUSafe, evaluate_safety, sweep
from sb3_ramu.evaluation.presenting.tables import read_curves, read_episodes
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.experiments.grid_file import read_grid
from sb3_ramu.experiments.runs import status
from sb3_ramu.experiments.saved_runs import open_run
from sb3_ramu.export import export_c
from sb3_ramu.fitting import FittedPlant
from sb3_ramu.targets import NominalTarget

FORMAT_1 = Path(__file__).parents[2] / "data/format_1"
EXPECTED = json.loads((FORMAT_1 / "expected.json").read_text())


def test_model_buffer_and_checkpoint():
    model = RAMUSafe.load(FORMAT_1 / "model.zip", Dial(dials=2))
    observations = np.array(EXPECTED["observations"])
    actions, _ = model.predict(observations, deterministic=True)
    np.testing.assert_allclose(actions, EXPECTED["actions"], atol=1e-5)
    np.testing.assert_allclose(
        model.policy.action_values(observations, actions)[1], EXPECTED["cost_values"], atol=1e-4
    )
    assert (model.cost_budget, model.num_timesteps) == ({"a": 4, "b": 14}, 80)
    assert (model.policy.normalizer.observations.table[0] == 80).all()

    model.load_replay_buffer(FORMAT_1 / "buffer.pkl")
    resumed = RAMUSafe.load_checkpoint(FORMAT_1 / "checkpoint.zip", Dial(dials=2))
    assert_same_state(resumed, model)
    for loaded in (model, resumed):
        assert loaded.replay_buffer.costs.sum() == pytest.approx(EXPECTED["stored_cost"])
    for loaded in (resumed, model):
        assert loaded.learn(20, reset_num_timesteps=False)._n_updates == 60
    np.testing.assert_allclose(
        resumed.predict(observations, deterministic=True)[0], EXPECTED["later_actions"], atol=1e-3
    )


def test_grid_and_its_results(tmp_path):
    (job,) = read_grid(FORMAT_1 / "grid.yml")
    assert status(job, FORMAT_1 / "runs") == "done"  # so a finished job is not trained again
    assert open_run(str(FORMAT_1 / "runs" / job.folder)).env == "toys:Dial"
    episodes = read_episodes(FORMAT_1 / "runs/episodes.csv")
    assert sum(row["cost"] for row in episodes) == pytest.approx(EXPECTED["episode_cost"])
    assert [row["timesteps"] for row in read_curves(FORMAT_1 / "runs/curves.csv")] == [20, 40, 60]
    assert write_report([FORMAT_1 / "runs"], tmp_path) == write_report(
        [FORMAT_1 / "sweeps.csv"], tmp_path
    )


def test_format_2_model_and_a_checkpoint_from_within_the_trial():
    folder = FORMAT_1.with_name("format_2")
    expected = json.loads((folder / "expected.json").read_text())
    actions, _ = RAMUSafe.load(folder / "model.zip").predict(
        np.array(expected["observations"]), deterministic=True
    )
    np.testing.assert_allclose(actions, expected["actions"], atol=1e-5)
    resumed = RAMUSafe.load_checkpoint(folder / "checkpoint.zip", Dial(dials=2))
    before = resumed._n_updates
    assert resumed.learn(200, reset_num_timesteps=False)._n_updates > before


def test_format_3_checkpoint_with_an_uncertainty_and_a_memory():
    folder = FORMAT_1.with_name("format_3")
    expected = json.loads((folder / "expected.json").read_text())
    model = RAMUSafe.load_checkpoint(folder / "checkpoint.zip", Dial)
    assert model.uncertainty == {"price": (0.8, 1.2), "action_delay": [0, 1]}
    assert (
        model.replay_buffer.memories.sum() + model.replay_buffer.contexts.sum()
    ) == pytest.approx(expected["notes"], rel=1e-4)
    actions, _ = model.predict(
        np.array(expected["observations"]), tuple(np.float32(expected["state"])), deterministic=True
    )
    np.testing.assert_allclose(actions, expected["actions"], atol=1e-5)
    assert model.learn(40, reset_num_timesteps=False)._n_updates > expected["n_updates"]


@pytest.mark.slow
def test_format_3_critics_keep_their_values_and_its_parameters_fit_a_new_model():
    folder = FORMAT_1.with_name("format_3")
    expected = json.loads((folder / "no_range.json").read_text())
    observations, actions = np.array(expected["observations"]), np.array(expected["actions"])
    model, new = RAMUSafe.load(folder / "no_range.zip", Dial()), tiny_auto()
    new.set_parameters(str(folder / "no_range.zip"))
    for loaded in (model, new):
        np.testing.assert_allclose(loaded.predict(observations)[0], actions, atol=1e-5)
    for found, saved in zip(
        model.policy.action_values(observations, actions), expected["values"], strict=True
    ):
        np.testing.assert_allclose(found, saved, rtol=1e-4)
    assert evaluate_safety(model.learn(4000), Dial(), seed=0).within_budget


@pytest.mark.skipif(not shutil.which("cc"), reason="it needs a C compiler")
def test_format_3_c_file_still_runs():
    found = sweep(
        FORMAT_1.with_name("format_3") / "no_range.c", Dial, "price", [1.0], n_eval_episodes=2
    )
    same = sweep(
        RAMUSafe.load(FORMAT_1.with_name("format_3") / "no_range.zip"),
        Dial,
        "price",
        [1.0],
        n_eval_episodes=2,
    )
    np.testing.assert_allclose(found.results[1].costs, same.results[1].costs, rtol=1e-5)


def test_format_4_checkpoint_with_integral_action_and_a_fitted_plant():
    folder = FORMAT_1.with_name("format_4")
    expected = json.loads((folder / "expected.json").read_text())
    model = RAMUSafe.load_checkpoint(folder / "checkpoint.zip", Loop)
    np.testing.assert_allclose(
        play(model, Loop(length=8))[1].ravel(), expected["actions"], atol=1e-5
    )
    assert model.learn(80, reset_num_timesteps=False)._n_updates > expected["n_updates"]
    plant = FittedPlant.load(folder / "plant.fit")
    total = 0
    for seed in (0, None, None):
        controller, (observation, _), is_over = PI(), plant.reset(seed=seed), False
        controller.reset()
        while not is_over:
            observation, reward, _, is_over, _ = plant.step(
                np.float32([controller(observation)]).clip(-2, 2)
            )
            total += reward
    # It is fitted again, to the log that it holds.
    assert total / 3 == pytest.approx(expected["reward_on_fit"], rel=0.1)


@pytest.mark.filterwarnings("ignore::sb3_ramu.budget.BudgetWarning")
def test_format_4_model_still_has_the_fit_that_it_trained_on():
    model = RAMUSafe.load(FORMAT_1.with_name("format_4") / "model_of_a_fit.zip")
    action, _ = model.predict(np.float32([0.1]), deterministic=True)
    assert action == pytest.approx(-0.01025259, abs=1e-6)
    plant = model._env_record.system().source()
    assert len(plant.fit.log.record) == 360 and plant.fit.log.costs.mean() > 0.3
    assert "fitted to a log" in sweep(model, n_eval_episodes=1, draws=0, n_workers=1).answer()


def test_loading_leaves_the_classes_of_a_script_as_they_are(tmp_path):
    script = {"__name__": "__main__", "Dial": Dial, "NominalTarget": NominalTarget, "LIMIT": 1}
    exec(
        "class Plant(Dial):\n    limit = lambda self: LIMIT\nclass Hook(NominalTarget):\n    limit = lambda self: LIMIT",
        script,
    )
    tiny_model(script["Plant"], target=script["Hook"]()).save(tmp_path / "model")
    export_c(RAMUSafe.load(tmp_path / "model"), tmp_path / "pilot.c")
    script["LIMIT"] = 2
    assert script["Plant"]().limit() == script["Hook"]().limit() == 2
