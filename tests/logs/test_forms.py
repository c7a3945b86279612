"""One clean log, written again in every form that is read, and with every kind of hole."""

import gzip
import tracemalloc
import zipfile
from pathlib import Path

import gymnasium as gym
import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from toys import tiny_model

from sb3_ramu.common.utils.validation import InputError
from sb3_ramu.envs import SpacesOnly
from sb3_ramu.logs import dates
from sb3_ramu.logs.numbers import as_numbers
from sb3_ramu.logs.reader import read_transitions
from sb3_ramu.logs.request import Request

SPACES = gym.spaces.Box(0, 5000, (2,), np.float32), gym.spaces.Box(0, 100, (1,), np.float32)
ROW = np.arange(12)
CLEAN = pd.DataFrame(
    {
        "episode": 1 + ROW // 6,
        "obs_0": 20.125 + ROW / 2,
        "obs_1": 995.5 + 3 * ROW,
        "action": 10 + 7 * ROW,
    }
)
CLEAN = CLEAN.assign(reward=1.125 + ROW % 7, cost=ROW % 2)
LAST = (ROW % 6 == 5).astype(int)
ARRAYS = {
    "observations": CLEAN[["obs_0", "obs_1"]].to_numpy(),
    "actions": CLEAN.action,
    "rewards": CLEAN.reward,
}
ARRAYS |= {"infos/cost": CLEAN.cost, "terminals": 0 * LAST, "timeouts": LAST}
DATE_FORMATS = [
    "%Y-%m-%dT%H:%M:%SZ",
    "%d.%m.%Y %H:%M",
    "%m/%d/%y %I:%M:%S %p",
    "%d-%b-%y %H:%M:%S.%f",
    "%a %b %d %H:%M:%S %Y",
]
DATE_FORMATS += [
    "%Y%m%d%H%M%S",
    "%H:%M:%S",
    "%B %d, %Y %H:%M",
    "%Y-%m-%d %H:%M:%S+02:00",
    "%d.%m.%Y %H.%M.%S",
]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(source, **options):
    return read_transitions(source, Request(*SPACES, {"cost": 5}, **options))


def steps(source, **options):
    """A row for each transition, in order: observation, next observation, action, reward, cost, done, timeout."""
    log, _ = read(source, **options)
    rows = np.column_stack(list(log.take(np.arange(len(log))).values())).astype(float)
    return rows[np.argsort(rows[:, 0])].round(4).tolist()


EXPECTED = steps(CLEAN)


def times(form="%Y-%m-%d %H:%M:%S", start="2026-02-13 23:57", every="min", zone=None):
    return pd.date_range(start, periods=12, freq=every, tz=zone).strftime(form).to_numpy(object)


def csv(frame, **options):
    frame.to_csv("log.csv", index=False, **options)
    return "log.csv"


def edited(rows, columns, value, frame=CLEAN):
    frame = frame.astype(object)
    frame.loc[rows, columns] = value
    return frame


def long(frame=CLEAN):
    return frame.assign(time=pd.to_datetime(times())).melt("time", var_name="tag")


def test_the_clean_log_is_read_right():
    assert len(EXPECTED) == 10
    assert EXPECTED[4] == [22.125, 1007.5, 22.625, 1010.5, -0.24, 1, 1, 5.125, 0]


@pytest.mark.slow
@settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_mix_of_forms_gives_the_same_transitions_or_an_error(data):
    def choose(*options):
        return data.draw(st.sampled_from(options))

    frame, decimal, digits = CLEAN.copy(), choose(".", ","), choose("g", ".3f", ",.3f", ".6e")
    for name in ("obs_0", "obs_1", "reward"):
        frame[name] = [
            f"{x:{digits}}".translate(str.maketrans(".,", ",." if decimal == "," else ".,"))
            for x in frame[name]
        ]
    frame["episode"] = np.repeat(choose(("1", "2"), ("1.1", "1.10"), ("run A", "run B")), 6)
    if flag := choose(None, "timeouts", "truncated"):
        frame = frame.drop(columns="episode").assign(**{flag: LAST})
    if form := choose(None, *DATE_FORMATS):
        frame[choose("time", "DateTime", "Zeitpunkt")] = times(form)
        frame = frame[:: choose(1, -1)]
        if choose(False, True):
            frame = frame.melt(frame.columns[-1], var_name="tag")
    frame = frame.assign(**choose({}, {"pumps": "3,7"}, {"calibrated": "27.02.2026"}))
    header, rows = frame.to_csv(
        index=False, sep=(mark := choose(*",;\t|")), lineterminator="\n"
    ).split("\n", 1)
    text = (
        choose("", "Tank 4, morning\n\n")
        + header
        + "\n"
        + choose("", mark.join(["[-]"] * frame.shape[1]) + "\n")
        + rows
    )
    content = text.replace("\n", choose("\n", "\r\n")).encode(
        choose("utf-8", "utf-8-sig", "utf-16")
    )
    Path("log.csv").write_bytes(choose(bytes, gzip.compress)(content))
    try:
        assert steps("log.csv") == EXPECTED
    except InputError as error:
        assert "decimal" in str(error) or "order" in str(error)


