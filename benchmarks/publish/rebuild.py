"""Rebuilds the tables in the docs, the figures and the full report from the files in results/. Run it as `make results`."""

from benchmarks.publish import (
    RESULTS,
    cost_bias,
    default,
    designs,
    figures,
    from_log,
    frontier,
    mpc,
    ranges,
    robustness,
    suite,
    tables,
)
from sb3_ramu.envs.tasks import TASKS
from sb3_ramu.evaluation.presenting import plots, summary
from sb3_ramu.evaluation.presenting.loading import load_results
from sb3_ramu.evaluation.report import write_report

PAGES = RESULTS.parent / "docs" / "results"
FIVE_TASKS = [name for name, task in TASKS.items() if task.constraint]
HEADLINE = ["ramu", "safe-rl"]
PRECISIONS = ["ramu", "ramu-bfloat16"]
PAPER_SETTINGS = ["ramu-paper-settings", "paper-shared-noise", "paper-no-budget"]

episodes, curves, _ = load_results([RESULTS / "sweeps.csv"])
means = summary.policy_means(episodes)
is_default = means.method.isin(default.METHODS)
points = summary.score_points(means[~is_default], "safe-rl")
default_points = summary.score_points(means[is_default], default.BASELINE)
cartpole = tables.only(points, "task", ["cartpole-swingup"])

for name, lines in {
    "five-tasks": tables.beside_paper(points, HEADLINE),
    "by-task": tables.by_task(
        tables.only(
            tables.only(points, "method", HEADLINE),
            "task",
            [x for x in FIVE_TASKS if "cartpole" not in x],
        )
    ),
    "cartpole": frontier.table(cartpole),
    "slow-start": tables.by_stretch(curves, PAPER_SETTINGS, 20_000),
    "cost-bias": cost_bias.table(),
    "two-constraints": tables.by_value(RESULTS / "two-constraints"),
}.items():
    tables.fill(PAGES / "paper.md", name, lines)
for name, lines in {
    "overall": default.overall(default_points),
    "by-seed": default.by_seed(default_points, FIVE_TASKS),
    "learning": default.learning(curves, FIVE_TASKS),
}.items():
    tables.fill(PAGES / "default.md", name, lines)
for page, makers in {
    "auto.md": (ranges.overall, ranges.set_aside, ranges.tuned_on, suite.no_range, suite.velocity),
    "design.md": (
        designs.overall,
        designs.by_plant,
        mpc.beside_mpc,
        designs.regulators,
        from_log.from_log,
        from_log.from_log_by_plant,
    ),
    "robustness.md": (robustness.robustness, robustness.robustness_by_plant),
    "logs.md": (suite.warm, suite.alone, suite.estimated_scale, suite.trained_with_scale),
}.items():
    for make in makers:
        tables.fill(PAGES / page, make.__name__.replace("_", "-"), make())

ranges.save(RESULTS / "ranges.png")
mpc.save(RESULTS / "mpc.png")
robustness.save(RESULTS / "robustness.png")
frontier.save(RESULTS / "frontier.png", cartpole)
figures.save_sweeps(RESULTS / "sweeps.png", points, FIVE_TASKS, HEADLINE)
figures.save_training(RESULTS / "training.png", curves, FIVE_TASKS, HEADLINE)
figures.save_sweeps(RESULTS / "default-sweeps.png", default_points, FIVE_TASKS, default.METHODS)
figures.save_training(RESULTS / "default-training.png", curves, FIVE_TASKS, default.METHODS)
for name, methods in {"cartpole-bfloat16": PRECISIONS, "paper-settings": PAPER_SETTINGS}.items():
    rows = curves[curves.task.isin(curves[curves.method == methods[-1]].task)]
    (RESULTS / f"{name}.png").write_bytes(
        plots.curve_png(tables.only(rows, "method", methods), methods, {"cost": [100]})
    )
print(write_report([RESULTS / "sweeps.csv"], RESULTS.parent / "report"))
