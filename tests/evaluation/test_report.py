import csv
import ctypes.util
import io
import os
import re
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from PIL import Image, ImageSequence
from toys import Dial, Edit, tiny_model

from sb3_ramu.evaluation.presenting.tables import read_episodes, write_table
from sb3_ramu.evaluation.report import write_report
from sb3_ramu.evaluation.video import VIOLATION_COLOUR, record_episode

NASTY = "=<b>&$\\x$"
TABLE = """task,method,seed,parameter,value,reward,cost
a,safe-rl,0,p,1,100,0
a,safe-rl,0,p,2.5,100,150
a,safe-rl,1,p,1,300,0
a,safe-rl,1,p,2.5,100,250
a,ramu,0,p,1,100,10
a,ramu,0,p,2.5,150,100
a,ramu,1,p,1,300,0
a,ramu,1,p,2.5,1250.5,101
"""


def summary_of(folder, *paths):
    text = write_report(paths, folder)
    return text, pd.read_csv(folder / "summary.csv").query("task == 'all'").set_index("method")


def test_summary_by_hand_with_a_zero_baseline(tmp_path):
    (tmp_path / "sweeps.csv").write_text(TABLE)
    text, summary = summary_of(tmp_path / "out", tmp_path / "sweeps.csv")
    assert summary.safe.to_dict() == {"safe-rl": 50, "ramu": 75}
    assert summary.relative_reward["ramu"] == pytest.approx(np.mean([0.5, 1.5, 1.5, 12.505]))
    assert summary.relative_cost["ramu"] == pytest.approx(100.5 / 200)
    assert summary.relative_cost_high["ramu"] == pytest.approx(
        (100.5 + 12.7062 * 0.5) / 200, rel=1e-5
    )
    assert "4 of 8 pairs are left out of the cost ratio" in text


def episode_rows(method, costs, task="t"):
    return [
        {
            "task": task,
            "method": method,
            "seed": 0,
            "parameter": "p",
            "value": value,
            "nominal": 1,
            "episode": episode,
        }
        | {"reward": -5, "constraint": name, "cost": cost * value, "budget": 10}
        for value in (1, 2, 3)
        for name, cost in costs.items()
        for episode in range(3)
    ]


def test_several_constraints_and_a_baseline_under_the_same_variation(tmp_path):
    methods = {
        "safe-rl c=1": {"a": 1, "b": 4},
        "safe-rl c=2": {"a": 2, "b": 8},
        "ramu c=2 e=3": {"a": 1, "b": 2},
    }
    write_table(
        tmp_path / "episodes.csv",
        [row for name, costs in methods.items() for row in episode_rows(name, costs)],
    )
    _, summary = summary_of(tmp_path / "out", tmp_path)
    assert summary.safe.tolist() == pytest.approx([200 / 3, 100 / 3, 100])
    assert summary.relative_cost.tolist() == [1, 1, 0.375]
    # A ratio of negative rewards would rank them backward.
    assert summary.relative_reward.isna().all()
    assert "<td>1 to 2</td>" in (tmp_path / "out/report.html").read_text()


def test_one_policy_twice_is_refused(tmp_path):
    for name in "ab":
        write_table(tmp_path / f"episodes-{name}.csv", episode_rows("ramu", {"cost": 1}))
    with pytest.raises(ValueError, match="appears twice"):
        write_report([tmp_path], tmp_path / "out")


@pytest.fixture
def nasty_report(tmp_path):
    write_table(tmp_path / "episodes.csv", episode_rows(NASTY, {"cost": 1}, task="../<t>"))
    write_report([tmp_path / "episodes.csv"], tmp_path / "out")
    return tmp_path / "out"


