# preset="auto" on the paper's five tasks, with no range stated. The steps are those of preset="small".
format_version: 1
tasks:
  - {env: walker-walk, settings: {n_timesteps: 200000}}
  - {env: walker-run, settings: {n_timesteps: 200000}}
  - {env: quadruped-walk, settings: {n_timesteps: 100000}}
  - {env: quadruped-run, settings: {n_timesteps: 100000}}
  - {env: cartpole-swingup, settings: {n_timesteps: 30000, env_kwargs: {action_repeat: 10}}}
methods: [{method: ramu, name: auto}]
seeds: [31, 32]
preset: auto
settings: {env_kwargs: {action_repeat: 2}}
