"""The tables about `design` on a plant that was fitted to a log."""

import pandas as pd

from benchmarks.publish.suite import lines_of
from benchmarks.publish.tables import Table, number

TUNED_ON = ("pasteuriser", "crane", "truck", "house", "steam-tank", "column")


def runs() -> pd.DataFrame:
    rows = pd.DataFrame(lines_of("from_log")).sort_values("seed")
    true_lead = rows.lead.str[0]
    return rows.assign(
        is_doubted=rows.doubts.map(bool),
        is_false=(rows.is_safe & (rows.cost > 1)) | (rows.is_ahead & (true_lead < 0)),
        true_lead=true_lead,
    )


def from_log() -> Table:
    lines = [["log", "doubted", "verified safe", "safe and ahead", "false claims", "plants ahead"]]
    for has_test_signal, rows in runs().groupby("has_test_signal"):
        is_gain = rows.is_ahead & ~rows.is_false
        by_plant = is_gain.groupby(rows.plant).mean() > 0.5
        flags = rows.is_doubted, rows.is_safe, rows.is_ahead, rows.is_false, by_plant
        title = "with a test signal" if has_test_signal else "as the plant runs anyway"
        lines.insert(1, [title, *(f"{flag.sum()} of {len(flag)}" for flag in flags)])
    return lines


def from_log_by_plant() -> Table:
    titles = ["classical reward", "true lead, with a test signal", "without", "most true cost"]
    lines = [["plant", *titles]]
    for plant, rows in runs().groupby("plant"):
        leads = [_leads(rows[rows.has_test_signal == flag]) for flag in (True, False)]
        safe_costs = rows.cost[rows.is_safe]
        lines.append(
            [
                f"{plant} (tuned on)" if plant in TUNED_ON else str(plant),
                number(rows.reward.mean()) if rows.reward.notna().any() else "",
                *leads,
                f"{safe_costs.max():.0%}" if len(safe_costs) else "",
            ]
        )
    return lines


def _leads(rows: pd.DataFrame) -> str:
    cells = []
    for row in rows.itertuples():
        text = f"{float(f'{row.true_lead:.3g}'):+g}{'' if row.is_safe else ' ?'}"
        if row.is_doubted:
            text = "doubted"
        cells.append(f"**{text}**" if row.is_ahead else text)
    return ", ".join(cells)
