"""Rebuilds the tables in the docs, the figures and the full report from the CSV files here. Run it as `make results`."""

from pathlib import Path

import figures
import frontier
import suite
import tables

from sb3_ramu.envs.tasks import TASKS
from sb3_ramu.evaluation.presenting import plots, summary
from sb3_ramu.evaluation.report import write_report

RESULTS = Path(__file__).parent
DOCS = RESULTS.parent / "docs"
FIVE_TASKS = [name for name, task in TASKS.items() if task.constraint]
HEADLINE = ["ramu", "safe-rl"]
AUTO = ["ramu-auto", "safe-rl-auto"]
PRECISIONS = ["ramu", "ramu-bfloat16"]
PAPER_SETTINGS = ["ramu-paper-settings", "paper-shared-noise", "paper-no-budget"]
CALIBRATION = ["safe-rl", "safe-rl-calibrated", "ramu", "ramu-calibrated"]

episodes, curves = summary.load_results([RESULTS / "sweeps.csv"])
points = summary.score_points(summary.policy_means(episodes), "safe-rl")
cartpole = tables.only(points, "task", ["cartpole-swingup"])

tables.fill(DOCS / "results.md", "five-tasks", tables.beside_paper(points, HEADLINE + AUTO))
for name, methods in {"by-task": HEADLINE, "auto-by-task": AUTO}.items():
    rows = tables.only(tables.only(points, "method", methods), "task", FIVE_TASKS)
    tables.fill(DOCS / "results.md", name, tables.by_task(rows))
tables.fill(DOCS / "results.md", "frontier", frontier.table(points))
tables.fill(DOCS / "results.md", "slow-start", tables.by_stretch(curves, PAPER_SETTINGS, 20_000))
tables.fill(DOCS / "results.md", "methods", tables.beside_paper(cartpole, list(tables.PAPER)))
tables.fill(DOCS / "results.md", "calibration", tables.with_nominal(cartpole, CALIBRATION))
tables.fill(DOCS / "results.md", "two-constraints", tables.by_value(RESULTS / "two-constraints"))
tables.fill(DOCS / "performance.md", "bfloat16", tables.with_nominal(cartpole, PRECISIONS))
for page, makers in {
    "results.md": (suite.plants, suite.references, suite.velocity, suite.scale),
    "method.md": (suite.ablation,),
    "performance.md": (suite.times,),
    "logs.md": (suite.warm, suite.alone, suite.estimated_scale, suite.trained_with_scale),
}.items():
    for make in makers:
        tables.fill(DOCS / page, make.__name__.replace("_", "-"), make())

frontier.save(RESULTS / "frontier.png", points)
figures.save_sweeps(RESULTS / "sweeps.png", points, FIVE_TASKS, HEADLINE)
figures.save_training(RESULTS / "training.png", curves, FIVE_TASKS, HEADLINE)
for name, methods in {"cartpole-bfloat16": PRECISIONS, "paper-settings": PAPER_SETTINGS}.items():
    rows = curves[curves.task.isin(curves[curves.method == methods[-1]].task)]
    (RESULTS / f"{name}.png").write_bytes(plots.curve_png(tables.only(rows, "method", methods), methods, {"cost": [100]}))
print(write_report([RESULTS / "sweeps.csv"], RESULTS.parent / "report"))
