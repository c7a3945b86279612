# RAMUSafe's preset="auto", in RL Zoo's format. It chooses everything else from what it sees.
default:
  n_timesteps: 50000
  policy: MlpPolicy
  preset: auto
