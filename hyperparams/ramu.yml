# The paper's settings, in RL Zoo's format. They are those of preset="paper".
default: &paper
  n_timesteps: 1000000
  policy: MlpPolicy
  learning_rate: 1.0e-4
  buffer_size: 1000000
  learning_starts: 10000
  batch_size: 256
  tau: 0.005
  gamma: 0.99
  n_action_samples: 20
  policy_kwargs: {net_arch: [256, 256, 256], n_critics: 2}

rwrl/cartpole-swingup-v0: *paper
rwrl/walker-walk-v0: *paper
rwrl/walker-run-v0: *paper
rwrl/quadruped-walk-v0: *paper
rwrl/quadruped-run-v0: *paper
