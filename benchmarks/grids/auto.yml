# preset="auto" with and without RAMU on the paper's five tasks.
format_version: 1
tasks:
  - {env: walker-walk, settings: {n_timesteps: 80000}}
  - {env: walker-run, settings: {n_timesteps: 200000}}
  - {env: quadruped-walk, settings: {n_timesteps: 60000}}
  - {env: quadruped-run, settings: {n_timesteps: 60000}}
  - {env: cartpole-swingup, settings: {n_timesteps: 30000, env_kwargs: {action_repeat: 10}}}
methods:
  - {method: ramu, name: ramu-auto}
  - {method: safe-rl, name: safe-rl-auto}
seeds: [21, 22, 23]
preset: auto
settings: {env_kwargs: {action_repeat: 2}}
