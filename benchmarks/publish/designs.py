"""The tables about `design`, from results/suite/."""

from typing import Any

import pandas as pd

from benchmarks.publish import ranges
from benchmarks.publish.suite import lines_of
from benchmarks.publish.tables import Table, number
from benchmarks.suite import SUITE

CLEARLY_BEHIND = -0.05


def _name(row: dict[str, Any]) -> str:
    return row["plant"] + " (set aside)" * SUITE[row["plant"]].set_aside


def _lead(row: dict[str, Any]) -> str:
    return "{:+.3g} [{:+.3g}, {:+.3g}]".format(*row["lead"])


def runs() -> pd.DataFrame:
    """Those on one core. `share` is the lead, as a share of the classical controller's distance from an untrained policy."""
    rows = pd.DataFrame(row for row in lines_of("designs") if row["cores"] == 1).sort_values("seed")
    untrained = rows.plant.map(ranges.runs("untrained").set_index("plant").reward)
    return rows.assign(
        share=rows.lead.str[0] / (rows.reward - untrained).abs(),
        is_ahead=rows.is_safe & (rows.lead.str[1] > 0),
        is_aside=[SUITE[name].set_aside for name in rows.plant],
        moves=rows.move / rows.baseline_move,
    )


def overall() -> Table:
    rows = runs()
    titles = ["runs verified safe", "runs safe and ahead", "plants ahead", "plants clearly behind", "median move, × classical"]
    lines = [["plants", "baseline", *titles]]
    for (is_aside, has_baseline), own in reversed(list(rows.groupby(["is_aside", "has_baseline"]))):
        plants = own.groupby("plant")
        flags = own.is_safe, own.is_ahead, plants.is_ahead.mean() > 0.5, plants.share.mean() < CLEARLY_BEHIND
        names = "set aside" if is_aside else "tuned on", "given" if has_baseline else "withheld"
        lines.append([*names, *(f"{one.sum()} of {len(one)}" for one in flags), f"{plants.moves.median().median():.2f}"])
    return lines


def _shares(rows: pd.DataFrame) -> str:
    cells = ((f"{100 * row.share:+.1f}" + ranges.MARKS[row.new_verdict], row.is_ahead) for row in rows.itertuples())
    return ", ".join(f"**{text}**" if is_ahead else text for text, is_ahead in cells)


def by_plant() -> Table:
    rows = runs()
    lines = [["plant", "classical reward", "lead by seed, %", "move, × classical", "lead with the baseline withheld, %"]]
    for name in sorted((name for name in SUITE if name in set(rows.plant)), key=lambda x: not SUITE[x].set_aside):
        given, withheld = (rows[(rows.plant == name) & (rows.has_baseline == flag)] for flag in (True, False))
        theirs = number(given.reward.mean()) + "".join({ranges.MARKS[verdict] for verdict in given.baseline_verdict})
        title = name + " (tuned on)" * (not SUITE[name].set_aside)
        lines.append([title, theirs, _shares(given), f"{given.moves.median():.2g}", _shares(withheld)])
    return lines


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
