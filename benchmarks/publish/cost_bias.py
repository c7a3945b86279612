"""The table of the cost critic's overestimate."""

import pandas as pd

from benchmarks.publish import RESULTS
from benchmarks.publish.tables import Table


def table() -> Table:
    rows = pd.read_json(RESULTS / "cost-bias.jsonl", lines=True)
    lines = [["critics", "cost estimate", "true value"]]
    for variant, runs in rows.groupby("variant", sort=False):
        cells = [", ".join(f"{x:.1f}" for x in runs[name]) for name in ("estimate", "true_value")]
        lines.append([str(variant), *cells])
    return lines
