"""What the reader does not understand raises a doubt, and what it does understand is read."""

import h5py
import numpy as np
import pandas as pd
import pytest
from gymnasium import spaces

from sb3_ramu.logs.reader import read_transitions
from sb3_ramu.logs.request import Request

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ROWS = np.arange(40)
FRAME = pd.DataFrame(
    {
        "obs_0": 50 + np.sin(ROWS),
        "obs_1": 9 + np.cos(ROWS / 3),
        "action": ROWS % 7,
        "reward": -np.sqrt(ROWS),
    }
)
FRAME = FRAME.assign(cost=1.0 * (ROWS % 9 == 4)).round(3)
TIMES = pd.date_range("2024-03-05 10:00", periods=40, freq="s")


def read(source, **options):
    request = Request(
        spaces.Box(-np.inf, np.inf, (2,)),
        spaces.Box(0, 9, (1,)),
        {"cost": 5},
        never_ends=True,
        **options,
    )
    transitions, _ = read_transitions(source, request)
    steps = transitions.take(np.arange(len(transitions)))
    return np.c_[steps["observations"], steps["rewards"]]


def assert_read(source, without=(), **options):
    expected = FRAME[["obs_0", "obs_1", "reward"]][:-1].drop(list(without))
    np.testing.assert_allclose(read(source, **options), expected, atol=1e-4)


def marked(usual, odd):
    return np.where(ROWS == 20, odd, usual)


def long(**more):
    return FRAME.assign(time=1.0 * ROWS, **more).melt(["time", *more], var_name="tag")


@pytest.mark.parametrize(
    ("log", "doubt"),
    [
        (FRAME.assign(Zustand=marked("i.O.", "gestört")), "unlike the rest"),
        (FRAME.assign(q=marked(0, 2150891520)), "unlike the rest"),
        (FRAME.assign(new_batch=ROWS % 10 == 0), "unlike the rest"),
        (FRAME.assign(reward=marked(FRAME.reward, -700)), "far from"),
    ],
)
def test_what_may_be_harmless_raises_a_doubt(log, doubt):
    with pytest.warns(UserWarning, match=doubt):
        read(log)


@pytest.mark.parametrize(
    ("log", "cause"),
    [
        (long(status=marked("Good", "Comm Fail")), "unlike the rest"),
        (FRAME.assign(state=marked("Good", "Bad")), "unlike the rest"),
        (FRAME.assign(X_Value=ROWS + 50 * (ROWS > 20)), "breaks step"),
        (FRAME.assign(n=-ROWS), "backwards"),
        (FRAME.assign(obs_0=marked(FRAME.obs_0, -7999)), "row 20.*far from"),
        (FRAME.assign(obs_0=marked(FRAME.obs_0, 0)), "row 20.*far from"),
        (FRAME.assign(obs_0=marked(150 * ROWS, -9999)), "row 20.*-9999"),
        (FRAME.assign(obs_0=marked(150 * ROWS, 9999)), "row 20.*9999"),
        (pd.concat([FRAME, FRAME.mean().to_frame().T]), "footer"),
        (FRAME.assign(a=TIMES, b=TIMES + pd.Timedelta("10s")), "different times"),
    ],
)
def test_what_would_be_misread_is_refused(log, cause):
    with pytest.raises(ValueError, match=cause):
        read(log)


def test_a_function_sees_every_digit_of_the_file(tmp_path):
    FRAME.assign(obs_0=1e8 + ROWS / 1000, action=0.1).to_csv(tmp_path / "log.csv", index=False)
    rewards = read(
        tmp_path / "log.csv",
        functions={"rewards": lambda before, action, after: (after[0] - 1e8) * (action[0] == 0.1)},
    )
    np.testing.assert_allclose(rewards[:, 2], ROWS[1:] / 1000, atol=1e-6)


def test_columns_that_are_understood_raise_none():
    assert_read(
        FRAME.assign(
            unit="K", alarm=FRAME.cost > 0, no=ROWS, shift=ROWS // 20, noise=np.sin(ROWS**2)
        )
    )


def test_a_column_that_a_function_replaces_raises_none():
    assert_read(FRAME, functions={"costs": lambda observation, action, after: 0.0})


