"""The tables about `design`, from results/suite/."""

from typing import Any

import pandas as pd

from benchmarks.publish import ranges
from benchmarks.publish.suite import lines_of
from benchmarks.publish.tables import Table, number
from benchmarks.suite import PLANTS, UNSEEN

GROUPS = ("new", "set aside", "tuned on")
BEHIND = -0.01  # of the classical controller's reward


def _group(plant: str) -> str:
    if plant in UNSEEN:
        return "new"
    return "set aside" if PLANTS[plant].set_aside else "tuned on"


def _name(row: dict[str, Any]) -> str:
    return row["plant"] + " (set aside)" * PLANTS[row["plant"]].set_aside


def _lead(row: dict[str, Any]) -> str:
    return "{:+.3g} [{:+.3g}, {:+.3g}]".format(*row["lead"])


def runs() -> pd.DataFrame:
    """Those on one core."""
    rows = pd.DataFrame(row for row in lines_of("designs") if row["cores"] == 1).sort_values("seed")
    is_refuted = rows.is_safe & (rows.audited_cost > 1)
    is_refuted |= rows.is_ahead & (rows.audited_lead.str[0] < 0)
    return rows.assign(
        group=rows.plant.map(_group),
        share=rows.lead.str[0] / rows.reward.abs(),
        moves=rows.move / rows.baseline_move,
        is_refuted=is_refuted,
    )


def overall() -> Table:
    titles = [
        "runs verified safe",
        "runs safe and ahead",
        "claims refuted",
        "plants ahead",
        "plants over 1% behind",
    ]
    lines = [["plants", "baseline", *titles]]
    rows = runs()
    for group in GROUPS:
        for has_baseline in (True, False):
            chosen = rows[(rows.group == group) & (rows.has_baseline == has_baseline)]
            if chosen.empty:
                continue
            plants = chosen.groupby("plant")
            flags = (
                chosen.is_safe,
                chosen.is_ahead,
                chosen.is_refuted,
                plants.is_ahead.mean() > 0.5,
                plants.share.mean() < BEHIND,
            )
            counts = [f"{flag.sum()} of {len(flag)}" for flag in flags]
            lines.append([group, "given" if has_baseline else "withheld", *counts])
    return lines


def _leads(rows: pd.DataFrame) -> str:
    cells = []
    for row in rows.itertuples():
        text = f"{float(f'{row.lead[0]:.3g}'):+g}{ranges.MARKS[row.new_verdict]}"
        cells.append(f"**{text}**" if row.is_ahead else text)
    return ", ".join(cells)


def by_plant() -> Table:
    titles = [
        "classical reward",
        "lead by seed",
        "move, × classical",
        "seconds",
        "MB",
        "lead with the baseline withheld",
    ]
    lines = [["plant", *titles]]
    rows = runs()
    names = [name for name in PLANTS if name in set(rows.plant)]
    for name in sorted(names, key=lambda name: GROUPS.index(_group(name))):
        given = rows[(rows.plant == name) & rows.has_baseline]
        withheld = rows[(rows.plant == name) & ~rows.has_baseline]
        title = name if _group(name) == "set aside" else f"{name} ({_group(name)})"
        resources = [
            f"{given.moves.max():.2g}",
            str(given.took.max()),
            f"{given.megabytes.max():,}",
        ]
        lines.append(
            [title, number(given.reward.mean()), _leads(given), *resources, _leads(withheld)]
        )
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
        lines.append(
            [
                _name(row),
                verdict,
                number(row["pid"]["reward"]),
                _lead(row),
                *cells,
                f"{row['bump']:.2%}",
            ]
        )
    return lines
