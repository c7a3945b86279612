import json
import re
import secrets
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
import yaml
from toys import TINY, assert_same_state

from sb3_ramu import RAMUSafe, __version__
from sb3_ramu.evaluation.presenting.tables import read_episodes
from sb3_ramu.experiments.grid_file import SHIPPED_GRIDS, read_grid
from sb3_ramu.experiments.runs import build_model, run_job

GRID = {
    "tasks": ["toys:Dial"],
    "methods": ["ramu"],
    "settings": TINY | {"n_timesteps": 80},
    "sweep": {"parameter": "price", "values": [0.1, 1], "episodes": 2},
}


def write_grid(path="grid.yml", **changes):
    Path(path).write_text(yaml.safe_dump(GRID | changes))
    return Path(path)


def wait_for(find):
    deadline = time.monotonic() + 600
    while not (found := find()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


@pytest.mark.slow
def test_runs_skips_and_never_reuses_a_changed_setting(command):
    broken = {"name": "broken", "env": "toys:Dial", "settings": {"env_kwargs": {"fail_at": 30}}}
    output = command("grid", write_grid(tasks=[broken, "toys:Dial"]), status=1)
    assert "FAILED: broken ramu seed 0: RuntimeError: the plant broke" in output
    assert [row["task"] for row in read_episodes("runs/grid/episodes.csv")] == ["toys:Dial"] * 4
    (model,) = Path("runs").rglob("model.zip")
    record, made = json.loads(model.with_name("run.json").read_text()), model.stat().st_mtime_ns
    assert (record["settings"]["tau"], record["versions"]["sb3-ramu"]) == (0.1, __version__)

    assert "1 already done" in command("grid", write_grid(settings=TINY | {"n_timesteps": 8e1}))
    assert "trained" in command(
        "grid", write_grid(sweep=GRID["sweep"] | {"episodes": 3}), "--dry-run"
    )
    assert "0 already done" in command(
        "grid", write_grid(settings=TINY | {"n_timesteps": 80, "cost_budget": 7})
    )
    assert model.stat().st_mtime_ns == made
    assert [row["budget"] for row in read_episodes("runs/grid/episodes.csv")] == [7] * 4
    assert "% safe" in command("report", "runs/grid")
    figures = {path.name for path in Path("report").glob("*.png")}
    assert figures == {
        "toys_Dial-price.png",
        "toys_Dial-training.png",
        "toys_Dial-ramu-response.png",
    }
    assert "Safe range" in command(
        "evaluate", model.parent, "--parameter", "price", "--values", 0, "--nominal", 0
    )


def assert_resumed_and_whole(grid):
    (job,) = read_grid(grid)
    n_steps = job.settings["n_timesteps"]
    (model,) = Path("runs").rglob("model.zip")
    assert 0 < json.loads(model.with_name("run.json").read_text())["resumed_from_step"] < n_steps
    assert not model.with_name("checkpoint.zip").exists()
    reward, cost = re.search(
        rf"step {n_steps:,} of {n_steps:,} after \d+ s: reward (\S+), cost (\S+) of 6\n",
        model.with_name("log.txt").read_text(),
    ).groups()
    assert 0 < float(reward) == pytest.approx(float(cost), rel=0.01)  # a dial costs what it earns
    assert_same_state(RAMUSafe.load(model), build_model(job).learn(n_steps))


def gated_grid():
    """Its job waits half-way, so that it cannot end before the test has stopped it."""
    settings = {"n_timesteps": 400, "gradient_steps": 2, "env_kwargs": {"folder": str(Path.cwd())}}
    return write_grid(tasks=["toys:Gated"], settings=TINY | settings)


def waiting_process():
    (pid_file,) = wait_for(lambda: list(Path().glob("*.pid")))
    wait_for(lambda: list(Path("runs").rglob("checkpoint.zip")))
    return psutil.Process(int(pid_file.stem))


@pytest.mark.slow
def test_sigterm_saves_and_the_next_run_resumes(command):
    grid = write_grid(settings=TINY | {"n_timesteps": 2000, "gradient_steps": 2})
    process = subprocess.Popen(
        [sys.executable, "-m", "sb3_ramu", "grid", grid, "--checkpoint-seconds", "0.1"]
    )
    wait_for(lambda: list(Path("runs").rglob("checkpoint.zip")))
    process.terminate()
    assert process.wait(600) == 128 + signal.SIGTERM
    assert "Interrupted at step" in next(Path("runs").rglob("log.txt")).read_text()
    command("grid", grid)
    assert_resumed_and_whole(grid)


@pytest.fixture
def ray_address(monkeypatch, tmp_path):
    """A real Ray on loopback."""
    pytest.importorskip("ray")
    # The second keeps Ray on loopback.
    for name in ("RAY_USAGE_STATS_ENABLED", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"):
        monkeypatch.setenv(name, "0")
    # Without this file Ray asks cloud metadata addresses where it runs, even with usage statistics off.
    (tmp_path / "ray_bootstrap_config.yaml").write_text("{}")
    monkeypatch.setenv("HOME", str(tmp_path))
    # Ray reports even that reporting is off.
    monkeypatch.setenv("RAY_USAGE_STATS_REPORT_URL", "nowhere")
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    options = f"--head --block --node-ip-address 127.0.0.1 --port {port} --num-cpus 1 --num-gpus 0 --include-dashboard false"
    command = [
        Path(sys.executable).with_name("ray"),
        "start",
        *options.split(),
        "--object-store-memory",
        "100000000",
    ]
    head = psutil.Popen([*command, "--disable-usage-stats"], stdout=subprocess.DEVNULL)
    try:
        wait_for(
            lambda: (
                head.poll() is not None
                or any(child.name() == "raylet" for child in head.children())
            )
        )
        assert head.poll() is None
        yield f"127.0.0.1:{port}"
    finally:
        for process in [*head.children(recursive=True), head]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        head.wait()


@pytest.mark.slow
def test_on_ray_a_killed_worker_resumes_from_its_checkpoint(command, ray_address):
    grid = gated_grid()
    arguments = ["grid", grid, "--ray-address", ray_address, "--checkpoint-seconds", "0.001"]
    driver = subprocess.Popen(
        [sys.executable, "-m", "sb3_ramu", *arguments], stdout=subprocess.PIPE, text=True
    )
    worker = waiting_process()
    assert not any(
        file.path.startswith(str(Path("runs").resolve())) for file in worker.open_files()
    )
    worker.kill()
    Path("open").touch()
    assert "died. Resuming" in driver.communicate(timeout=600)[0]
    assert driver.returncode == 0
    assert_resumed_and_whole(grid)
    assert len(read_episodes("runs/grid/episodes.csv")) == 4


def test_shipped_grids(command):
    assert {path.stem: len(read_grid(path)) for path in SHIPPED_GRIDS.iterdir()} == {
        "paper": 150,
        "paper-epsilon": 50,
        "paper-safety-coeff": 100,
    }
    listing = command("grid", "paper-epsilon", "--dry-run").splitlines()
    assert listing[2].split() == [
        "walker-run",
        "ramu",
        "perturbation_scale=0.05",
        "0",
        "1,000,000",
        "new",
    ]
    assert not Path("runs").exists()


def test_a_method_keeps_what_defines_it(tmp_path):
    settings = GRID["settings"] | {"perturbation_scale": 0.3}
    grid = write_grid(
        tmp_path / "grid.yml",
        methods=["safe-rl", "mpo"],
        settings=settings,
        vary={"perturbation_scale": [0.1, 0.2]},
    )
    plain, free = read_grid(grid)
    assert (
        plain.settings["perturbation_scale"],
        free.settings["cost_budget"],
        free.sweep["cost_budget"],
    ) == (0, None, 6)


TYPED = "tasks: [cartpole-swingup]\nsettings:\n  learning_rate: 1e-4\n  n_timesteps: 1e6\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_yaml_reads_the_same_however_it_was_saved(encoding, tmp_path):
    (tmp_path / "plain.yml").write_text("tasks: [rwrl/cartpole-swingup-v0]")
    (tmp_path / "typed.yml").write_bytes(TYPED.replace("\n", " \t\r\n").encode(encoding))
    assert (
        read_grid(tmp_path / "typed.yml")[0].folder == read_grid(tmp_path / "plain.yml")[0].folder
    )


BOMB = "".join(f"k{i}: &a{i} [{', '.join([f'*a{i - 1}' if i else '0'] * 10)}]\n" for i in range(10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TYPED.replace("tasks", "taks"), "Did you mean 'tasks'"),
        (TYPED.replace("swingup", "swinup"), "Did you mean 'cartpole-swingup'"),
        (TYPED.replace("learning_rate", "learning_rat"), "Did you mean 'learning_rate'"),
        (TYPED + "methods: [saferl]", "Did you mean 'safe-rl'"),
        (TYPED + "methods: [ramu, ramu]", "twice"),
        (TYPED + "preset: smal", "Did you mean 'small'"),
        (TYPED + "seeds: 5", "seeds is a list"),
        (TYPED + "sweep: {parameter: pole_lenght}", "Did you mean 'pole_length'"),
        (TYPED + "vary: {gamma: [0.9, 2]}", "gamma must be a number in [0, 1)"),
        (TYPED + "  cost_key: Cost", "has no 'Cost'"),
        (TYPED + "  n_timesteps: 5", "line 5: the key 'n_timesteps' is given twice"),
        (
            TYPED + f"seeds: {list(range(200))}\nvary: {{tau: {[0.1] * 200}}}",
            "40,000 jobs, and the limit is 10,000",
        ),
        (TYPED + "format_version: 2", "newer format 2"),
        (TYPED.replace("  ", "\t"), "not tabs"),
        ("tasks: !!python/object/apply:os.mkdir [ran]", "plain YAML"),
        (BOMB, "limit of 200,000"),
        ("", "key: value"),
    ],
    ids=lambda value: value[-25:],
)
def test_mistakes_get_one_line_before_any_training(command, text, message):
    Path("grid.yml").write_text(text)
    assert message in command("grid", "grid.yml", status=2)
    assert list(Path().iterdir()) == [Path("grid.yml")]


def test_a_preset_means_what_it_does_in_the_zoo(tmp_path):
    networks = "dict(net_arch=[8] * 2, activation_fn=nn.ReLU)"
    zoo = {
        "learning_rate": "lin_1e-3",
        "n_envs": 2,
        "env_wrapper": "toys.Doubled",
        "policy_kwargs": networks,
    }
    zoo |= {"frame_stack": 2, "normalize": True, "noise_type": "normal", "noise_std": 0.1}
    (tmp_path / "zoo.yml").write_text(yaml.safe_dump({"default": GRID["settings"] | zoo}))
    (job,) = read_grid(
        write_grid(tmp_path / "grid.yml", preset="zoo.yml", settings={"policy_kwargs.n_critics": 1})
    )
    rows = run_job(job, tmp_path).rows()
    model = RAMUSafe.load(tmp_path / "model.zip")
    assert (
        model.lr_schedule(0.5),
        model.n_envs,
        model.policy.net_arch,
        model.policy.n_critics,
    ) == (5e-4, 2, [8, 8], 1)
    assert all(
        row["cost"] == pytest.approx(2 * row["value"] * row["reward"], rel=1e-5) for row in rows
    )


def test_capitals_in_a_preset_and_a_code_page_in_a_comment(tmp_path):
    (tmp_path / "grid.yml").write_bytes(
        "# réglages\ntasks: [cartpole-swingup]  # à voir\npreset: SMALL".encode("cp1252")
    )
    assert read_grid(tmp_path / "grid.yml")[0].settings["n_timesteps"] == 30_000
