# RAMUSafe's default, preset="cpu", in RL Zoo's format.
default:
  n_timesteps: 1000000
  policy: MlpPolicy
  preset: cpu
