# The paper's sweep of the perturbation scale. Plain safe RL has none, so it runs once per task and seed.
format_version: 1
tasks: [walker-run, quadruped-run]
methods: [safe-rl, ramu]
seeds: [0, 1, 2, 3, 4]
preset: paper
vary:
  perturbation_scale: [0.05, 0.10, 0.15, 0.20]