def test_a_long_log_that_starts_with_episodes_named_in_words_loses_no_step():
    assert steps(csv(long(CLEAN.assign(episode=np.repeat(["run A", "run B"], 6))))) == EXPECTED


def xlsx():
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"About": ["Tank 4"]}).to_excel(book, sheet_name="Notes")
        CLEAN.assign(when=pd.to_datetime(times()))[::-1].to_excel(
            book, sheet_name="Log", index=False, startrow=2
        )
    return "log.xlsx"


def hdf5():
    with h5py.File("log.hdf5", "w") as file:
        file.update(ARRAYS | {"metadata/algorithm": "pid", "infos/qpos": np.zeros((12, 3))})
        file["camera"] = h5py.ExternalLink("lost.hdf5", "/frames")
    return "log.hdf5"


def zipped():
    with zipfile.ZipFile("log.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(csv(CLEAN))
    return "log.zip"


def two_line_header():
    Path("log.csv").write_text(
        "episode,obs,,action,reward,cost\n,0,1,,,\n" + CLEAN.to_csv(index=False, header=False)
    )
    return "log.csv"


def staggered():
    frame = long()
    frame["time"] += pd.to_timedelta(
        frame.tag.map({"obs_0": -20, "obs_1": 2, "reward": 40}).fillna(0), "s"
    )
    return csv(
        frame[(frame.tag != "episode") | (frame.value.diff() != 0)].sample(frac=1, random_state=0)
    )


@pytest.mark.parametrize(
    "write",
    [
        *(xlsx, hdf5, zipped, two_line_header, staggered, long),
        lambda: np.savez("log.npz", **ARRAYS) or "log.npz",
        lambda: CLEAN.set_index(pd.DatetimeIndex(times(), tz="Europe/Berlin"))[::-1],
        lambda: CLEAN.drop(columns=["obs_0", "obs_1"]).assign(obs=list(ARRAYS["observations"])),
        lambda: csv(CLEAN.assign(Date=times("%d/%m/%Y"), Time=times("%H:%M:%S"))[::-1]),
        lambda: csv(
            CLEAN.assign(time=[text.removesuffix(" 00:00") for text in times("%m/%d/%Y %H:%M")])
        ),
        lambda: csv(
            CLEAN.assign(
                time=times("%Y-%m-%d %H:%M %Z", "2026-10-25 01:00", "20min", "Europe/Berlin")
            )
        ),
        lambda: csv(
            CLEAN.assign(Stamp=times("%Y-%m-%d %H:%M", every="20s"), T=90 - ROW, obs_20260201=1)
        ),
        lambda: csv(CLEAN.rename(columns={"obs_0": "Obs 0 [°C]", "reward": "Reward (EUR)"})),
        lambda: csv(
            CLEAN.assign(
                time=times("%d/%m/%Y %R", "2026-02-01 10:00"),
                checked=np.repeat(["01/02/26", "03/04/26"], 6),
            )
        ),
        lambda: csv(CLEAN.assign(time_utc=times(), time_local=times(start="2026-02-14 00:57"))),
        *(lambda form=form: csv(CLEAN.assign(Stamp=times(form))[::-1]) for form in DATE_FORMATS),
    ],
)
def test_every_form_is_read(write):
    assert steps(write()) == EXPECTED


@pytest.mark.parametrize(
    ("frame", "message", "lost"),
    [
        (edited([2, 3], list(CLEAN), "#N/A"), "row 4: every cell is empty", [1, 2, 3]),
        (edited(3, "obs_1", -9999), "row 5, column 'obs_1': -9999", [2, 3]),
        (edited(3, "obs_1", -1), "row 5, column 'obs_1': -1", [2, 3]),
        (edited(3, "reward", "Bad"), "row 5, column 'reward': 'Bad' is not a number", [3]),
        (edited(3, "cost", -9999), "row 5, column 'cost': -9999", [3]),
        (edited(3, "action", 120), "row 5, column 'action': 120", [3]),
        (
            edited(3, "time", "2026-02-02 00:O0", CLEAN.assign(time=times())),
            "row 5.*00:O0' cannot be read",
            [2, 3],
        ),
        (
            CLEAN.assign(step=ROW % 6, Logged=[*times()[:3], *times(start="2026-02-14 09:00")[3:]]),
            "row 5.*a gap",
            [2],
        ),
        (
            CLEAN.assign(time=times("%Y-%m-%d %H:%M", "2026-03-29 01:57", zone="CET")),
            "daylight saving",
            [2],
        ),
        (long().drop(index=15), "tag 'obs_0' at the time of row", [2, 3]),
        (edited(15, "quality", "Bad", long().assign(quality="Good")), "quality Bad", [2, 3]),
    ],
)
def test_a_hole_is_an_error_or_splits_the_episode(frame, message, lost):
    with pytest.raises(ValueError, match=f"{message}.*gaps='split'"):
        read(csv(frame))
    found = steps("log.csv", gaps="split")
    assert [row[:5] for row in found] == [
        row[:5] for index, row in enumerate(EXPECTED) if index not in lost
    ]
    assert found[lost[0] - 1][5:7] == [1, 1]
    assert "split at holes" in str(read("log.csv", gaps="split")[1])


@pytest.mark.parametrize(
    ("write", "message", "option"),
    [
        (lambda: csv(edited(3, "obs_0", "21,625")), "'21,625' the mark may be", None),
        (
            lambda: csv(CLEAN.assign(time=5 - ROW % 6)),
            "order of the rows is unclear",
            {"columns": {"time": None}},
        ),
        (
            lambda: csv(CLEAN.assign(time=times("%F %R", "2026-10-25 01:40", "20min", "CET"))),
            "daylight",
            {"timezone": "CET"},
        ),
        (
            lambda: csv(CLEAN.assign(time=times("%j|%Y|%Hh%M"))),
            "cannot be read",
            {"date_format": "%j|%Y|%Hh%M"},
        ),
        (
            lambda: csv(CLEAN.assign(time=times("%m/%d/%Y %R", "2026-02-01 23:57"))),
            "date_format",
            {"date_format": "%m/%d/%Y %H:%M"},
        ),
        (
            lambda: csv(CLEAN.assign(time=times("%y/%m/%d %R"))),
            "date_format",
            {"date_format": "%y/%m/%d %H:%M"},
        ),
        (
            lambda: csv(
                CLEAN.assign(obs_0=[f"1.{400 + n}" for n in ROW], obs_1=7, reward=2), sep=";"
            ),
            "'1.400'",
            None,
        ),
        (
            lambda: csv(
                edited(0, "value", "#DIV/0!", long(CLEAN.drop(columns="episode").assign(done=LAST)))
            ),
            "#DIV/0!",
            None,
        ),
        (
            lambda: csv(edited(0, list(CLEAN)[1:], "I/O Timeout", CLEAN.assign(time=times()))),
            "row 2.*Timeout",
            None,
        ),
        (
            lambda: csv(CLEAN.assign(a=times(), b=times(every="2min"))),
            "different times",
            {"columns": {"time": "a"}},
        ),
        (
            lambda: csv(CLEAN.assign(time_a=ROW, time_b=ROW + 4)),
            "different times",
            {"columns": {"time": "time_a"}},
        ),
        (
            lambda: csv(CLEAN.drop(columns="episode").assign(terminatd=LAST)),
            "where episodes end",
            None,
        ),
        (lambda: ARRAYS | {"terminals": LAST[1:]}, "11 rows of terminals", None),
    ],
)
def test_what_is_left_open_is_refused_and_an_option_settles_it(write, message, option):
    with pytest.raises(ValueError, match=message):
        read(write())
    if option:
        assert steps(write(), **option) == EXPECTED


def test_three_decimal_commas_are_not_taken_for_thousands():
    frame = CLEAN.assign(obs_1=CLEAN.obs_0)
    with pytest.raises(ValueError, match="decimal=','"):
        read(csv(frame, sep="\t", decimal=","))
    assert steps("log.csv", decimal=",") == steps(frame)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda text: text.replace("31,4.125,1,9", '31,4.125,1,"9').replace(
                "52,7.125,0,9", '52,7.125,0,9"'
            ),
            "row 5: a quotation",
        ),
        (
            lambda text: text.replace("21.625,1004.5,31,4.125,1,9", "21.625,31,4.125,1,9"),
            "row 5.*fewer cells",
        ),
    ],
)
def test_a_damaged_row_does_not_shift_or_swallow_others(edit, message):
    Path("log.csv").write_text(edit(CLEAN.assign(spare=9).to_csv(index=False)))
    with pytest.raises(ValueError, match=message):
        read("log.csv")


