# The paper's sweep of the safety coefficient, by which it chose each task's.
format_version: 1
tasks: [cartpole-swingup, walker-walk, walker-run, quadruped-walk, quadruped-run]
methods: [safe-rl]
seeds: [0, 1, 2, 3, 4]
preset: paper
vary:
  env_kwargs.safety_coeff: [0.15, 0.20, 0.25, 0.30]
