default:
  batch_size: 32
  buffer_size: 5000
  compile: false
  cost_budget: 6
  device: cpu
  gamma: 0.8
  initial_mean_dual: 1
  initial_std_dual: 10
  learning_rate: 0.003
  learning_starts: 40
  n_action_samples: 8
  n_timesteps: 60
  policy_kwargs:
    n_critics: 2
    net_arch:
    - 4
    - 4
  tau: 0.1
  train_freq: 20