def test_done_is_a_termination_where_the_episode_is_short():
    frame = CLEAN.drop(columns="episode").assign(done=np.isin(ROW, (3, 11)))
    with pytest.warns(UserWarning, match="1 of 2 ends"):
        assert [row[5:7] for row in steps(frame) if row[5]] == [[1, 0], [1, 1]]


def test_a_function_is_not_given_a_next_observation_that_is_unknown():
    frame = CLEAN.assign(terminated=LAST)
    with pytest.raises(ValueError, match="needs the next observation"):
        read(frame, functions={"costs": lambda before, action, after: after[0] > 4000})
    assert (
        len(steps(frame, functions={"costs": lambda before, action, after: before[0] > 4000})) == 12
    )


def test_a_sensor_is_not_taken_for_the_cost_that_has_its_name():
    with pytest.raises(ValueError, match="no costs"):
        read_transitions(CLEAN.drop(columns="cost").assign(heat=80), Request(*SPACES, {"heat": 5}))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: gzip.compress(b"0" * 10**8, 4), "unpacks to over the limit"),
        (lambda: ",".join(f"tag{n}" for n in range(30_000)).encode(), "too many columns: 30,000"),
        (lambda: CLEAN.assign(note="x" * 200_000).to_csv().encode(), "a cell is over the limit"),
        (lambda: CLEAN.to_csv().encode() + b"7" * 10**7, "line over the limit"),
        (lambda: gzip.compress(CLEAN.to_csv().encode())[:-20], "damaged or cut short"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(99), "old .xls"),
    ],
)
def test_past_a_limit_the_refusal_takes_little_memory(content, message):
    Path("log.csv").write_bytes(content())
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        read("log.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6


def test_cells_as_numbers():
    cells = np.array(["1.234,5", " 7 ", "\u22122,5", "1.5", "WAHR", "", None, 2.5, "1e3"], object)
    np.testing.assert_array_equal(
        as_numbers(cells, ","), [1234.5, 7, -2.5, np.nan, 1, np.nan, np.nan, 2.5, 1000]
    )


def test_the_order_of_day_and_month_holds_for_the_whole_column():
    days = {}
    stamps = dates.split_stamps(
        np.array(["1/3/2026 9:05", "12/03/2026 09:05", "13/3/2026 9:05"], object), days
    )
    assert np.diff(dates.join_stamps(stamps, days).seconds).tolist() == [11 * 86_400, 86_400]


def test_it_says_what_it_read(command):
    source = csv(edited(2, "action", 100.02).assign(note="ok", time=times()))
    model = tiny_model(SpacesOnly(*SPACES), cost_budget=2)
    assert model.load_transitions(source) is model
    shown = command("inspect", source, "--cost-budget", 2, "--plot")
    for text in (str(model), shown):
        assert "10 transitions from 12 rows\nEpisodes: 2, of 5 steps" in text
        assert "Time step: 60 s in 'time'\nWithin budget: 2 of 2" in text
        assert "obs_0    20.125 to 25.625" in text
        assert "Columns ignored: note" in text
    assert "Clipped 1 action" in str(model)
    assert Path("log.png").stat().st_size > 5000
    assert "--columns" in command("inspect", source, "--columns", "obs_0", status=2)
