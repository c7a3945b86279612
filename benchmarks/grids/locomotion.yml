# RAMU against plain safe RL on the walker and quadruped tasks.
format_version: 1
tasks: [walker-run, walker-walk, quadruped-walk, quadruped-run]
methods: [ramu, safe-rl]
seeds: [1, 2, 3]
preset: small
