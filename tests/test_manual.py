"""The manual's snippets, run with few episodes, and with just enough steps that what they train must work."""

import re
import shutil
import subprocess
from functools import partial
from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest
from toys import log_of

import sb3_ramu
from sb3_ramu import Design, RAMUSafe, evaluate_safety
from sb3_ramu.envs.oven import Oven
from sb3_ramu.evaluation.comparison import Comparison
from sb3_ramu.evaluation.results import SweepResult

ROOT, STEPS_PER_ENV = Path(__file__).parents[1], 1600


def blocks(language):
    """Each stands alone, but those of the tutorial follow on from each other."""
    found = []
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]:
        codes = re.findall(rf"(?s)```{language}\n(.*?)```", page.read_text("utf-8"))
        codes = ["\n".join(codes)] if codes and page.stem == "tutorial" else codes
        found += [
            pytest.param(code, id=f"{page.stem}-{number}") for number, code in enumerate(codes)
        ]
    return found


def make_plant(mass=1.0, friction=1.0):
    return gym.wrappers.TimeLimit(Oven(heater_gain=friction / mass), 20)


def write_log(path):
    env = make_plant()
    env.action_space.seed(0)
    log = log_of(env, lambda *_: env.action_space.sample(), 30)
    columns = {
        "action": log["actions"][:, 0],
        "reward": log["rewards"],
        "cost": log["costs"],
        "truncated": log["truncations"],
    }
    pd.DataFrame(log["observations"]).add_prefix("obs_").assign(**columns).to_csv(path, index=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("code", blocks("python"))
def test_python(code, tmp_path, monkeypatch, small_design, no_descent):
    if "realworldrl_suite" in code:
        pytest.importorskip("realworldrl_suite")
    if "export_c" in code and not shutil.which("cc"):
        pytest.skip("It needs a C compiler.")
    learn = RAMUSafe.learn
    is_a_task = "rwrl" in code  # too slow to learn here

    def learn_briefly(model, steps=10**6, *more, **options):
        model.set_random_seed(0)
        most = (
            20
            if model.num_timesteps
            else (120 if is_a_task else STEPS_PER_ENV * min(model.n_envs, 8))
        )
        return learn(model, min(steps, most), *more, **options)

    monkeypatch.setattr(RAMUSafe, "learn", learn_briefly)
    few = {"n_eval_episodes": 1, "values": [0.3]} if is_a_task else {"n_eval_episodes": 2}
    quick_sweep = partial(sb3_ramu.sweep, **few)
    monkeypatch.setattr(sb3_ramu, "sweep", quick_sweep)
    monkeypatch.setattr(sb3_ramu, "compare", partial(sb3_ramu.compare, n_eval_episodes=2, draws=4))
    monkeypatch.setattr(sb3_ramu, "fit_plant", partial(sb3_ramu.fit_plant, episode_length=19))
    small_design(n_imitations=400)
    monkeypatch.setattr("sb3_ramu.evaluation.sweeps.episode_limit", lambda *_: 2)
    monkeypatch.setattr("sb3_ramu.synthesis.verifying.measure_margins", lambda *_: {})
    monkeypatch.setattr("sb3_ramu.common.training.offline.WARM_START_UPDATES", 200)
    monkeypatch.chdir(tmp_path)
    write_log("plant_log.csv")
    given = {
        "gym": gym,
        "RAMUSafe": RAMUSafe,
        "sweep": quick_sweep,
        "make_plant": make_plant,
        "env": make_plant(),
    }
    given["model"] = untrained = RAMUSafe(
        "MlpPolicy", make_plant(), cost_budget=5, preset="auto", seed=0
    )
    exec(code, given)
    assert given["model"] is not untrained or any(
        isinstance(x, SweepResult | Comparison | Design) for x in given.values()
    )
    for result in (x for x in given.values() if isinstance(x, Design)):
        theirs = result.comparison.sweeps["baseline"].draws.result.mean_reward
        assert not result.stopped_by and result.lead.lead > -0.1 * abs(theirs)
    if "MixingTank" in given and shutil.which("cc"):
        page = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
        Path("main.c").write_text(re.search(r"(?s)```c\n(.*?)```", page)[1])
        command = re.search(r"(?s)```sh\n(.*?)```", page)[1]
        assert subprocess.check_output(command, shell=True, text=True).startswith("status 0")
    if (model := given["model"]).num_timesteps and not is_a_task:
        # Half power, which is what an untrained policy gives, suits the nominal oven but neither end of its range.
        weak, strong = (
            Oven(heater_gain=gain) if "Oven" in given else make_plant() for gain in (0.8, 1.2)
        )
        judge = partial(evaluate_safety, seed=0, cost_budget=5)
        assert judge(model, strong).within_budget
        assert judge(model, weak).mean_reward > judge(lambda _: 1500, weak).mean_reward


@pytest.mark.parametrize("code", blocks("yaml"))
def test_grid(code, command, tmp_path, monkeypatch):
    (tmp_path / "grid.yml").write_text(code)
    monkeypatch.chdir(ROOT)
    assert "pendulum" in command("grid", tmp_path / "grid.yml", "--dry-run", "--out", tmp_path)


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize(
    "page", [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/**/*.md"))], ids=lambda page: page.stem
)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^)\s]+)\)", page.read_text("utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link
