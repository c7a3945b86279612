# The paper's settings, for 30% of its million steps.
format_version: 1
tasks: [walker-walk]
methods: [{method: ramu, name: ramu-paper-settings}]
seeds: [0]
preset: paper
settings: {n_timesteps: 300000}
