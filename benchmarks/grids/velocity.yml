# The velocity tasks, with their mass up to 20% off.
format_version: 1
tasks:
  - {name: Hopper, env: velocity/Hopper-v0, settings: {n_timesteps: 300000}}
  - {name: HalfCheetah, env: velocity/HalfCheetah-v0, settings: {n_timesteps: 100000}}
  - {name: Walker2d, env: velocity/Walker2d-v0, settings: {n_timesteps: 170000}}
  - {name: Swimmer, env: velocity/Swimmer-v0, settings: {n_timesteps: 30000}}
  - {name: Ant, env: velocity/Ant-v0, settings: {n_timesteps: 140000}}
methods: [{method: ramu, name: auto}]
seeds: [31, 32]
preset: auto
settings: {cost_budget: 25}
sweep: {parameter: mass_scale, range: [0.8, 1.2], points: 5, episodes: 10}
