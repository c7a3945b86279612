# Two tasks of auto.yml, with the whole range of the paper's test stated.
format_version: 1
tasks:
  - env: walker-walk
    settings: {n_timesteps: 200000, env_kwargs: {action_repeat: 2}, uncertainty: {torso_length: "(0.1, 0.5)"}}
    sweep: {parameter: torso_length, range: [0.1, 0.5], points: 21}
  - env: cartpole-swingup
    settings: {n_timesteps: 30000, env_kwargs: {action_repeat: 10}, uncertainty: {pole_length: "(0.75, 1.25)"}}
    sweep: {parameter: pole_length, range: [0.75, 1.25], points: 21}
methods: [{method: ramu, name: ramu-auto-range}]
seeds: [21, 22, 23]
preset: auto
