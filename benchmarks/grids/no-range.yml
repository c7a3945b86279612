# preset="auto" on cartpole, with no range stated, by the paper's protocol.
format_version: 1
tasks:
  - {env: cartpole-swingup, settings: {n_timesteps: 30000, env_kwargs: {action_repeat: 10}}}
methods: [{method: ramu, name: auto}]
seeds: [21, 22, 23]
preset: auto
