# RAMU's three walker-run seeds, for twice the preset's length.
format_version: 1
tasks: [walker-run]
methods: [{method: ramu, name: ramu-longer}]
seeds: [1, 2, 3]
preset: small
settings: {n_timesteps: 400000}
