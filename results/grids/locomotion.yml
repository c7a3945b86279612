# RAMU against plain safe RL on the walker and quadruped tasks.
format_version: 1
tasks: [walker-walk, quadruped-walk, walker-run, quadruped-run]
methods: [ramu, safe-rl]
seeds: [0, 1, 2]
preset: small