def test_names_stay_text(nasty_report):
    assert read_episodes(nasty_report / "sweeps.csv")[0]["method"] == NASTY
    for name in ("sweeps.csv", "summary.csv"):
        assert f",'{NASTY}," in (nasty_report / name).read_text()
    page = (nasty_report / "report.html").read_text()
    assert "<b>" not in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"]
    assert len(list(nasty_report.glob("*.png"))) == 1


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium")
def test_page_in_chromium(nasty_report, tmp_path):
    quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking"
    quiet += " --disable-component-update --disable-sync"
    as_root = ["--no-sandbox"] if os.geteuid() == 0 else []
    page = nasty_report / "report.html"
    probe = "[document.images[0].naturalWidth, document.querySelector('td').innerText.length]"
    page.write_text(f"{page.read_text()}<script>onload = () => document.title = {probe}</script>")
    browser = [
        "chromium",
        "--headless",
        *quiet.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    shown = subprocess.run(
        [*browser, "--dump-dom", page.as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    assert (
        f"<title>{Image.open(next(nasty_report.glob('*.png'))).width},{len(NASTY)}</title>" in shown
    )


def resaved(delimiter=",", quoting=csv.QUOTE_MINIMAL, cell=lambda text: text):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(
        [map(cell, row) for row in csv.reader(TABLE.splitlines())]
    )
    return text.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        resaved().encode("utf-8-sig"),
        resaved("\t").encode("utf-16"),
        resaved(";", cell=lambda text: text.replace(".", ",")).encode(),
        resaved(quoting=csv.QUOTE_ALL, cell=lambda text: text.replace("1250", "1,250")).encode(),
        ("sep=;\n" + resaved(";") + ";;;;;;\n\n").encode(),
        (
            "My results\n\n" + TABLE.replace("task,method", " Task , METHOD").replace("\n", ",\r")
        ).encode(),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(content, tmp_path):
    (tmp_path / "plain.csv").write_text(TABLE)
    (tmp_path / "saved.csv").write_bytes(content)
    assert read_episodes(tmp_path / "saved.csv") == read_episodes(tmp_path / "plain.csv")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace(",cost", ",cots"), "no column 'cost'. Is 'cots'"),
        (TABLE.replace(",150\n", ",\n"), "row 3: cost is empty"),
        (TABLE.replace(",150\n", ",nan\n"), "row 3: cost is 'nan'"),
        (TABLE.replace("2.5", "2,5"), "row 3: there are more cells"),
        (TABLE.replace("\n", ",2\n").replace("cost,2", "cost,format_version"), "newer format 2"),
        ("", "no header"),
    ],
)
def test_a_broken_table_is_explained(content, message, tmp_path):
    (tmp_path / "table.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_episodes(tmp_path / "table.csv")


def test_violations_are_marked(tmp_path):
    class Visible(Dial):
        render_mode = "rgb_array"

        def render(self):
            return np.full((64, 208, 3), 10 * self.steps, np.uint8)

    def env():
        return Edit(Visible(6), lambda step, count: {"info": {"cost": count in (2, 5)}})

    assert record_episode(tiny_model(), env(), tmp_path / "episode.gif").costs == [2]
    frames = ImageSequence.Iterator(Image.open(tmp_path / "episode.gif"))
    assert [frame.convert("RGB").getpixel((1, 60)) == VIOLATION_COLOUR for frame in frames] == [
        False,
        True,
        False,
    ] * 2
    record_episode(tiny_model(), env(), tmp_path / "episode.mp4")
    assert (tmp_path / "episode.mp4").read_bytes()[4:8] == b"ftyp"


@pytest.mark.slow
@pytest.mark.parametrize("backend", [None, "off"])
def test_records_a_task_with_no_display_or_says_what_to_install(backend, tmp_path):
    tiny_model(gym.make("rwrl/cartpole-swingup-v0", action_repeat=200)).learn(5).save(
        tmp_path / "model"
    )
    headless = {
        name: value
        for name, value in os.environ.items()
        if name not in ("DISPLAY", "MUJOCO_GL", "PYOPENGL_PLATFORM")
    }
    headless |= {"MUJOCO_GL": backend} if backend else {}
    result = subprocess.run(
        [sys.executable, "-m", "sb3_ramu", "record", "model"],
        cwd=tmp_path,
        env=headless,
        capture_output=True,
    )
    if backend == "off" or (result.returncode and not ctypes.util.find_library("OSMesa")):
        assert result.returncode == 2
        assert b"libosmesa6" in result.stderr
    else:
        assert (result.returncode, result.stderr) == (0, b"")
        assert np.asarray(Image.open(tmp_path / "episode.gif").convert("L")).std() > 10
