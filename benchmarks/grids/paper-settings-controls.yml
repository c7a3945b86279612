# Two controls for the slow start of paper-settings.yml.
format_version: 1
tasks: [walker-walk]
methods:
  - {method: ramu, name: paper-shared-noise, settings: {shared_action_noise: true}}
  - {method: ramu, name: paper-no-budget, settings: {cost_budget: null}}
seeds: [0]
preset: paper
settings: {n_timesteps: 80000}
sweep: {cost_budget: 100}