def test_a_familiar_name_is_judged_by_its_contents():
    assert_read(FRAME.assign(**{"Time (ms)": 5 + np.sin(ROWS**2), "episode_start": 1234.5}))
    assert_read(dict(FRAME) | {f"setting_{number}": number for number in range(9)})


def test_ignoring_one_column_leaves_a_bad_quality_refused():
    with pytest.raises(ValueError, match="quality Bad"):
        read(long(status=marked("Good", "Bad"), operator="A"), columns={"ignore": ["operator"]})


def test_the_remedies_work():
    log = FRAME.assign(q=marked("ok", "lost"))
    assert_read(log, columns={"ignore": ["q"]})
    assert_read(log, [19, 20], columns={"quality": "q"}, gaps="split")
    assert_read(FRAME.assign(is_first=ROWS % 20 == 0), [19])
    assert_read(FRAME.assign(is_terminal=False, is_last=ROWS % 20 == 19), [19])


@pytest.mark.parametrize(
    "text",
    [
        FRAME.assign(**{"Time [s]": ROWS})[::-1].to_csv(index=False),
        FRAME.assign(Time=[f"T#{row * 500}ms" for row in ROWS])[::-1].to_csv(index=False),
        "# " + FRAME.to_csv(index=False, sep=" "),
        "Channel,V\n" * 200 + FRAME.to_csv(index=False),
        FRAME.assign(time=TIMES[ROWS // 4], Millitm=250 * (ROWS % 4))
        .melt(["time", "Millitm"], var_name="tag")
        .to_csv(index=False),
    ],
    ids=["unit", "duration", "spaces", "preamble", "milliseconds"],
)
def test_text_as_loggers_write_it(text, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    assert_read(tmp_path / "log.csv")


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("タンクの温度", "shift_jis"),
        ("Füllhöhe", "cp1252"),
        ("T (°C)", "cp1252"),
        ("Débit µl", "cp1252"),
        ("Давление", "cp1251"),
    ],
)
def test_another_code_page(name, encoding, tmp_path):
    FRAME.rename(columns={"obs_0": name}).to_csv(
        tmp_path / "log.csv", index=False, encoding=encoding
    )
    options = {"columns": {"observations": [name, "obs_1"]}}
    if encoding != "cp1252":
        with pytest.raises(ValueError, match="encoding"):
            read(tmp_path / "log.csv", **options)
        options["encoding"] = encoding
    assert_read(tmp_path / "log.csv", **options)


def test_joined_files_with_another_order_are_refused(tmp_path):
    (tmp_path / "log.csv").write_text(
        FRAME.to_csv(index=False) + FRAME.iloc[:, ::-1].to_csv(index=False)
    )
    with pytest.raises(ValueError, match="differ in order"):
        read(tmp_path / "log.csv", gaps="split")


def test_a_reward_stamped_late_and_an_action_saved_on_change():
    log = long()
    log.loc[log.tag == "reward", "time"] += 0.8
    assert_read(log)
    log = log[(log.tag != "action") | ~log.time.between(10, 14)]
    with pytest.raises(ValueError, match="gaps='hold'"):
        read(log)
    assert_read(log, gaps="hold")


def test_arrays_that_are_masked_packed_nested_or_records(tmp_path):
    assert_read(
        dict(FRAME) | {"obs_0": np.ma.array(FRAME.obs_0, mask=ROWS == 20)}, [19, 20], gaps="split"
    )
    assert_read(FRAME.to_records(index=False))
    with h5py.File(tmp_path / "log.h5", "w") as file:
        for name, column in FRAME.items():
            file.create_dataset(f"run/data/{name}", data=np.rint(1000 * column), dtype=">i4").attrs[
                "scale_factor"
            ] = 0.001
        file.create_dataset("run/data/camera", (40, 9000, 9000), "u1", chunks=(1, 100, 100))
    assert_read(tmp_path / "log.h5")


def test_a_log_over_the_buffer_is_refused_before_its_end(tmp_path):
    (tmp_path / "log.csv").write_text(
        FRAME.to_csv(index=False) + "1,2,3,4,5\n" * 120_000 + "1,2,3,4,5,6,7\n"
    )
    with pytest.raises(ValueError, match="buffer_size"):
        read(tmp_path / "log.csv", most_transitions=100)
