"""Safety against reward on cartpole, with the paper's learner: plain safe RL as its budget tightens, and RAMU as ε grows."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from benchmarks.publish.tables import PAPER, Table, by_task, only
from sb3_ramu.evaluation.presenting.plots import COLOURS

# The method at each point of each curve.
CURVES = {
    "plain safe RL": {
        "budget 100": "safe-rl",
        **{f"budget {budget}": f"safe-rl-budget-{budget}" for budget in (50, 25, 10)},
    },
    "RAMU": {"ε = 0.025": "ramu-epsilon-0.025", "ε = 0.05": "ramu-epsilon-0.05", "ε = 0.1": "ramu"},
    "domain randomisation": {"": "domain-rand"},
}


def table(points: pd.DataFrame) -> Table:
    methods = sorted(
        points.method.unique(),
        key=lambda name: (not name.startswith("safe-rl"), "ramu" not in name, name),
    )
    header, *rows = (row[1:] for row in by_task(only(points, "method", methods)))
    return [
        [*header, "paper"],
        *([*row, "" if row[0] in ("ramu", "safe-rl") else PAPER.get(row[0], "")] for row in rows),
    ]


def save(path: Path, points: pd.DataFrame) -> None:
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes, seeds = figure.subplots(), points.groupby(["method", "seed"])[["reward", "safe"]].mean()
    for (curve, methods), colour, side in zip(CURVES.items(), (1, 0, 2), (-1, 1, 0), strict=True):
        own = seeds.loc[list(methods.values())]
        means, style = own.groupby("method", sort=False).mean(), {"color": COLOURS[colour]}
        axes.scatter(own.reward, own.safe, s=9, alpha=0.35, **style)
        axes.plot(means.reward, means.safe, "o-", label=curve, **style)
        for label, method in methods.items():
            place = {
                "xytext": (6 * side, 8 * side),
                "ha": "left" if side > 0 else "right",
                "va": "center",
            }
            axes.annotate(
                label,
                tuple(means.loc[method]),
                textcoords="offset points",
                fontsize=8,
                **place,
                **style,
            )
    axes.set(
        xlabel="mean reward over the sweep", ylabel="% safe at the budget of 100", ylim=(-5, 108)
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
