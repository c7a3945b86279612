# RAMUSafe's default settings, with RAMU and without, for the paper's million steps.
format_version: 1
tasks: [walker-walk, cartpole-swingup, walker-run, quadruped-walk, quadruped-run]
methods: [{method: ramu, name: ramu-default}, {method: safe-rl, name: safe-rl-default}]
seeds: [3, 4] # the settings were chosen on others
preset: cpu
