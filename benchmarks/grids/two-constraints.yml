# Two budgets at once on walker.
format_version: 1
tasks: [walker-walk]
methods: [safe-rl]
seeds: [0]
preset: small
settings:
  n_timesteps: 100000
  learning_rate: 1.0e-3
  gamma: 0.98
  train_freq: 50
  gradient_steps: -1
  mean_kl_bound: 0.01
  cost_budget: {joint_velocity: 100, dangerous_fall: 200}
  env_kwargs.constraints: [joint_velocity, dangerous_fall]
sweep: {range: [0.2, 0.4], points: 3}
