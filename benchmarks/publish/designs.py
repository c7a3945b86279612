"""The tables about `design`, from results/suite/."""

from typing import Any

from benchmarks.publish.suite import lines_of
from benchmarks.publish.tables import Table, number
from benchmarks.suite import SUITE


def _name(row: dict[str, Any]) -> str:
    return row["plant"] + " (set aside)" * SUITE[row["plant"]].set_aside


def _lead(row: dict[str, Any]) -> str:
    return "{:+.3g} [{:+.3g}, {:+.3g}]".format(*row["lead"])


def regulators() -> Table:
    titles = {
        "offset": "offset, in sensor noises",
        "limit_cycles": "limit cycles in 40 plants",
        "variation": "total variation",
    }
    titles |= {"gain": "greatest gain factor", "delay": "longest delay"}
    lines = [["plant", "safe", "PID's reward", "lead", *titles.values(), "bump"]]
    for row in lines_of("regulators"):
        cells = (f"{row['new'][name]:.3g} ({row['pid'][name]:.3g})" for name in titles)
        verdict = "yes" if row["is_safe"] else "no"
        lines.append([_name(row), verdict, number(row["pid"]["reward"]), _lead(row), *cells, f"{row['bump']:.2%}"])
    return lines


def from_log() -> Table:
    rows = lines_of("from-log")
    undithered = {row["plant"]: row for row in rows if not row["dither"]}
    lines = [["plant", "classical reward", "lead on the fit", "true lead", "true cost / budget", "claimed", "with no dither"]]
    for row in (row for row in rows if row["dither"]):
        figures = ["", "", "", ""]
        if not row["doubts"]:
            figures = [number(row["reward"]), f"{row['promised']:+.3g}", _lead(row), f"{row['cost']:.2f}"]
        lines.append([_name(row), *figures, _claim(row), _claim(undithered[row["plant"]])])
    return lines


def _claim(row: dict[str, Any]) -> str:
    return "a doubt about the log" if row["doubts"] else "safe and better" if row["claims"] else "nothing"
