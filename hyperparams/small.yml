# Small settings that learn in minutes on one CPU core, in RL Zoo's format. Timesteps are decisions.
default: &small
  n_timesteps: 50000
  policy: MlpPolicy
  learning_rate: 1.0e-3
  learning_starts: 2000
  batch_size: 128
  tau: 0.02
  gamma: 0.98
  train_freq: 50
  n_action_samples: 10
  std_kl_bound: 1.0e-4
  initial_mean_dual: 1
  initial_std_dual: 10
  policy_kwargs: &networks {net_arch: [64, 64], n_critics: 1, initial_std: 0.5, min_value_scale: 1}

rwrl/cartpole-swingup-v0: &cartpole
  <<: *small
  n_timesteps: 30000
  env_kwargs: {action_repeat: 10}
rwrl/cartpole-balance-v0: *cartpole

rwrl/walker-walk-v0: &walker
  <<: *small
  n_timesteps: 200000
  learning_rate: 5.0e-4
  learning_starts: 3000
  gamma: 0.99
  train_freq: 100
  gradient_steps: 50 # a step costs much less than an update. With several envs, multiply this by their number
  mean_kl_bound: 0.05
  env_kwargs: {action_repeat: 2}
  policy_kwargs: {<<: *networks, net_arch: [128, 128]}
rwrl/walker-run-v0: *walker
rwrl/walker-stand-v0: *walker

rwrl/quadruped-walk-v0: &quadruped
  <<: *walker
  n_timesteps: 100000
  gamma: 0.98
  policy_kwargs: {<<: *networks, net_arch: [128, 128], initial_std: 0.3}
rwrl/quadruped-run-v0: *quadruped
