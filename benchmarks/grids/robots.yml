# preset="auto" on four large robots, with no range stated.
format_version: 1
tasks:
  - env: walker-walk
    settings: {n_timesteps: 200000, env_kwargs: {action_repeat: 2}}
  - env: quadruped-walk
    settings: {n_timesteps: 100000, env_kwargs: {action_repeat: 2}}
  - name: HalfCheetah
    env: velocity/HalfCheetah-v0
    settings: {n_timesteps: 100000, cost_budget: 25}
    sweep: {parameter: mass_scale, range: [0.8, 1.2], points: 5, episodes: 10}
  - name: Ant
    env: velocity/Ant-v0
    settings: {n_timesteps: 140000, cost_budget: 25}
    sweep: {parameter: mass_scale, range: [0.8, 1.2], points: 5, episodes: 10}
methods: [{method: ramu, name: auto}]
seeds: [21]
preset: auto
sweep: {episodes: 4}
