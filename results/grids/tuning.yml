# The trials behind the walker and quadruped presets, as changes to them. Each is tested only where it trained.
format_version: 1
tasks:
  - name: walker-run-repeat-4
    env: rwrl/walker-run-v0
    settings:
      n_timesteps: 100000
      learning_rate: 1.0e-3
      gamma: 0.97
      train_freq: 50
      gradient_steps: -1
      mean_kl_bound: 0.01
      env_kwargs.action_repeat: 4
    sweep: &walker {values: [0.3]}
  - {name: walker-run-narrow-kl, env: rwrl/walker-run-v0, settings: {n_timesteps: 300000, mean_kl_bound: 0.01}, sweep: *walker}
  - {name: walker-run-short, env: rwrl/walker-run-v0, settings: {n_timesteps: 150000}, sweep: *walker}
  - name: walker-run-short-two-critics
    env: rwrl/walker-run-v0
    settings: {n_timesteps: 150000, policy_kwargs.n_critics: 2}
    sweep: *walker
  - {name: quadruped-run-short, env: rwrl/quadruped-run-v0, settings: {n_timesteps: 80000}, sweep: {values: [1000]}}
methods: [ramu]
seeds: [100]
preset: small
