"""Logs as they are saved, through `load_transitions`."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from stable_baselines3.common.env_util import make_vec_env
from toys import Dial, Switch, assert_same_state, dict_dial, log_of, low, tiny_model, unbounded_dial

LOG = """episode,step,obs_0,obs_1,action,reward,cost,terminated
1,0,0.5,1250.5,-1,0.25,0,0
1,1,0.25,2,0.5,1,1.5,0
1,2,0.125,3,1,2,0,1
2,0,7,4,0,3,0,0
2,1,8,5,0,4,2,0
2,2,9,6,0,5,0,0
"""
ARRAYS = ("observations", "next_observations", "actions", "rewards", "costs", "dones", "timeouts")


def stored(model):
    buffer = model.replay_buffer
    return {name: getattr(buffer, name)[: buffer.size(), 0].tolist() for name in ARRAYS}


@pytest.fixture
def load(tmp_path):
    def run(content, model=None, **options):
        (tmp_path / "log.csv").write_bytes(
            content.encode() if isinstance(content, str) else content
        )
        return stored(
            (model or tiny_model(unbounded_dial())).load_transitions(
                tmp_path / "log.csv", **options
            )
        )

    return run


def test_no_transition_spans_two_episodes(load):
    found = load(LOG)
    assert [row[0] for row in found["observations"]] == [0.5, 0.25, 0.125, 7, 8]
    assert [row[0] for row in found["next_observations"]] == [0.25, 0.125, 0.125, 8, 9]
    assert (found["dones"], found["timeouts"]) == ([0, 0, 1, 0, 1], [0, 0, 0, 0, 1])
    assert (found["rewards"], found["costs"]) == ([0.25, 1, 2, 3, 4], [[0], [1.5], [0], [0], [2]])


def test_flags_alone_and_a_row_for_the_final_observation(load):
    found = load(
        "obs0,obs1,action,reward,cost,terminated,truncated\n1,0,0,1,0,TRUE,FALSE\n2,0,,,,,\n3,0,0,1,0,no,no\n4,0,,,,no,yes\n"
    )
    assert [
        (a[0], b[0]) for a, b in zip(found["observations"], found["next_observations"], strict=True)
    ] == [(1, 2), (3, 4)]
    assert (found["dones"], found["timeouts"]) == ([1, 1], [0, 1])


@pytest.mark.parametrize(
    "content",
    [
        LOG.replace(",", ";").replace(".", ",").replace("\n", "\r\n").encode("utf-8-sig"),
        LOG.replace(",", "\t").encode("utf-16"),
        (
            "Export für Ofen 3, Linie 2\n\n" + LOG.upper().replace("\n2,0", "\n\n,,,,,,,\n2,0")
        ).encode("cp1252"),
        LOG.replace("1250.5", '"1,250.5"').replace("obs_0", " Obs [0] "),
        LOG.replace("\n2,0", "\n" + LOG.splitlines()[0] + "\n2,0"),
        LOG.replace("\n1,", "\nrun A,").replace("\n2,", "\nrun B,").replace("\n", ",\r"),
    ],
)
def test_a_log_reads_the_same_however_it_was_saved(content, load):
    assert load(content) == load(LOG)


def test_parquet_named_columns_and_functions(load, tmp_path):
    expected, frame = load(LOG), pd.read_csv(tmp_path / "log.csv")
    frame = frame.drop(columns="reward").rename(columns={"obs_0": "T (°C)", "obs_1": "Flow"})
    frame.assign(step=pd.to_datetime(frame.step, unit="s")).to_parquet(tmp_path / "log.parquet")
    model = tiny_model(unbounded_dial()).load_transitions(
        tmp_path / "log.parquet",
        {"observations": ["t (°c)", "flow"]},
        cost_function=lambda before, action, after, info: before[0] > 7,
        reward_function=lambda before, action, after: action[0],
    )
    assert stored(model) == expected | {"costs": [[0]] * 4 + [[1]], "rewards": [-1, 0.5, 1, 0, 0]}


def test_named_costs_and_dates(load):
    dated = LOG.replace("cost,", "cost_b,").replace("reward", "Cost A").replace("step", "timestamp")
    for step, date in enumerate(("13.02.2026 23:59", "14.02.2026 00:00", "14.02.2026 00:01")):
        dated = dated.replace(f"\n1,{step},", f"\n1,{date},").replace(
            f"\n2,{step},", f"\n2,{date},"
        )
    found = load(
        dated,
        tiny_model(unbounded_dial(), cost_budget={"a": 1, "b": 1}),
        reward_function=lambda *step: 0,
    )
    assert found["costs"][1] == [1, 1.5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LOG.replace(",0.25,2,", ",,2,"), "row 3, column 'obs_0': empty or NaN"),
        (
            "Title\n" + LOG.replace("\n2,1,8,5,0,4,2", "\n\n2,1,8,5,0,4,NaN"),
            "row 8, column 'cost': empty or NaN",
        ),
        (LOG.replace(",2,0.5,", ",2,,"), "row 3, column 'action': empty"),
        (LOG.replace(",2,0.5,", ",2,1.5,"), "row 3, column 'action': 1.5. Actions must lie in"),
        (LOG.replace(",7,", ",Bad Input,"), "row 5, column 'obs_0': 'Bad Input' is not a number"),
        (LOG.replace("\n2,2,", "\n2,5,"), "row 7, column 'step': a gap of 4"),
        (LOG.replace("\n2,2,", "\n1,2,"), "row 7, column 'episode': this episode began earlier"),
        (LOG.replace("0.125", "0,125"), "row 4: there are more cells"),
        (LOG.replace(",cost,", ",price,"), "no costs.*cost_function"),
        (LOG.replace("obs_1", "other"), r"1 column\(s\) of observations, and the model takes 2"),
        (LOG.replace("episode", "a").replace("terminated", "b"), "where episodes end"),
        (LOG.splitlines()[0], "no rows"),
    ],
)
def test_a_broken_log_is_explained_and_changes_nothing(content, message, load):
    model = tiny_model(unbounded_dial())
    with pytest.raises(ValueError, match=message):
        load(content, model)
    assert model.replay_buffer.size() == 0
    assert_same_state(model, tiny_model(unbounded_dial()))


def test_a_log_is_never_cut_and_takes_little_more_memory_than_its_size():
    with pytest.raises(ValueError, match="40 transitions, and the buffer has room for 39"):
        tiny_model(buffer_size=39).load_transitions(log_of(Dial(), low, 2))
    log = {
        key: np.repeat(value[None], 25_000, 0).reshape(-1, *value.shape[1:])
        for key, value in log_of(Dial(), low, 1).items()
    }
    model = tiny_model(buffer_size=500_000)
    tracemalloc.start()
    model.load_transitions(log)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.replay_buffer.full
    assert peak < 2.5 * sum(array.nbytes for array in log.values())


def test_dicts_of_observations_discrete_actions_and_several_envs():
    log = log_of(dict_dial(), low, 1)
    for key in ("observations", "next_observations"):
        log[key] = {name: [observation[name] for observation in log[key]] for name in log[key][0]}
    assert (
        tiny_model(dict_dial(), "MultiInputPolicy")
        .load_transitions(log)
        .replay_buffer.observations.max()
        == 5e6
    )
    log = log_of(Switch(), lambda *_: 3, 1)
    buffer = tiny_model(make_vec_env(Switch, 3)).load_transitions(log).replay_buffer
    assert set(buffer.observations[:7, :, 0].flat) == set(log["observations"][:, 0])
    assert (buffer.actions[:7] == 3).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_minari(tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    from minari.data_collector import EpisodeBuffer

    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    log = log_of(Dial(), low, 1)
    episode = EpisodeBuffer(
        observations=np.concatenate([log["observations"][:1], log["next_observations"]]),
        infos={"cost": np.append(9, log["costs"])},
        **{key: log[key] for key in ("actions", "rewards", "terminations", "truncations")},
    )
    spaces = {"observation_space": Dial().observation_space, "action_space": Dial().action_space}
    dataset = minari.create_dataset_from_buffers("dial/low-v0", [episode], **spaces)
    expected = stored(tiny_model().load_transitions(log))
    assert (
        stored(tiny_model().load_transitions(dataset))
        == stored(tiny_model().load_transitions("minari:dial/low-v0"))
        == expected
    )


def test_a_row_cut_off_by_a_mistyped_episode_name_is_not_dropped_silently(tmp_path):
    names = ["batch 1", "batch\u00a01", "batch  1", "bacth 2", "batch 2", "batch 2"]
    lines = ["episode,obs_0,obs_1,action,reward,cost", *(f"{name},0.1,0,0.5,1,0" for name in names)]
    (tmp_path / "log.csv").write_text("\n".join(lines), "utf-8")
    with pytest.warns(UserWarning, match="row 5.*episode by itself"):
        assert tiny_model().load_transitions(tmp_path / "log.csv").replay_buffer.size() == 3
