"""Safety against reward: plain safe RL as its budget tightens, and RAMU as ε grows, with the same learner."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from tables import Table, by_task, only

from sb3_ramu.evaluation.presenting.plots import COLOURS

PLAIN, RAMU, RANDOMISED = "plain safe RL", "RAMU", "domain randomisation"
# For each learner and curve: the method at each of its points.
CURVES = {
    "small": {
        PLAIN: {"budget 100": "safe-rl", **{f"budget {budget}": f"safe-rl-budget-{budget}" for budget in (50, 25, 10)}},
        RAMU: {"ε = 0.025": "ramu-epsilon-0.025", "ε = 0.05": "ramu-epsilon-0.05", "ε = 0.1": "ramu"},
        RANDOMISED: {"": "domain-rand"},
    },
    "auto": {
        PLAIN: {"budget 100": "safe-rl-auto", **{f"budget {budget}": f"safe-rl-auto-budget-{budget}" for budget in (30, 10)}},
        RAMU: {"ε = 0.05": "ramu-auto-epsilon-0.05", "ε = 0.1": "ramu-auto", "ε = 0.25": "ramu-auto-epsilon-0.25"},
        RANDOMISED: {"": "domain-rand-auto"},
    },
}
PANELS = [("cartpole-swingup", "small"), ("walker-walk", "auto")]


def table(points: pd.DataFrame) -> Table:
    lines = []
    for task, learner in PANELS:
        names = {
            method: f"{curve}, {label}".removesuffix(", ")
            for curve, methods in CURVES[learner].items()
            for label, method in methods.items()
        }
        header, *rows = by_task(only(points[points.task == task], "method", list(names)))
        lines += [[f"{task}, `{learner}`" * (row is rows[0]), names[row[1]], *row[2:4], *row[5:]] for row in rows]
    return [["task, learner", *header[1:4], *header[5:]], *lines]


def save(path: Path, points: pd.DataFrame) -> None:
    figure = Figure(figsize=(2 + 4.5 * len(PANELS), 4), layout="constrained")
    for axes, (task, learner) in zip(figure.subplots(1, len(PANELS), sharey=True, squeeze=False)[0], PANELS, strict=True):
        seeds = points[points.task == task].groupby(["method", "seed"])[["reward", "safe"]].mean()
        for (curve, methods), colour, side in zip(CURVES[learner].items(), (1, 0, 2), (-1, 1, 0), strict=True):
            own = seeds.loc[list(methods.values())]
            means, style = own.groupby("method", sort=False).mean(), {"color": COLOURS[colour]}
            axes.scatter(own.reward, own.safe, s=9, alpha=0.35, **style)
            axes.plot(means.reward, means.safe, "o-", label=curve, **style)
            for label, method in methods.items():
                place = {"xytext": (6 * side, 8 * side), "ha": "left" if side > 0 else "right", "va": "center"}
                axes.annotate(label, tuple(means.loc[method]), textcoords="offset points", fontsize=8, **place, **style)
        axes.set(title=f'{task}, preset="{learner}"', xlabel="mean reward over the sweep", ylim=(-5, 108))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    figure.axes[0].set_ylabel("% safe at the budget of 100")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
